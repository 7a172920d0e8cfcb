"""Score onsets at many thresholds and windows, and choose the best threshold."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.evaluation.scoring import DEFAULT_MERGE, DEFAULT_WINDOW, Score, merge_close, score_onsets
from torchonset.io.annotations.labels import Labels

if TYPE_CHECKING:
    from torchonset.inference.analysis import Analysis

Key = TypeVar("Key")
Times = NDArray[np.float64]
Curve = dict[float, Score]
# A recording's true onsets in seconds, and a detector's strength on it. Of `Labels`, what is checked counts.
Labelled = tuple[Times | Labels, "Analysis"]

# Detections for each reference onset, closest together around 1, where the best F lies.
_DETECTION_RATIOS = np.r_[np.arange(0.05, 0.6, 0.05), np.arange(0.6, 1.4, 0.025), np.geomspace(1.4, 6, 8)]


def threshold_curve(
    reference: ArrayLike,
    estimate_at: Callable[[float], ArrayLike],
    thresholds: Iterable[float],
    *,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
) -> Curve:
    """Score the onsets at each threshold, which gives the precision/recall curve.

    Args:
        reference, window, merge: As for `score_onsets`.
        estimate_at: Gives the onsets at a threshold.
        thresholds: Those to try.

    Example:
        >>> times, strengths = np.array([0.5, 0.8]), np.array([0.9, 0.2])
        >>> curve = threshold_curve([0.5], lambda least: times[strengths >= least], [0.1, 0.5])
        >>> [score.precision for score in curve.values()]
        [0.5, 1.0]
    """
    return {at: score_onsets(reference, estimate_at(at), window=window, merge=merge) for at in thresholds}


def window_curve(
    reference: ArrayLike, estimated: ArrayLike, windows: Iterable[float], *, merge: float = DEFAULT_MERGE
) -> Curve:
    """Score the onsets at each window, which gives the F/tolerance curve.

    Args:
        reference, estimated, merge: As for `score_onsets`.
        windows: The tolerances to try, in seconds.

    Example:
        >>> [score.hits for score in window_curve([0.5], [0.53], [0.025, 0.05]).values()]
        [0, 1]
    """
    return {window: score_onsets(reference, estimated, window=window, merge=merge) for window in windows}


def scored_times(reference: Labels, found: Labels, merge: float = DEFAULT_MERGE) -> tuple[Times, Times]:
    """Give the true and the found onsets that count when classes are disregarded.

    Those are the ones in checked stretches. Close references are merged, and so are close estimates that
    have classes, since a kick and a hi-hat of one stroke are one onset.
    """
    truth = merge_close(reference.onsets, merge)
    guesses = found.times if found.classes is None else merge_close(found.onsets, merge)
    return truth[reference.covers(truth)], guesses[reference.covers(guesses)]


def sweep_thresholds(
    recordings: Iterable[Labelled],
    thresholds: Iterable[float],
    *,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
) -> Curve:
    """Pool the scores of the onsets that `detect` gives at each threshold. Recordings may come lazily."""
    curve = dict.fromkeys(map(float, thresholds), Score())
    for truth, analysis in recordings:
        labels = truth if isinstance(truth, Labels) else Labels(np.maximum(truth, 0))
        for level in curve:
            times = scored_times(labels, Labels.from_onsets(analysis.onsets(level)), merge)
            curve[level] += score_onsets(*times, window=window, merge=0)
    return curve


def pool_curves(curves: Iterable[Mapping[Key, Score]]) -> dict[Key, Score]:
    """Add up the scores under each key, such as a threshold or a class."""
    pooled: dict[Key, Score] = {}
    for curve in curves:
        for key, score in curve.items():
            pooled[key] = pooled.get(key, Score()) + score
    return pooled


def distinct_thresholds(recordings: Sequence[tuple[Labels, "Analysis"]], merge: float) -> list[float]:
    """Choose thresholds worth trying from the peaks' own strengths, as every method has another scale."""
    found = [(labels, analysis.onsets(0.0)) for labels, analysis in recordings]
    strengths = [each.strengths[labels.covers(each.times)] for labels, each in found]
    peaks = np.sort(np.concatenate([np.zeros(0), *strengths]))[::-1]
    references = sum(len(scored_times(labels, labels, merge)[0]) for labels, _ in found)
    counts = np.rint(_DETECTION_RATIOS * references).astype(int)
    # Between two peaks, and rounded, so that the printed figure gives the same onsets again.
    between = (peaks + np.append(peaks[1:], 0.0)) / 2
    chosen = between[np.clip(counts, 1, len(peaks)) - 1] if len(peaks) else between[:0]
    return sorted({float(f"{level:.4g}") for level in chosen})


def plateau_middle(curve: Mapping[float, Score], slack: float = 0.001) -> float:
    """Choose the middle threshold of those within `slack` of the best F. An edge carries over worse."""
    best = max(score.f_measure for score in curve.values())
    plateau = sorted(level for level, score in curve.items() if score.f_measure >= best - slack)
    return plateau[len(plateau) // 2]
