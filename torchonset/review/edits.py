"""A person's corrections, kept apart from what a detector finds, so that either can change alone."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import UsageError
from torchonset.evaluation.scoring import DEFAULT_WINDOW
from torchonset.io.annotations.labels import Labels

Times = NDArray[np.float64]


def as_times(values: ArrayLike) -> Times:
    """Sorted, each once, and to the microsecond as in a file, so that equal times compare equal."""
    return np.unique(np.round(np.asarray(values, dtype=np.float64), 6))


def is_near(times: Times, marks: Times) -> NDArray[np.bool_]:
    """Which of `times` have one of the sorted `marks` within the scoring window."""
    first = np.searchsorted(marks, times - DEFAULT_WINDOW)
    return np.searchsorted(marks, times + DEFAULT_WINDOW, "right") > first


@dataclass(frozen=True, eq=False)
class Edits:
    """What the person has said about one recording. The methods take `found`, the detector's onsets.

    Attributes:
        own: Onsets that were added, moved, confirmed, checked or loaded.
        removed: Where onsets were deleted or moved away from.
        checked: `(stretches, 2)`, in which `own` are the only onsets.
        threshold: None for the detector's.

    Example:
        >>> edits = Edits().delete(1.0, as_times([1, 2])).add(3.0, as_times([1, 2]))
        >>> edits.onsets(as_times([0.5, 1.01, 2, 3.01])).tolist()
        [0.5, 2.0, 3.0]
    """

    own: Times = field(default_factory=lambda: np.zeros(0))
    removed: Times = field(default_factory=lambda: np.zeros(0))
    checked: Times = field(default_factory=lambda: np.zeros((0, 2)))
    threshold: float | None = None

    def is_open(self, times: Times) -> NDArray[np.bool_]:
        """Where the detector still decides."""
        covered = Labels(np.zeros(0), self.checked).covers(times)
        return ~(covered | is_near(times, self.own) | is_near(times, self.removed))

    def onsets(self, found: Times) -> Times:
        return np.union1d(self.own, found[self.is_open(found)])

    def add(self, time: float, found: Times) -> "Edits":
        """At a detected onset, this confirms it."""
        return self._giving(np.append(self.onsets(found), time), found, own=[time])

    def delete(self, time: float, found: Times) -> "Edits":
        return self._giving(self._without(time, found), found, removed=[time])

    def move(self, time: float, to: float, found: Times) -> "Edits":
        return self._giving(np.append(self._without(time, found), to), found, own=[to], removed=[time])

    def dismiss(self, time: float, found: Times) -> "Edits":
        """Say that a peak under the threshold is no onset."""
        return self._giving(self.onsets(found), found, removed=[time])

    def check(self, start: float, end: float, found: Times) -> "Edits":
        checked = Labels(np.zeros(0), np.vstack([self.checked, [start, end]])).stretches(np.inf)
        return replace(self, checked=checked)._giving(self.onsets(found), found)

    def uncheck(self, start: float, end: float, found: Times) -> "Edits":
        """The onsets stay as they are: those that the check had ruled out do not come back."""
        sides = np.vstack([self.checked.clip(max=start), self.checked.clip(min=end)])
        opened = replace(self, checked=Labels(np.zeros(0), sides).stretches(np.inf))
        ruled_out = np.setdiff1d(opened.onsets(found), self.onsets(found))
        return opened._giving(self.onsets(found), found, removed=ruled_out)

    def _without(self, time: float, found: Times) -> Times:
        onsets = self.onsets(found)
        if time not in onsets:
            raise UsageError(f"there is no onset at {time:.3f} s")
        return onsets[onsets != time]

    def _giving(self, onsets: Times, found: Times, own: ArrayLike = (), removed: ArrayLike = ()) -> "Edits":
        """With more marks. A detection that is wanted, but that they would hide, becomes the person's."""
        marked = replace(
            self,
            own=np.intersect1d(np.append(self.own, own), onsets),
            removed=np.union1d(self.removed, removed),
        )
        while len(hidden := np.setdiff1d(onsets, marked.onsets(found))):
            marked = replace(marked, own=np.union1d(marked.own, hidden))
        return marked
