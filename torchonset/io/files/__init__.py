"""Finding files, and the one place that writes or replaces them."""
