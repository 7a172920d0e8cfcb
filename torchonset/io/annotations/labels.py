"""Hold and save a person's labels: onsets, their classes and ends, and the stretches that are checked."""

import os
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AnnotationError
from torchonset.io.files.outputs import write_output
from torchonset.io.formats.fields import join_lines, one_line
from torchonset.io.formats.marks import excerpt, line_error
from torchonset.onsets import Onsets

VERSION = 2

_VERSION_LINE = re.compile(r"# *torchonset\.labels +version +(\d+)", re.I)
_CHECKED_LINE = re.compile(r'^[ \t"]*# *checked *:(.*)', re.I | re.M)
_STRETCH = re.compile(r"(\d+(?:[.,]\d+)?) *s? *(?:to|-|\u2013) *(\d+(?:[.,]\d+)?) *s?", re.I)
# Classes that start within so many seconds start at once. A TextGrid must keep them a microsecond apart.
_AT_ONCE = 1e-4


@dataclass(frozen=True, eq=False)
class Labels:
    """The labelled onsets of one recording, and the stretches in which they can be trusted.

    Attributes:
        times: `(labels,)` seconds, ascending, checked or not. A time repeats where classes start at once.
        checked: `(stretches, 2)` starts and ends in seconds, sorted and merged. None if the file marks
            none, which means that all of it counts; empty if nothing has been checked yet.
        classes: `(labels,)` the text of each label, which may be empty. None if no label has a class.
        ends: `(labels,)` seconds, and NaN for a label without an end. None if no label has one.

    Example:
        >>> labels = Labels(np.array([0.5, 2.5, 4.5]), np.array([[2.0, 3.0], [0.0, 2.25]]))
        >>> labels.checked.tolist(), labels.covers(labels.times).tolist()
        ([[0.0, 3.0]], [True, True, False])
        >>> drums = Labels([0.5, 0.5, 1.0], classes=["kick", "hihat", "snare"])
        >>> drums.onsets.tolist(), drums.class_names
        ([0.5, 1.0], ['hihat', 'kick', 'snare'])
    """

    times: NDArray[np.float64]
    checked: NDArray[np.float64] | None = None
    classes: NDArray[np.str_] | None = None
    ends: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        times = np.asarray(self.times, dtype=np.float64).reshape(-1)
        if not (np.isfinite(times) & (times >= 0)).all():
            raise AnnotationError("onset times must be finite, and zero or more")
        # An array of fixed width would give every label the memory of the longest.
        classes = np.array([""] * len(times) if self.classes is None else [*map(str, self.classes)], object)
        ends = np.asarray(times if self.ends is None else self.ends, dtype=np.float64)
        if not classes.shape == ends.shape == times.shape:
            raise AnnotationError("classes and ends need one entry for each onset time")
        order, has_end = np.argsort(times, kind="stable"), np.isfinite(ends) & (ends > times)
        vars(self).update(
            times=times[order],
            checked=None if self.checked is None else _merged(self.checked),
            classes=classes[order] if any(classes) else None,
            ends=np.where(has_end, ends, np.nan)[order] if has_end.any() else None,
        )

    @classmethod
    def from_onsets(cls, onsets: Onsets) -> "Labels":
        """Make labels of what a detector found, with its classes and ends."""
        return cls(onsets.times, None, onsets.labels, onsets.ends)

    @property
    def class_names(self) -> list[str]:
        """List the classes that occur, sorted."""
        return [] if self.classes is None else sorted(set(self.classes) - {""})

    @property
    def onsets(self) -> NDArray[np.float64]:
        """Give the times without regard to class. Where several classes start at once, that is one onset."""
        if self.classes is None:
            return self.times
        repeats = (np.diff(self.times) < _AT_ONCE) & (self.classes[1:] != self.classes[:-1])
        return np.delete(self.times, np.flatnonzero(repeats) + 1)

    def select(self, keep: NDArray[np.bool_]) -> "Labels":
        """Keep the labels for which `keep` is true."""
        classes = None if self.classes is None else self.classes[keep]
        return Labels(self.times[keep], self.checked, classes, None if self.ends is None else self.ends[keep])

    def stretches(self, duration: float) -> NDArray[np.float64]:
        """Give the `(stretches, 2)` parts of a recording of `duration` seconds that count."""
        clipped = np.array([[0.0, duration]]) if self.checked is None else self.checked.clip(max=duration)
        return clipped[clipped[:, 1] > clipped[:, 0]]

    def covers(self, times: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of `times` lie in a stretch that counts, its edges included."""
        values = np.asarray(times, dtype=np.float64)
        if self.checked is None:
            return np.ones(values.shape, dtype=bool)
        starts, ends = self.checked.T
        return np.searchsorted(starts, values, "right") > np.searchsorted(ends, values, "left")


def render_labels(labels: Labels) -> bytes:
    """Make the contents of a labels file.

    Version 1 has one time on each line, and the rest in comments, so any reader of `.onsets` files takes it.
    Version 2, a table of start, end and label, is written only if there are classes or ends.
    """
    is_table = labels.classes is not None or labels.ends is not None
    lines = [f"# torchonset.labels version {VERSION if is_table else 1}", "# units: seconds"]
    if labels.checked is not None:
        stretches = [f"{start:.6f} to {end:.6f}" for start, end in labels.checked.tolist()]
        lines += [f"# checked: {stretch}" for stretch in stretches or ["none"]]
    if not is_table:
        return join_lines(*lines, *(f"{time:.6f}" for time in labels.times))
    ends = labels.times if labels.ends is None else np.fmax(labels.times, labels.ends)
    texts = [""] * len(ends) if labels.classes is None else map(one_line, labels.classes)
    rows = map("{:.6f}\t{:.6f}\t{}".format, labels.times, ends, texts)
    return join_lines(*lines, "start\tend\tlabel", *rows)


def write_labels(path: str | os.PathLike[str], labels: Labels) -> None:
    """Save labels as a person's work, which no detector's output replaces or outranks.

    Args:
        path: An `.onsets` file. What is there is moved aside, unless it is labels that were saved so.
        labels: The onsets with their classes and ends, and the stretches that are checked.

    Example:
        >>> write_labels("checked.onsets", Labels(np.array([0.5]), np.array([[0.0, 2.0]])))
    """
    with write_output(path, "labels") as file:
        file.write(render_labels(labels))


def parse_checked(text: str) -> NDArray[np.float64] | None:
    """Read the stretches that a table's comments mark as checked.

    Without the line that states the version, a comment such as "# checked: by Ana" is just a comment.
    """
    version = _VERSION_LINE.search(text, 0, 4096)
    if version and int(version[1]) > VERSION:
        raise AnnotationError(f"is not version {VERSION} of the format; a newer torchonset may read it")
    stretches = []
    for match in _CHECKED_LINE.finditer(text):
        stated = match[1].strip(' \t",;')
        stretch = _STRETCH.fullmatch(stated)
        edges = [float(edge.replace(",", ".")) for edge in stretch.groups()] if stretch else []
        if edges and edges[0] <= edges[1] and (version or " to " in stated):
            stretches.append(edges)
        elif version and stated.lower() == "none":
            stretches.append([0.0, 0.0])
        elif version:
            line = text.count("\n", 0, match.start()) + 1
            raise line_error(line, f"expected a stretch such as '1.5 to 12', not {excerpt(stated)}")
    return np.array(stretches) if stretches else None


def _merged(stretches: ArrayLike) -> NDArray[np.float64]:
    """Sort the stretches, join those that touch, and drop those of no length."""
    merged: list[list[float]] = []
    for start, end in sorted(np.asarray(stretches, dtype=np.float64).reshape(-1, 2).tolist()):
        if not 0 <= start <= end < np.inf:
            raise AnnotationError(f"{start:g} to {end:g} s is not a stretch of a recording")
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        elif end > start:
            merged.append([start, end])
    return np.array(merged, dtype=np.float64).reshape(-1, 2)
