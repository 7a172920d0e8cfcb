"""Pooled scores of analysed recordings at many thresholds, and the choice of the best one."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from torchonset.evaluation.scoring import DEFAULT_MERGE, DEFAULT_WINDOW, Score, threshold_curve
from torchonset.io.annotations.labels import Labels

if TYPE_CHECKING:
    from torchonset.inference.analysis import Analysis

Curve = dict[float, Score]
# A recording's true onsets in seconds, and a detector's strength on it. Of `Labels`, what is checked counts.
Labelled = tuple[NDArray[np.float64] | Labels, "Analysis"]

# Detections for each reference onset, closest together around 1, where the best F lies.
_DETECTION_RATIOS = np.r_[np.arange(0.05, 0.6, 0.05), np.arange(0.6, 1.4, 0.025), np.geomspace(1.4, 6, 8)]


def sweep_thresholds(
    recordings: Iterable[Labelled],
    thresholds: Iterable[float],
    *,
    window: float = DEFAULT_WINDOW,
    merge: float = DEFAULT_MERGE,
) -> Curve:
    """The pooled score of the onsets that `detect` gives at each threshold. Recordings may come lazily."""
    levels = list(map(float, thresholds))
    curves = (
        threshold_curve(
            counted(labels), partial(_times_at, labels, analysis), levels, window=window, merge=merge
        )
        for labels, analysis in map(_with_labels, recordings)
    )
    return dict.fromkeys(levels, Score()) | pool_curves(curves)


def pool_curves(curves: Iterable[Mapping[float, Score]]) -> Curve:
    """Add up the scores under each key."""
    pooled: Curve = {}
    for curve in curves:
        for key, score in curve.items():
            pooled[key] = pooled.get(key, Score()) + score
    return pooled


def telling_thresholds(recordings: Sequence[Labelled]) -> list[float]:
    """Thresholds worth trying, from the peaks' own strengths, as every method has another scale."""
    strengths: list[NDArray[np.floating]] = [np.zeros(0)]
    references = 0
    for labels, analysis in map(_with_labels, recordings):
        found = analysis.onsets(0.0)
        strengths.append(found.strengths[labels.covers(found.times)])
        references += len(counted(labels))
    peaks = np.sort(np.concatenate(strengths))[::-1]
    counts = np.rint(_DETECTION_RATIOS * references).astype(int)
    # Between two peaks, and rounded, so that the printed figure gives the same onsets again.
    between = (peaks + np.append(peaks[1:], 0.0)) / 2
    chosen = between[np.clip(counts, 1, len(peaks)) - 1] if len(peaks) else between[:0]
    return sorted({float(f"{level:.4g}") for level in chosen})


def plateau_middle(curve: Mapping[float, Score], slack: float = 0.001) -> float:
    """The middle threshold of those within `slack` of the best F. It carries over better than an edge."""
    best = max(score.f_measure for score in curve.values())
    plateau = sorted(level for level, score in curve.items() if score.f_measure >= best - slack)
    return plateau[len(plateau) // 2]


def counted(labels: Labels, times: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
    """Those of `times`, or of the labels' own, that lie where a person has checked."""
    times = labels.times if times is None else times
    return times[labels.covers(times)]


def _with_labels(recording: Labelled) -> tuple[Labels, "Analysis"]:
    truth, analysis = recording
    return truth if isinstance(truth, Labels) else Labels(np.maximum(truth, 0)), analysis


def _times_at(labels: Labels, analysis: "Analysis", threshold: float) -> NDArray[np.float64]:
    return counted(labels, analysis.onsets(threshold).times)
