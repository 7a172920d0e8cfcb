"""The global stage of note measurement: from onsets and `NoteCurves` to each note's end, level and pitch.

Positions are in steps, the resolution of the peaks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.notes.curves import APERIODICITY, BANDS, FRAME_RATE, PITCH, STEPS

# The level of digital silence, in dBFS.
SILENCE = -200.0

_STEP_RATE = FRAME_RATE * STEPS
# 40 ms: over the longest period, so that a low note is not taken for a row of pulses.
_HOLD = 6
# How far before and after its onset a note's rise is looked for, and what counts as one.
_EARLIEST, _LATEST = 8, 2
_FAINT_RISE, _CLEAR_RISE = 1.12, 1.41
# A note is over once it has been 40 dB under its peak, or lost in the background, for 53 ms.
_FADED, _PAUSE = 0.01, 8
# A note's own bands are those that rise in its first 200 ms: by 15 dB, or by half the decibels of the band
# that rises most. They have died away within 8 dB of the background, or if they rose by less than 24 dB, once
# a third of those decibels remains.
_ATTACK_FRAMES, _OWN_RISE, _REMAINS, _CLEAR = 10, 32.0, 1 / 3, 6.0
# If they rise by less than 3 dB, or hold less than this share of the power, they say nothing of its end.
_LEAST_RISE, _LEAST_SHARE = 2.0, 0.05
# These are 10 dB under the attack and 6 dB over the background, for the power in all bands.
_NEAR_ATTACK, _OVER_BACKGROUND = 0.1, 4.0
# No pause ends a note before it has come within 3 dB of its peak.
_NEAR_PEAK = 0.7
# What sounded before a note is read this many frames before it, where no window reaches it.
_BEFORE_FRAMES = 4
_MOST_APERIODICITY = 0.35
# Frames count less after this many seconds, as they may belong to a note whose onset was missed.
_ATTENTION = 0.3
# A note has a single pitch if this share of it lies within this many semitones of its median.
_AGREEING, _SEMITONES = 0.4, 1.2
# Notes are measured this many at a time, so that the work space does not grow with the recording.
_BATCH, _NEIGHBOURS = 1024, 3

Floats = NDArray[np.float64]
Steps = NDArray[np.int64]


class Measures(NamedTuple):
    """The end, level and pitch of each note, as `Onsets` holds them."""

    ends: Floats
    levels: Floats
    pitches: Floats


def measure_notes(curves: NDArray[np.float32], times: Floats, duration: float) -> Measures:
    """Measure the note at each onset. A note ends at the next onset at the latest.

    Args:
        curves: `(frames, channels)`, from `NoteCurves`.
        times: Ascending onsets in seconds, `(notes,)`.
        duration: The recording's length in seconds.

    Example:
        >>> import torch
        >>> from torchonset.notes.curves import NoteCurves
        >>> tone = 0.5 * torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> curves = NoteCurves()(torch.nn.functional.pad(tone, (22050, 22050)))
        >>> np.round(measure_notes(curves.numpy(), np.array([0.5]), 1.5), 1).ravel().tolist()
        [1.0, -6.0, 69.0]
    """
    measures = np.zeros((3, len(times)))
    edges = np.concatenate([[0.0], times, [duration]]).clip(0, duration)
    for first in range(0, len(times), _BATCH):
        low, high = max(first - _NEIGHBOURS, 0), min(first + _BATCH + _NEIGHBOURS, len(times))
        origin = min(int(edges[low] * FRAME_RATE), len(curves) - 1)
        part = curves[origin : int(edges[high + 1] * FRAME_RATE) + 1]
        found = _measure(part, edges[low + 1 : high + 2] * _STEP_RATE - origin * STEPS)
        found[0] = (found[0] + origin * STEPS) / _STEP_RATE
        measures[:, first : first + _BATCH] = found[:, first - low :][:, :_BATCH]
    return Measures(np.maximum(np.minimum(measures[0], edges[2:]), times), measures[1], measures[2])


def _measure(curves: NDArray[np.float32], edges: Floats) -> Floats:
    """Give the `(3, notes)` measures of the notes between `edges`. One that lasts has an infinite end."""
    # Silence after the end keeps every range inside the array.
    peaks = np.concatenate([curves[:, :STEPS].ravel(), np.zeros(_PAUSE + _LATEST + 2, np.float32)])
    held = _held(peaks, _HOLD)
    starts, stops = _ranges(peaks, held, np.rint(edges).astype(np.int64))
    levels = _reduce(np.maximum, peaks, starts, stops)
    steps = np.arange(len(peaks))
    note = (np.searchsorted(starts, steps, "right") - 1).clip(min=0)
    inside = (steps >= starts[note]) & (steps < stops[note])
    audible = inside & (peaks > _FADED * levels[note])
    frames = steps[: len(curves) * STEPS : STEPS]
    nearest = ((steps + 1) // STEPS).clip(max=len(curves) - 1)
    in_own_bands, *others = _signs_of_sound(curves[:, BANDS], starts, stops, note[frames])
    # Loud noise fakes the second sign, and an uneven rumble the third, while a glide leaves its own bands.
    clear = audible & (np.sum([in_own_bands, *others], 0) >= 2)[nearest]

    pitch, periodic = curves[:, PITCH], curves[:, APERIODICITY] < _MOST_APERIODICITY
    age = (frames - starts[note[frames]]).clip(min=0) / _STEP_RATE
    weights = np.sqrt(held[frames + _HOLD // 2]) * clear[frames] / (1 + (age / _ATTENTION) ** 2)
    pitches = _single_pitches(pitch, periodic, weights, note[frames], len(starts))

    # A note also sounds while its pitch is found. One that was there before it may be a hum's.
    before = starts // STEPS - _BEFORE_FRAMES
    was_there = (before >= 0) & _has_pitch(curves[before.clip(0, len(curves) - 1)], pitches)
    on_pitch = _has_pitch(curves, pitches[note[frames]]) & (in_own_bands | ~was_there[note[frames]])
    sounding = clear | (audible & on_pitch[nearest])
    is_loud = clear & (peaks > _NEAR_PEAK * levels[note])
    rising = steps < _reduce(np.minimum, np.where(is_loud, steps, len(steps)), starts, stops)[note]
    paused = ~_held((sounding | rising)[::-1], _PAUSE)[::-1]
    # The next note's sound must not hide a pause that is cut short by it.
    last = _reduce(np.maximum, np.where(sounding, steps + 1, 0), starts, stops)
    ends = np.minimum(last, _reduce(np.minimum, np.where(paused, steps, len(steps)), starts, stops))
    decibels = 20 * np.log10(np.maximum(levels.astype(np.float64), 10 ** (SILENCE / 20)))
    return np.stack([np.where(ends >= stops, np.inf, ends), decibels, pitches])


def _has_pitch(curves: NDArray[np.float32], pitches: Floats) -> NDArray[np.bool_]:
    """Tell for each frame whether it is periodic at the pitch that is given for it."""
    return (curves[:, APERIODICITY] < _MOST_APERIODICITY) & (np.abs(curves[:, PITCH] - pitches) < _SEMITONES)


def _held(values: NDArray, steps: int) -> NDArray:
    """Give the maximum of each value and the `steps - 1` before it."""
    result = values.copy()
    for lag in range(1, steps):
        np.maximum(result[lag:], values[:-lag], out=result[lag:])
    return result


def _reduce(operation: np.ufunc, values: NDArray, starts: Steps, stops: Steps) -> NDArray:
    """Reduce each range of `values` from a start up to its stop."""
    return operation.reduceat(values, np.stack([starts, stops], 1).ravel())[::2]


def _ranges(peaks: NDArray[np.float32], held: NDArray[np.float32], edges: Steps) -> tuple[Steps, Steps]:
    """Find where each note is alone. An onset is a little off, and a loud neighbour must not count."""
    onsets = edges[:-1]
    near = onsets[:, None] + np.arange(-_EARLIEST, _LATEST + 1)
    halfway = np.concatenate([[0], (onsets[:-1] + onsets[1:] + 1) // 2])[:, None]
    before = np.concatenate([[0], held])[near.clip(min=0)]
    now = np.where(near >= halfway, peaks[near.clip(min=0)], 0)
    starts = np.where(now > _CLEAR_RISE * before, near, near[:, -1:]).min(1)
    feet = np.where(now > _FAINT_RISE * before, near, near[:, -1:] - 2 * _LATEST).min(1)
    stops = np.concatenate([feet[1:], edges[-1:]])
    starts = np.minimum.accumulate(starts[::-1])[::-1]
    return starts, np.maximum(stops, starts + 1)


def _signs_of_sound(bands: NDArray[np.floating], starts: Steps, stops: Steps, note: Steps) -> list[NDArray]:
    """Give three signs, for each frame of `(frames, bands)` powers, that its `note` still sounds.

    The note's own bands have not died away, the whole sound is near the level of the attack, and the whole
    sound is above the background.
    """
    bands = np.concatenate([bands, bands[-1:]]).astype(np.float64) + 1e-20
    firsts = (-(-starts // STEPS)).clip(max=len(note) - 1)
    lasts = (stops // STEPS).clip(firsts + 1, len(note))
    attacks = _reduce(np.maximum, bands, firsts, np.minimum(lasts, firsts + _ATTACK_FRAMES))
    held = _held(bands, _HOLD // STEPS + 1)
    backgrounds = _backgrounds(held, firsts, lasts)
    # What rings on from the note before is not this note's own.
    ringing = np.pad(held, ((_BEFORE_FRAMES, 0), (0, 0)))[firsts]
    earlier = np.maximum(backgrounds, ringing)
    rises = attacks / earlier
    own = rises > np.minimum(np.sqrt(rises.max(1, keepdims=True)), _OWN_RISE)
    attack, background = (own * attacks).sum(1), (own * backgrounds).sum(1)
    is_distinct = (attack > _LEAST_RISE * (own * earlier).sum(1)) & (attack > _LEAST_SHARE * attacks.sum(1))
    least = is_distinct * background * np.minimum((attack / (background + 1e-30)) ** _REMAINS, _CLEAR)
    total = bands[:-1].sum(1)
    return [
        (own[note] * bands[:-1]).sum(1) >= least[note],
        total > _NEAR_ATTACK * attacks.sum(1)[note],
        total > _OVER_BACKGROUND * backgrounds.sum(1)[note],
    ]


def _backgrounds(held: Floats, firsts: Steps, lasts: Steps) -> Floats:
    """Give for each note and band the second lowest of five troughs: the lowest may be an edit or a fade."""
    troughs = _reduce(np.minimum, held, firsts, lasts)
    lead_in = np.vstack([held[_HOLD // STEPS : firsts[0]], troughs[0]]).min(0)
    around = np.pad(np.vstack([lead_in, troughs]), ((1, 2), (0, 0)), constant_values=np.inf)
    return np.sort(np.lib.stride_tricks.sliding_window_view(around, 5, 0))[..., 1]


def _single_pitches(
    pitch: NDArray[np.float32], periodic: NDArray[np.bool_], weights: NDArray, note: Steps, count: int
) -> Floats:
    """Give for each note the mean pitch of the frames that agree with its weighted median, or NaN."""
    votes = (weights * periodic).astype(np.float64)
    totals = np.bincount(note, votes, count)
    order = np.lexsort((pitch, note))
    # Each note's votes sum to 1, so that a loud note does not round a faint one away.
    shares = np.cumsum((votes / np.maximum(totals, 1e-30)[note])[order])
    middles = np.searchsorted(shares, np.cumsum(totals > 0) - 0.5).clip(max=len(order) - 1)
    votes *= np.abs(pitch - pitch[order[middles]][note]) < _SEMITONES
    agreeing = np.bincount(note, votes, count)
    means = np.bincount(note, votes * pitch, count) / np.maximum(agreeing, 1e-30)
    return np.where(agreeing > _AGREEING * np.bincount(note, weights, count), means, np.nan)
