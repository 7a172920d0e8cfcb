"""Estimate confidence intervals for the pooled F, by the bootstrap over files."""

import math
from collections.abc import Sequence

import numpy as np

from torchonset.errors import UsageError
from torchonset.evaluation.scoring import Score

Interval = tuple[float, float]

CONFIDENCE = 0.95
_RESAMPLES = 4000
# How many drawn files are in memory at once.
_BATCH_ITEMS = 1 << 19


def f_interval(scores: Sequence[Score], baseline: Sequence[Score] | None = None) -> Interval | None:
    """Estimate the 95% interval of the pooled F by resampling the files. None for fewer than two files.

    The resampling is seeded, so the same scores give the same interval.

    Args:
        scores: One for each file.
        baseline: Another detector's scores on the same files, in the same order. With it, the interval
            is that of the paired difference: the F of `scores` minus the F of `baseline`.

    Example:
        >>> scores = [Score(hits=9, misses=misses) for misses in [0, 1, 2, 3] * 5]
        >>> [round(end, 2) for end in f_interval(scores)]
        [0.9, 0.95]
    """
    from scipy import stats

    if baseline is not None and len(baseline) != len(scores):
        raise UsageError("a paired difference needs both detectors' scores for the same files")
    if (size := len(scores)) < 2:
        return None
    # `(2, files, 3)`: the hits, false alarms and misses of both. No baseline is one whose F is always 0.
    sides = (scores, baseline or [Score()] * size)
    counts = np.array([[(each.hits, each.false_alarms, each.misses) for each in side] for side in sides])
    random, batch, values = np.random.default_rng(0), max(_BATCH_ITEMS // size, 1), []
    for done in range(0, _RESAMPLES, batch):
        drawn = counts[:, random.integers(size, size=(min(batch, _RESAMPLES - done), size))].sum(-2)
        own, other = 2 * drawn[..., 0] / np.maximum(drawn.sum(-1) + drawn[..., 0], 1)
        values.append(own - other)
    # Plain percentiles are too narrow for few files. This is the expanded interval of Hesterberg (2015).
    tail = stats.norm.sf(math.sqrt(size / (size - 1)) * stats.t.ppf((1 + CONFIDENCE) / 2, size - 1))
    low, high = np.quantile(np.concatenate(values), [tail, 1 - tail])
    return float(low), float(high)
