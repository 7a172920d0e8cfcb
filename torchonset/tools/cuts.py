"""Where to cut, found in the samples: the start of an attack, and a zero crossing near it."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from torchonset.io.audio import audio_info
from torchonset.io.audio.decode import AudioFile, OpenAudio
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.selection import WHOLE, Selection

Floats = NDArray[np.float64]
Positions = NDArray[np.int64]

# Times are seconds after slowing by `slow`. An attack is looked for this far before and after its onset.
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
# A zero crossing is looked for this far from a cut, and failing that, this far before it.
_NEAR, _FAR = 0.0025, 0.025


def find_attacks(audio: AudioFile, times: Floats, selection: Selection = WHOLE) -> Floats:
    """Move each onset to the first sample of its attack. One with no rise near it stays where it is.

    Args:
        audio: The recording, which is read once, in flat memory.
        times: Its onsets in seconds, ascending, `(onsets,)`. The result is the same.
        selection: The channel to analyse, and the speed.

    Example:
        >>> find_attacks("take.flac", np.array([0.31, 0.59])).round(3).tolist()
        [0.3, 0.6]
    """
    rate = audio_info(audio, selection).sample_rate
    slowed_rate = rate / selection.slow
    before, after = round((_CONTEXT + _EARLIEST) * slowed_rate), round((_LATEST + _AHEAD) * slowed_rate) + 1
    onsets = np.rint(times * rate).astype(np.int64)
    # An attack belongs to the nearer onset.
    reach = np.diff(onsets, prepend=-np.inf, append=np.inf) / 2
    attacks = onsets.copy()
    for index, excerpt in enumerate(_excerpts(audio, selection, rate, onsets - before, before + after)):
        first = before - int(min(_EARLIEST * slowed_rate, reach[index]))
        last = before + int(min(_LATEST * slowed_rate, reach[index + 1]))
        attacks[index] += _attack(excerpt, first, before, last, slowed_rate) - before
    return np.maximum.accumulate(attacks.clip(min=0)) / rate


def zero_crossings(audio: AudioFile, cuts: Positions, latest: int, selection: Selection = WHOLE) -> Positions:
    """Move each cut to a place where the mix of the channels is zero or changes sign, if there is one.

    Args:
        audio: The recording, which is read once, in flat memory.
        cuts: In samples, ascending, `(cuts,)`. The result is the same.
        latest: How many samples later a cut may come.
        selection: The channel to analyse, and the speed.
    """
    rate = audio_info(audio, selection).sample_rate
    near, far = (max(round(seconds * rate / selection.slow), 1) for seconds in (_NEAR, _FAR))
    moved = cuts.copy()
    excerpts = _excerpts(audio, selection, rate, cuts - far - 1, far + 2 + min(latest, near))
    for index, excerpt in enumerate(excerpts):
        shifts = np.flatnonzero(excerpt[:-1] * excerpt[1:] <= 0) - far
        if len(shifts):
            moved[index] += shifts[np.abs(shifts).argmin()]
    return np.maximum.accumulate(moved.clip(min=0))


def _excerpts(
    audio: AudioFile, selection: Selection, rate: int, starts: Positions, size: int
) -> Iterator[Floats]:
    """`size` mono samples from each of the ascending `starts`, with silence outside the recording."""
    if not len(starts):
        return
    part = selection.with_margin(1.0)
    position = part.frames(rate)[0]
    held = np.zeros(0, np.float32)
    with OpenAudio(audio, part) as recording:
        blocks = map(Downmixer(recording.info.channels), recording.blocks())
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
