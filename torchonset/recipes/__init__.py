"""The rule-based methods, a file for each paper: which modules make each one, with what settings."""
