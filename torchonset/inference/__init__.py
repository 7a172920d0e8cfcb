"""Running a model on one recording or on many: audio in, curves and onsets out."""
