"""Finding the first sample of the attack near each onset."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

Floats = NDArray[np.float64]
Blocks = Iterable[NDArray[np.float32]]

# An attack is looked for this far before and after its onset.
_EARLIEST, _LATEST = 0.045, 0.03
# What was sounding before is learnt from this much, just ahead of that range.
_CONTEXT = 0.06
# A rise is the power of the next few milliseconds over that of a stretch that holds any period.
_AHEAD, _BEHIND = 0.004, 0.025
_ORDER, _LOW_RATE = 24, 4000
# What lies 50 dB under the attack is not part of it.
_FLOOR = 1e-5
_LEAST_RISE = 1.8
# A late cut does more harm than an early one, so a rise after the onset gets this share of its decibels.
_DOUBT = 0.75
# A rise this shortly before the steepest is the attack, if it is this steep and has this share of the power.
_PRELUDE, _PRELUDE_RISE, _PRELUDE_POWER = 0.02, 2.5, 0.01


def find_attacks(blocks: Blocks, rate: float, times: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Move each onset to the first sample of its attack. One with no rise near it stays where it is.

    Args:
        blocks: Mono samples at `rate`, which are read once, in flat memory.
        times: The onsets in seconds from the first sample, ascending, `(onsets,)`.

    Returns:
        The attacks in the same form, and which of them are sharp, so that their first sample is certain.
    """
    before, after = round((_CONTEXT + _EARLIEST) * rate), round((_LATEST + _AHEAD) * rate) + 1
    onsets = np.rint(times * rate).astype(np.int64)
    # An attack belongs to the nearer onset.
    reach = np.diff(onsets, prepend=-np.inf, append=np.inf) / 2
    attacks = onsets.copy()
    for index, excerpt in enumerate(excerpts(blocks, onsets - before, before + after)):
        first = before - int(min(_EARLIEST * rate, reach[index]))
        last = before + int(min(_LATEST * rate, reach[index + 1]))
        attacks[index] += _attack(excerpt, first, before, last, rate) - before
    return np.maximum.accumulate(attacks.clip(min=0)) / rate, attacks != onsets


def excerpts(blocks: Blocks, starts: NDArray[np.int64], size: int) -> Iterator[Floats]:
    """Yield `size` samples from each of the ascending `starts`, with silence outside the blocks."""
    blocks, held, position = iter(blocks), np.zeros(0, np.float32), 0
    for start in starts.tolist():
        while position + len(held) < start + size and (block := next(blocks, None)) is not None:
            passed = min(max(start - position, 0), len(held))
            held, position = np.concatenate([held[passed:], block]), position + passed
        excerpt = np.zeros(size)
        known = held[max(start - position, 0) : max(start + size - position, 0)]
        excerpt[max(position - start, 0) :][: len(known)] = known
        yield excerpt


def _attack(samples: Floats, first: int, onset: int, last: int, rate: float) -> int:
    """The position from `first` to `last` at which something new begins, or else `onset`."""
    ahead, behind = max(round(_AHEAD * rate), 2), max(round(_BEHIND * rate), 4)
    # A note that still rings can hide a new one in the samples, but not in what it fails to predict.
    errors = [_unpredicted(samples, first, stride) for stride in (1, max(round(rate / _LOW_RATE), 1))]
    views = np.stack([samples, *errors])[:, first - behind - ahead : last + ahead] ** 2
    views += _FLOOR * views[:, behind + ahead :].max(1, keepdims=True) + 1e-30
    sums = np.pad(views.cumsum(1), ((0, 0), (1, 0)))
    powers = sums[:, ahead:] - sums[:, :-ahead]
    # Against the highest power before it, so that the pulses of a low note are no rise.
    highest = maximum_filter1d(powers, behind + 1, origin=behind // 2)
    rises = powers[:, behind + ahead :] / highest[:, behind:-ahead]
    rises[:, onset - first + ahead :] **= _DOUBT
    view, steepest = np.unravel_index(rises.argmax(), rises.shape)
    if rises[view, steepest] < _LEAST_RISE:
        return onset

    def beginning(view: int, rise: int) -> int:
        return rise - 2 * ahead + _change_point(views[view, rise + behind - ahead :][: 3 * ahead])

    found = beginning(int(view), int(steepest))
    # A low note can be well under way before its first sharp edge.
    earlier = np.arange(max(found - round(_PRELUDE * rate), 0), found - ahead + 1)
    earlier = earlier[
        powers[0, earlier + behind + ahead] > _PRELUDE_POWER * powers[0, behind + ahead :].max()
    ]
    if len(earlier) and rises[0, earlier].max() > _PRELUDE_RISE:
        found = beginning(0, earlier[rises[0, earlier].argmax()])
    return min(max(first + found, first), last)


def _unpredicted(samples: Floats, known: int, stride: int) -> Floats:
    """The error of a linear predictor that is fitted to the first `known` samples.

    With a `stride` it models low frequencies only, and tells them apart better.
    """
    order = max(min(_ORDER, known // (6 * stride)), 1)
    samples = np.convolve(samples, np.hanning(2 * stride + 1)[1:-1] / stride)[: len(samples)]
    span = order * stride
    rows = sliding_window_view(samples[2 * stride : known], span + 1)[:: stride // 2 + 2, ::stride].copy()
    products = rows.T @ rows
    ridge = 1e-9 * len(rows) * np.mean(samples**2) + 1e-30
    weights = np.linalg.solve(products[:-1, :-1] + ridge * np.eye(order), products[:-1, -1])
    error = samples[span:].copy()
    for tap, weight in enumerate(weights.tolist()):
        error -= weight * samples[tap * stride :][: len(error)]
    return np.pad(error, (span, 0))


def _change_point(powers: Floats) -> int:
    """The likeliest split into a quieter and a louder part, each of one variance."""
    sums, counts = powers.cumsum()[:-1], np.arange(1, len(powers))
    early, late = sums / counts, powers[::-1].cumsum()[-2::-1] / counts[::-1]
    costs = counts * np.log(early) + counts[::-1] * np.log(late)
    return int(np.where(late > early, costs, np.inf).argmin()) + 1
