"""Finding the first sample of the attack near each onset."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Blocks = Iterable[NDArray[np.float32]]

# An attack is looked for this many seconds before and after its onset.
_EARLIEST, _LATEST = 0.045, 0.03
# What was sounding before is learnt from this much, just ahead of that range. This much after it shows
# whether the sound goes on growing.
_CONTEXT, _SEQUEL = 0.06, 0.04
# A rise is the power of the next few milliseconds over that of a stretch that holds any period.
_AHEAD, _BEHIND = 0.004, 0.025
# The predictor has this many taps, and its second form works at this rate.
_ORDER, _LOW_RATE = 24, 4000
# What lies 50 dB under the attack is not part of it.
_FLOOR = 1e-5
_LEAST_RISE = 1.8
# A late cut does more harm than an early one, so a rise after the onset gets this share of its decibels.
_DOUBT = 0.85
# A rise this shortly before the steepest is the attack, if it is this steep and has this share of the power.
_PRELUDE, _PRELUDE_RISE, _PRELUDE_POWER = 0.02, 2.5, 0.01
# A sharp attack has this share of its greatest power within twice `_AHEAD`. It lies within this many seconds
# of its onset: one further off is a noise that came with the note, such as a consonant.
_SHARP_SHARE, _SHARP_REACH = 0.25, 0.012
# A wave that starts from zero is traced back by up to this long, as a ramp of one of these lengths. Going all
# the way must gain this much in twice the log-likelihood.
_FOOT, _RAMPS, _FOOT_COST = 0.001, (0.0, 0.0005, 0.001, 0.003), 10.0


def find_attacks(
    blocks: Blocks, rate: float, times: Floats, ridge: float = 1e-4
) -> tuple[Floats, NDArray[np.bool_]]:
    """Move each onset to the first sample of its attack. One with no rise near it stays where it is.

    Args:
        blocks: Mono samples at `rate`, which are read once, in flat memory.
        times: The onsets in seconds from the first sample, ascending, `(onsets,)`.
        ridge: The share of white noise that the search takes the recording to hold, so that it does not
            chase rounding. A smaller one finds soft attacks earlier, and sharp ones less steadily.

    Returns:
        The attacks in the same form, and which of them are sharp, so that their first sample is certain.
    """
    before, after = round((_CONTEXT + _EARLIEST) * rate), round((_LATEST + _SEQUEL) * rate) + 8
    onsets = np.rint(times * rate).astype(np.int64)
    # An attack belongs to the nearer onset.
    reach = np.diff(onsets, prepend=-np.inf, append=np.inf) / 2
    attacks, sharp = onsets - before, np.zeros(len(onsets), bool)
    for index, excerpt in enumerate(excerpts(blocks, onsets - before, before + after)):
        first = before - int(min(_EARLIEST * rate, reach[index]))
        last = before + int(min(_LATEST * rate, reach[index + 1]))
        position, sharp[index] = _attack(excerpt, first, before, last, rate, ridge)
        attacks[index] += position
    return np.maximum.accumulate(attacks.clip(min=0)) / rate, sharp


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


def _attack(
    samples: Floats, first: int, onset: int, last: int, rate: float, ridge: float
) -> tuple[int, bool]:
    """Find where something new begins from `first` to `last`, or else give `onset`. Say if it is sharp."""
    from scipy.ndimage import maximum_filter1d  # It is slow to import, and plain detection does without it.

    ahead, behind = max(round(_AHEAD * rate), 2), max(round(_BEHIND * rate), 4)
    # A note that still rings can hide a new one in the samples, but not in what it fails to predict.
    errors = [_unpredicted(samples, first, stride, ridge) for stride in (1, max(round(rate / _LOW_RATE), 1))]
    views = np.stack([samples, *errors]) ** 2
    views += _FLOOR * views[:, first : last + ahead].max(1, keepdims=True) + 1e-30
    sums = np.pad(views.cumsum(1), ((0, 0), (1, 0)))
    # `powers[:, n]` is the power that follows sample `n`.
    powers = sums[:, ahead:] - sums[:, :-ahead]
    # It is set against the highest before it, so that the pulses of a low note are no rise.
    highest = maximum_filter1d(powers, behind + 1, origin=behind // 2)
    rises = np.zeros_like(powers)
    rises[:, first : last + 1] = powers[:, first : last + 1] / highest[:, first - ahead : last + 1 - ahead]
    weighed = np.concatenate([rises[:, : onset + ahead], rises[:, onset + ahead :] ** _DOUBT], 1)
    view, steepest = map(int, np.unravel_index(weighed.argmax(), rises.shape))
    if weighed[view, steepest] < _LEAST_RISE:
        return onset, False

    def beginning(view: int, rise: int) -> int:
        return rise - 2 * ahead + _change_point(views[view, rise - 2 * ahead : rise + ahead])

    found = beginning(view, steepest)
    # A low note can be well under way before its first sharp edge.
    earlier = np.arange(max(found - round(_PRELUDE * rate), first), found - ahead + 1)
    earlier = earlier[powers[0, earlier] > _PRELUDE_POWER * powers[0, first : last + 1].max()]
    if len(earlier) and weighed[0, earlier].max() > _PRELUDE_RISE:
        found = beginning(0, earlier[weighed[0, earlier].argmax()])
    # A soft attack goes on growing.
    share = powers[:, found : found + ahead].max(1) / powers[:, found : found + round(_SEQUEL * rate)].max(1)
    found = min(max(_foot(views[min(view, 1)], found, rate), first), last)
    return found, share.max() > _SHARP_SHARE and abs(found - onset) <= _SHARP_REACH * rate


def _foot(powers: Floats, found: int, rate: float) -> int:
    """Trace an attack back from where it stands out of the noise to where it most likely began."""
    reach = max(round(_FOOT * rate), 1)
    part, noise = powers[found - reach : found + 2 * reach], powers[found - 9 * reach : found - reach].mean()
    starts = np.arange(reach, -1, -max(reach // 16, 1))
    ramps = (np.arange(1, len(part) + 1) - starts[:, None]) / (np.array(_RAMPS) * rate + 1)[:, None, None]
    shapes = ramps.clip(0, 1) ** 2
    variances = noise + shapes * max((part - noise).sum(), 0) / shapes.sum(-1, keepdims=True)
    costs = (np.log(variances) + part / variances).sum(-1).min(0) + _FOOT_COST * (reach - starts) / reach
    return found - reach + int(starts[costs.argmin()])


def _unpredicted(samples: Floats, known: int, stride: int, ridge: float) -> Floats:
    """Give the error of a linear predictor that is fitted to the first `known` samples.

    With a `stride` it models low frequencies only, and tells them apart better.
    """
    order = max(min(_ORDER, known // (6 * stride)), 1)
    samples = np.convolve(samples, np.hanning(2 * stride + 1)[1:-1] / stride)[: len(samples)]
    span = order * stride
    rows = sliding_window_view(samples[2 * stride : known], span + 1)[:: stride // 2 + 2, ::stride].copy()
    products = rows.T @ rows
    noise = ridge * len(rows) * np.mean(samples**2) + 1e-30
    weights = np.linalg.solve(products[:-1, :-1] + noise * np.eye(order), products[:-1, -1])
    error = samples[span:].copy()
    for tap, weight in enumerate(weights.tolist()):
        error -= weight * samples[tap * stride :][: len(error)]
    return np.pad(error, (span, 0))


def _change_point(powers: Floats) -> int:
    """Find the likeliest split into a quieter and a louder part, each of one variance."""
    sums, counts = powers.cumsum()[:-1], np.arange(1, len(powers))
    early, late = sums / counts, powers[::-1].cumsum()[-2::-1] / counts[::-1]
    costs = counts * np.log(early) + counts[::-1] * np.log(late)
    return int(np.where(late > early, costs, np.inf).argmin()) + 1
