"""Audio in; annotations in and out. Nothing here imports torch."""
