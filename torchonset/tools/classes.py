"""Sorting slices by the classes of their onsets."""

import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchonset.inference.picking import TOGETHER
from torchonset.onsets import Onsets

# A file system, a shell or SFZ gives these a meaning. With no dot, a folder never has the name of a slice.
_UNSAFE = re.compile(r'[<>:"/\\|?*=$.~]|^[ -]| $')
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)
_LONGEST_NAME = 40


def merge_classes(found: Onsets, slow: float = 1.0) -> tuple[Onsets, list[list[str]]]:
    """Make one onset of the classes that start together. Give these onsets, and the classes of each."""
    labels = [""] * len(found.times) if found.labels is None else found.labels.tolist()
    firsts, classes = list[int](), list[list[str]]()
    for at, label in enumerate(labels):
        if (
            firsts
            and found.times[at] - found.times[firsts[-1]] <= TOGETHER / slow
            and label not in classes[-1]
        ):
            classes[-1].append(label)
        else:
            firsts.append(at)
            classes.append([label])
    merged = found.take(np.array(firsts, np.int64))
    if found.ends is not None:
        merged.columns["end"] = np.maximum.reduceat(found.ends, np.array(firsts, np.int64))
    return merged, classes


def folder_names(labels: Iterable[str]) -> dict[str, str]:
    """Give each class a folder name of its own, which is safe on any system whatever its text.

    A name that had to be changed, or that differs from another only in its case, ends in a checksum.

    Example:
        >>> list(folder_names(["kick", "../up"]).values())
        ['kick', '___up~c9624327']
    """
    folded = {label: unicodedata.normalize("NFC", label).casefold() for label in labels}
    names, counts = {}, Counter(folded.values())
    for label in folded:
        name = _UNSAFE.sub(
            "_", "".join(each if each.isprintable() else "_" for each in label[:_LONGEST_NAME])
        )
        is_safe = name == label and counts[folded[label]] == 1 and not _RESERVED_ON_WINDOWS.fullmatch(name)
        names[label] = name if is_safe else f"{name}~{zlib.crc32(label.encode(errors='replace')):08x}"
    return names
