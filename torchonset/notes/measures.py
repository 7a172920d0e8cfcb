"""The global stage of note measurement: from onsets and `NoteCurves` to each note's end, level and pitch.

Positions are in steps, the resolution of the peaks.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.notes.curves import FRAME_RATE, STEPS

# The level of digital silence, in dBFS.
SILENCE = -200.0

_STEP_RATE = FRAME_RATE * STEPS
# 40 ms: over the longest period, so that a low note is not taken for a row of pulses.
_HOLD = 6
# How far before and after its onset a note's rise is looked for, and what counts as one.
_EARLIEST, _LATEST = 8, 2
_FAINT_RISE, _CLEAR_RISE = 1.12, 1.41
# A note is over once it has been 40 dB under its peak, or within 6 dB of the background, for 53 ms.
_FADED, _OVER_BACKGROUND, _PAUSE = 0.01, 2.0, 8
# Whatever the background, a note sounds while it is within 10 dB of its peak.
_NEAR_PEAK = 0.32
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
    """What `Onsets` holds under the same names."""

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
    """`(3, notes)`, for notes that lie between `edges`. The end of one that lasts is infinite."""
    # Silence after the end keeps every range inside the array.
    peaks = np.concatenate([curves[:, :STEPS].ravel(), np.zeros(_PAUSE + _LATEST + 2, np.float32)])
    held = _held(peaks, _HOLD)
    starts, stops = _ranges(peaks, held, np.rint(edges).astype(np.int64))
    levels = _reduce(np.maximum, peaks, starts, stops)
    steps = np.arange(len(peaks))
    note = (np.searchsorted(starts, steps, "right") - 1).clip(min=0)
    inside = (steps >= starts[note]) & (steps < stops[note])
    summits = _reduce(np.minimum, np.where(peaks == levels[note], steps, len(steps)), starts, stops)
    audible = inside & (peaks > _FADED * levels[note])
    troughs = _reduce(np.minimum, held, summits, stops)
    floors = _backgrounds(held[_HOLD : starts[0]].min(initial=troughs[0]), troughs)
    clear = audible & (peaks > np.minimum(_OVER_BACKGROUND * floors, _NEAR_PEAK * levels)[note])

    frames = steps[: len(curves) * STEPS : STEPS]
    pitch, periodic = curves[:, STEPS], curves[:, STEPS + 1] < _MOST_APERIODICITY
    age = (frames - starts[note[frames]]).clip(min=0) / _STEP_RATE
    weights = np.sqrt(held[frames + _HOLD // 2]) * clear[frames] / (1 + (age / _ATTENTION) ** 2)
    pitches = _single_pitches(pitch, periodic, weights, note[frames], len(starts))

    # A note still sounds while its pitch is found, even at the level of the background.
    on_pitch = periodic & (np.abs(pitch - pitches[note[frames]]) < _SEMITONES)
    sounding = clear | (audible & on_pitch[((steps + 1) // STEPS).clip(max=len(curves) - 1)])
    paused = ~_held((sounding | (steps < summits[note]))[::-1], _PAUSE)[::-1]
    # The next note's sound must not hide a pause that is cut short by it.
    last = _reduce(np.maximum, np.where(sounding, steps + 1, 0), starts, stops)
    ends = np.minimum(last, _reduce(np.minimum, np.where(paused, steps, len(steps)), starts, stops))
    decibels = 20 * np.log10(np.maximum(levels.astype(np.float64), 10 ** (SILENCE / 20)))
    return np.stack([np.where(ends >= stops, np.inf, ends), decibels, pitches])


def _held(values: NDArray, steps: int) -> NDArray:
    """The maximum of each value and the `steps - 1` before it."""
    result = values.copy()
    for lag in range(1, steps):
        np.maximum(result[lag:], values[:-lag], out=result[lag:])
    return result


def _reduce(operation: np.ufunc, values: NDArray, starts: Steps, stops: Steps) -> NDArray:
    return operation.reduceat(values, np.stack([starts, stops], 1).ravel())[::2]


def _ranges(peaks: NDArray[np.float32], held: NDArray[np.float32], edges: Steps) -> tuple[Steps, Steps]:
    """Where each note is alone. An onset is a little off, and a loud neighbour must not count."""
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


def _backgrounds(lead_in: float, troughs: NDArray[np.float32]) -> NDArray[np.float32]:
    """The second lowest of the five troughs around each note: the lowest may be an edit or a fade."""
    around = np.pad(np.concatenate([[lead_in], troughs]), (1, 2), constant_values=np.inf)
    return np.sort(np.lib.stride_tricks.sliding_window_view(around, 5))[:, 1]


def _single_pitches(
    pitch: NDArray[np.float32], periodic: NDArray[np.bool_], weights: NDArray, note: Steps, count: int
) -> Floats:
    """For each note, the mean pitch of the frames that agree with its weighted median, or NaN."""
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
