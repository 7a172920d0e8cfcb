"""A person's onsets, with the stretches of the recording that they have checked."""

import os
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AnnotationError
from torchonset.io.files.outputs import write_output
from torchonset.io.formats.marks import excerpt, line_error

__all__ = ["Labels", "write_labels"]

VERSION = 1

_VERSION_LINE = re.compile(r"# *torchonset\.labels +version +(\d+)", re.I)
_CHECKED_LINE = re.compile(r'[ \t"]*# *checked *:(.*)', re.I)
_STRETCH = re.compile(r"(\d+(?:[.,]\d+)?) *s? *(?:to|-|\u2013) *(\d+(?:[.,]\d+)?) *s?", re.I)


@dataclass(frozen=True, eq=False)
class Labels:
    """Onsets, and where they can be trusted.

    Attributes:
        times: `(onsets,)` seconds, ascending, checked or not.
        checked: `(stretches, 2)` starts and ends in seconds, sorted and merged. None if the file marks
            none, which means that all of it counts; empty if nothing has been checked yet.

    Example:
        >>> labels = Labels(np.array([0.5, 2.5, 4.5]), np.array([[2.0, 3.0], [0.0, 2.25]]))
        >>> labels.checked.tolist(), labels.covers(labels.times).tolist()
        ([[0.0, 3.0]], [True, True, False])
    """

    times: NDArray[np.float64]
    checked: NDArray[np.float64] | None = None

    def __post_init__(self) -> None:
        times = np.sort(np.asarray(self.times, dtype=np.float64).reshape(-1))
        if not (np.isfinite(times) & (times >= 0)).all():
            raise AnnotationError("onset times must be finite, and zero or more")
        object.__setattr__(self, "times", times)
        if self.checked is not None:
            object.__setattr__(self, "checked", _merged(self.checked))

    def stretches(self, duration: float) -> NDArray[np.float64]:
        """The `(stretches, 2)` parts of a recording of `duration` seconds that count."""
        clipped = np.array([[0.0, duration]]) if self.checked is None else self.checked.clip(max=duration)
        return clipped[clipped[:, 1] > clipped[:, 0]]

    def covers(self, times: ArrayLike) -> NDArray[np.bool_]:
        """Which of `times` lie in a stretch that counts, its edges included."""
        values = np.asarray(times, dtype=np.float64)
        if self.checked is None:
            return np.ones(values.shape, dtype=bool)
        starts, ends = self.checked.T
        return np.searchsorted(starts, values, "right") > np.searchsorted(ends, values, "left")


def render_labels(labels: Labels) -> bytes:
    """One time a line. The rest is in comments, which any reader of `.onsets` files passes over."""
    lines = [f"# torchonset.labels version {VERSION}", "# units: seconds"]
    if labels.checked is not None:
        stretches = [f"{start:.6f} to {end:.6f}" for start, end in labels.checked.tolist()]
        lines += [f"# checked: {stretch}" for stretch in stretches or ["none"]]
    lines += [f"{time:.6f}" for time in labels.times.tolist()]
    return "".join(f"{line}\n" for line in lines).encode()


def write_labels(path: str | os.PathLike[str], labels: Labels) -> None:
    """Save labels as a person's work, which no detector's output replaces or outranks.

    Args:
        path: An `.onsets` file. What is there is moved aside, unless it is labels that were saved so.
        labels: The onsets, and the stretches that are checked.

    Example:
        >>> write_labels("checked.onsets", Labels(np.array([0.5]), np.array([[0.0, 2.0]])))
    """
    with write_output(path, "labels") as file:
        file.write(render_labels(labels))


def parse_checked(text: str) -> NDArray[np.float64] | None:
    """The stretches that a table's comments mark.

    Without the line that states the version, a comment such as "# checked: by Ana" is just a comment.
    """
    version = _VERSION_LINE.search(text, 0, 4096)
    if version and int(version[1]) > VERSION:
        raise AnnotationError(f"is not version {VERSION} of the format; a newer torchonset may read it")
    stretches, marked = [], False
    for match in filter(None, map(_CHECKED_LINE.match, re.findall(r"(?m)^.*#.*$", text))):
        stated = match[1].strip(' \t",;')
        stretch = _STRETCH.fullmatch(stated)
        edges = [float(edge.replace(",", ".")) for edge in stretch.groups()] if stretch else []
        if edges and edges[0] <= edges[1] and (version or " to " in stated):
            stretches.append(edges)
        elif not version:
            continue
        elif stated.lower() != "none":
            line = text.split("\n").index(match.string) + 1
            raise line_error(line, f"expected a stretch such as '1.5 to 12', not {excerpt(stated)}")
        marked = True
    return np.array(stretches).reshape(-1, 2) if marked else None


def _merged(stretches: ArrayLike) -> NDArray[np.float64]:
    merged: list[list[float]] = []
    for start, end in sorted(np.asarray(stretches, dtype=np.float64).reshape(-1, 2).tolist()):
        if not 0 <= start <= end < np.inf:
            raise AnnotationError(f"{start:g} to {end:g} s is not a stretch of a recording")
        if merged and start <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], end)
        elif end > start:
            merged.append([start, end])
    return np.array(merged, dtype=np.float64).reshape(-1, 2)
