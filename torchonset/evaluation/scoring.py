"""Match the onsets of one recording to its reference, and count the outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mir_eval.util import match_events
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AnnotationError, UsageError

DEFAULT_WINDOW = 0.05
DEFAULT_MERGE = 0.03
# Times are decimal: 1.05 lies within 0.05 of 1.0, though not in binary.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Score:
    """The counts of outcomes in one recording or many. Add scores to pool them: `sum(scores, Score())`.

    The two sums run over the hits, in seconds, as estimate minus reference. A ratio of nothing is 0.

    Example:
        >>> (Score(hits=3, misses=1) + Score(false_alarms=1)).f_measure
        0.75
    """

    hits: int = 0
    false_alarms: int = 0
    misses: int = 0
    error_sum: float = 0.0
    absolute_error_sum: float = 0.0

    @property
    def precision(self) -> float:
        """Give the share of the estimates that are hits."""
        return self.hits / max(1, self.hits + self.false_alarms)

    @property
    def recall(self) -> float:
        """Give the share of the references that were found."""
        return self.hits / max(1, self.hits + self.misses)

    @property
    def f_measure(self) -> float:
        """Give the harmonic mean of precision and recall."""
        return 2 * self.hits / max(1, 2 * self.hits + self.false_alarms + self.misses)

    @property
    def mean_error(self) -> float:
        """Give the seconds by which the hits are late on average. It is negative if they are early."""
        return self.error_sum / max(1, self.hits)

    @property
    def mean_absolute_error(self) -> float:
        """Give the mean distance in seconds between a hit and its reference."""
        return self.absolute_error_sum / max(1, self.hits)

    def __add__(self, other: "Score") -> "Score":
        return Score(*(own + vars(other)[name] for name, own in vars(self).items()))

    def __radd__(self, start: int) -> "Score":
        """Let `sum` start from its 0."""
        return self if start == 0 else NotImplemented


class Matching(NamedTuple):
    """The outcomes, in seconds. `hits` are the estimates that matched, and `errors` their lateness."""

    hits: NDArray[np.float64]
    false_alarms: NDArray[np.float64]
    misses: NDArray[np.float64]
    errors: NDArray[np.float64]

    @property
    def score(self) -> Score:
        """Count the outcomes of this matching."""
        sums = float(self.errors.sum()), float(np.abs(self.errors).sum())
        return Score(len(self.hits), len(self.false_alarms), len(self.misses), *sums)


def merge_close(times: ArrayLike, distance: float = DEFAULT_MERGE) -> NDArray[np.float64]:
    """Replace annotations within `distance` seconds of each other by their mean; 0 merges nothing.

    As in madmom, merging runs left to right, and a merged pair may merge again with the next.

    Args:
        times: In seconds, in any order. The result is sorted.
        distance: In seconds.

    Example:
        >>> merge_close([1.0, 1.02, 2.0])
        array([1.01, 2.  ])
    """
    ordered = _sorted_times(times)
    if not distance >= 0:
        raise UsageError(f"the merging distance must be 0 or more seconds, not {distance}")
    if distance == 0 or not (np.diff(ordered) <= distance + _ROUNDING).any():
        return ordered
    merged: list[float] = []
    for time in ordered.tolist():
        if merged and time - merged[-1] <= distance + _ROUNDING:
            merged[-1] = (merged[-1] + time) / 2
        else:
            merged.append(time)
    return np.array(merged)


def match_onsets(
    reference: ArrayLike,
    estimated: ArrayLike,
    *,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
) -> Matching:
    """Pair as many estimates as possible, one to one, with references.

    Args:
        reference, estimated, window, merge: As for `score_onsets`.

    Example:
        >>> match_onsets([0.5, 1.0], [0.51, 1.2]).misses
        array([1.])
    """
    if not 0 < window < np.inf:
        raise UsageError(f"the window must be a positive number of seconds, not {window}")
    truth, guesses = merge_close(reference, merge), _sorted_times(estimated)
    # mir_eval.onset.f_measure counts these same pairs, but refuses times past 30,000 s.
    pairs = np.array(match_events(truth, guesses, window + _ROUNDING), dtype=np.intp).reshape(-1, 2)
    found, hits = np.sort(pairs, axis=0).T
    hits = _prefer_nearest(guesses, hits, truth[found])
    found = _prefer_nearest(truth, found, guesses[hits])
    errors = guesses[hits] - truth[found]
    return Matching(guesses[hits], np.delete(guesses, hits), np.delete(truth, found), errors)


def score_onsets(
    reference: ArrayLike,
    estimated: ArrayLike,
    *,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
) -> Score:
    """Count hits, false alarms and misses.

    Args:
        reference: The true onsets, in seconds.
        estimated: The onsets that were found, in seconds.
        window: How far a hit may lie from its reference, either way, in seconds.
        merge: References within this many seconds of each other count as one.

    Example:
        >>> score_onsets([0.5, 1.0, 1.5], [0.51, 1.2]).f_measure
        0.4
    """
    return match_onsets(reference, estimated, window=window, merge=merge).score


def _prefer_nearest(
    times: NDArray[np.float64], matched: NDArray[np.intp], partners: NDArray[np.float64]
) -> NDArray[np.intp]:
    """Move each match to the nearest of `times` if that is free.

    mir_eval pairs the earliest time in a window, which would make the errors look early.
    """
    nearest = np.searchsorted((times[:-1] + times[1:]) / 2, partners)
    taken = np.zeros(len(times), dtype=bool)
    taken[matched] = True
    first_claim = np.diff(nearest, prepend=-1) > 0
    return np.sort(np.where(first_claim & ~taken[nearest], nearest, matched))


def _sorted_times(times: ArrayLike) -> NDArray[np.float64]:
    """Sort times, and refuse any that are not a flat sequence of finite numbers."""
    array = np.asarray(times, dtype=np.float64)
    if array.ndim != 1 or not np.isfinite(array).all():
        raise AnnotationError("onset times must be a one-dimensional sequence of finite seconds")
    return np.sort(array)
