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


def is_near(times: Times, marks: Times, window: float) -> NDArray[np.bool_]:
    """Which of `times` have one of the sorted `marks` within `window` seconds."""
    reach = window + 1e-9  # 1.05 lies within 0.05 of 1.0, though not in binary
    return np.searchsorted(marks, times + reach, "right") > np.searchsorted(marks, times - reach)


@dataclass(frozen=True, eq=False)
class Edits:
    """What the person has said about one recording. The methods take `found`, the detector's onsets.

    Attributes:
        own: Onsets that were added, moved, confirmed, checked or loaded.
        removed: Where onsets were deleted or moved away from.
        checked: `(stretches, 2)`, in which `own` are the only onsets.
        accepted: Those of `own` that a check took over from the detector. Unchecking gives them back.
        window: The detector adds no onset within so many seconds of `own` or `removed`.

    Example:
        >>> edits = Edits().delete(1.0, as_times([1, 2])).add(3.0, as_times([1, 2]))
        >>> edits.onsets(as_times([0.5, 1.01, 2, 3.01])).tolist()
        [0.5, 2.0, 3.0]
    """

    own: Times = field(default_factory=lambda: np.zeros(0))
    removed: Times = field(default_factory=lambda: np.zeros(0))
    checked: Times = field(default_factory=lambda: np.zeros((0, 2)))
    accepted: Times = field(default_factory=lambda: np.zeros(0))
    window: float = DEFAULT_WINDOW

    def is_checked(self, times: Times) -> NDArray[np.bool_]:
        return Labels(np.zeros(0), self.checked).covers(times)

    def is_open(self, times: Times) -> NDArray[np.bool_]:
        """Where the detector still decides."""
        return ~(self.is_checked(times) | is_near(times, np.union1d(self.own, self.removed), self.window))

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
        edits = replace(self, checked=checked)._giving(self.onsets(found), found)
        new = np.setdiff1d(edits.own, self.own)
        return replace(edits, accepted=np.union1d(self.accepted, new[edits.is_checked(new)]))

    def uncheck(self, start: float, end: float, found: Times) -> "Edits":
        """The detector decides there again, apart from what the person placed, deleted or loaded."""
        sides = np.vstack([self.checked.clip(max=start), self.checked.clip(min=end)])
        edits = replace(self, checked=Labels(np.zeros(0), sides).stretches(np.inf))
        released = self.accepted[~edits.is_checked(self.accepted)]
        edits = replace(
            edits, own=np.setdiff1d(self.own, released), accepted=np.setdiff1d(self.accepted, released)
        )
        return edits._giving(np.union1d(edits.onsets(found), np.intersect1d(released, found)), found)

    def _without(self, time: float, found: Times) -> Times:
        onsets = self.onsets(found)
        if time not in onsets:
            raise UsageError(f"there is no onset at {time:.3f} s")
        return onsets[onsets != time]

    def _giving(self, onsets: Times, found: Times, own: ArrayLike = (), removed: ArrayLike = ()) -> "Edits":
        """Add the marks `own` and `removed`, so that the result has exactly these `onsets`.

        A detected onset that a mark or a check would hide becomes the person's.
        """
        marked = replace(
            self,
            own=np.intersect1d(np.append(self.own, own), onsets),
            removed=np.union1d(self.removed, removed),
            accepted=np.setdiff1d(np.intersect1d(self.accepted, onsets), own),
        )
        while len(hidden := np.setdiff1d(onsets, marked.onsets(found))):
            marked = replace(marked, own=np.union1d(marked.own, hidden))
        return marked
