"""Find annotation files, and read onset times from them whatever their format."""

from torchonset.io.annotations.choice import Choice, choose_annotation, find_annotation, same_onsets
from torchonset.io.annotations.labels import Labels, write_labels
from torchonset.io.annotations.layouts import ANNOTATION_SUFFIXES
from torchonset.io.annotations.reading import MAX_MEGABYTES, read_labels, read_onsets

__all__ = [
    "ANNOTATION_SUFFIXES",
    "MAX_MEGABYTES",
    "Choice",
    "Labels",
    "choose_annotation",
    "find_annotation",
    "read_labels",
    "read_onsets",
    "same_onsets",
    "write_labels",
]
