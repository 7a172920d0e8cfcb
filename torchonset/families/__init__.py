"""The instrument-family classifier, and the method that selects a detector with it."""
