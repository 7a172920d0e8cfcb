"""Confidence intervals for pooled F, by the bootstrap over files."""

import inspect
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError
from torchonset.evaluation.scoring import Score

Interval = tuple[float, float]

CONFIDENCE = 0.95
_RESAMPLES = 4000
# How many drawn files are in memory at once.
_BATCH_ITEMS = 1 << 19


def f_interval(scores: Sequence[Score], baseline: Sequence[Score] | None = None) -> Interval | None:
    """The 95% interval of the pooled F, from resampling the files. None for fewer than two files.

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
    own, other = _counts(scores), None if baseline is None else _counts(baseline)

    def statistic(files: NDArray[np.intp], axis: int) -> NDArray[np.float64]:
        return _pooled_f(own, files) - (0 if other is None else _pooled_f(other, files))

    # Plain percentiles are too narrow for few files. This is the expanded interval of Hesterberg (2015).
    reach = math.sqrt(size / (size - 1)) * stats.t.ppf((1 + CONFIDENCE) / 2, size - 1)
    seed = "rng" if "rng" in inspect.signature(stats.bootstrap).parameters else "random_state"
    low, high = stats.bootstrap(
        (np.arange(size),),
        statistic,
        n_resamples=_RESAMPLES,
        batch=max(_BATCH_ITEMS // size, 1),
        confidence_level=min(2 * stats.norm.cdf(reach) - 1, 1 - 1e-9),
        method="percentile",
        **{seed: np.random.default_rng(0)},
    ).confidence_interval
    return float(low), float(high)


def _counts(scores: Sequence[Score]) -> NDArray[np.int64]:
    """`(2, files)`: the numerator and the denominator of each F."""
    return np.array([[2 * each.hits, 2 * each.hits + each.false_alarms + each.misses] for each in scores]).T


def _pooled_f(counts: NDArray[np.int64], files: NDArray[np.intp]) -> NDArray[np.float64]:
    """`(..., files)` indices -> `(...)`."""
    return counts[0][files].sum(-1) / np.maximum(counts[1][files].sum(-1), 1)
