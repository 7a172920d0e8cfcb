"""Find annotation files, and read onsets and their classes from them whatever their format."""

from torchonset.io.annotations.choice import choose_annotation, find_annotation
from torchonset.io.annotations.labels import Labels, write_labels
from torchonset.io.annotations.reading import read_labels, read_onsets

__all__ = ["Labels", "choose_annotation", "find_annotation", "read_labels", "read_onsets", "write_labels"]
