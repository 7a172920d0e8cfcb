"""Changes that make a clip hard: a recorded room, a long hall, a loud background and automatic gain.

They come last, so that the clip from before them can be kept for a teacher.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, signal

from ..config import Augmentation
from ..synthesis.acoustics import log_uniform, room_response
from ..synthesis.backgrounds.noises import any_background
from ..synthesis.clips import CLASS, IGNORED, RATE, SLACK, Clip, Samples, decibels, rms
from .rooms import in_recorded_room

# The files of impulse responses.
Responses = Sequence[Path]

_HOP, _WINDOW = RATE // 100, signal.windows.hann(1024, sym=False).astype(np.float32)
_BAND_STARTS = np.unique(np.geomspace(1, 430, 48).astype(int))
# Clearances in dB, as `clearances` gives them. Below the first, an onset cannot be told from the background.
_INAUDIBLE, _VAGUE = 8.0, 20.0


def _band_powers(samples: Samples, frames: NDArray[np.intp]) -> NDArray[np.float64]:
    """Measure the mean power in each band around each of `frames`, which may have any shape."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(samples, len(_WINDOW) // 2), len(_WINDOW))
    spectra = fft.rfft(windows[(frames * _HOP).clip(0, len(samples))] * _WINDOW)
    powers = np.add.reduceat(np.square(np.abs(spectra)), _BAND_STARTS, -1)[..., :-1]
    return powers / np.diff(_BAND_STARTS)


def clearances(clip: Clip, background: Samples) -> NDArray[np.float64]:
    """Measure the decibels by which the rise at each onset stands out of the background's own flutter.

    Each band is held against the background in that band, so a tone can be clear under louder broadband
    noise. The bands add as the d' of independent observations do.
    """
    frames = np.rint(clip.onsets[:, :1] * RATE / _HOP).astype(np.intp)
    sound = _band_powers(clip.samples, frames + np.array([-4, -2, 1, 3, 6]))
    rise = (sound[:, 2:].max(1) - sound[:, :2].mean(1)).clip(0)
    noise = _band_powers(background, frames + np.arange(-9, 10, 3)).mean(1) + sound[:, :2].mean(1) * 1e-6
    ratio = rise.astype(np.float64) / (noise + 1e-20)
    return 5 * np.log10(np.square(ratio) @ np.diff(_BAND_STARTS) + 1e-20)


def _sounding_level(samples: Samples) -> float:
    """Measure the RMS of the loudest third of the time, which pauses do not lower."""
    powers = np.square(samples[: len(samples) // 2048 * 2048]).reshape(-1, 2048).mean(1)
    return float(np.sqrt(np.sort(powers)[-len(powers) // 3 :].mean())) + 1e-9


def add_loud_noise(clip: Clip, rng: Generator, span: slice, faint: bool) -> Clip:
    """Add a background up to the level of the sound, or above it if the onsets stay clear in their bands.

    Onsets that the noise makes inaudible are left out of the loss, and those that it blurs get more slack.
    With `faint`, the level is mostly set so that the onsets are only just clear.
    """
    background = any_background(rng) * np.float32(_sounding_level(clip.samples[span]))
    clearance = clearances(clip, background)
    level = -rng.triangular(-2, 10, 34)
    if len(clearance):
        typical = np.median(clearance)
        if rng.random() < (0.75 if faint else 0.4):
            level = np.clip(typical - rng.uniform(*(10, 25) if faint else (13, 30)), -30, 10)
        level = min(level, max(typical - 12, -30))
    clearance -= level
    samples, onsets = clip.samples.copy(), clip.onsets.copy()
    samples[span] += background[span] * np.float32(decibels(level))
    onsets[:, SLACK] = np.maximum(onsets[:, SLACK], np.interp(clearance, [_INAUDIBLE, _VAGUE], [0.008, 0]))
    onsets[clearance < _INAUDIBLE, CLASS] = IGNORED
    return replace(clip, samples=samples, onsets=onsets)


def add_hall(samples: Samples, rng: Generator) -> Samples:
    """Add a reverberant tail of one to four seconds that can be louder than the direct sound."""
    response = room_response(rng, log_uniform(rng, 0.8, 3.8), rng.uniform(-5, 6))
    return signal.fftconvolve(samples, response)[: len(samples)]


def level_automatically(samples: Samples, rng: Generator) -> Samples:
    """Imitate a recorder's small microphone and its automatic gain, which lifts the pauses."""
    band = [log_uniform(rng, 60, 400), log_uniform(rng, 3500, 16000)]
    samples = signal.sosfilt(signal.butter(2, band, "bandpass", fs=RATE, output="sos"), samples + 1e-12)
    samples /= _sounding_level(samples)
    pole = np.exp(-1 / (log_uniform(rng, 0.08, 0.8) * RATE))
    power = signal.lfilter([1 - pole], [1, -pole], np.square(samples)) + log_uniform(rng, 0.001, 0.1)
    return np.tanh(log_uniform(rng, 0.05, 0.4) * samples * power ** -rng.uniform(0.3, 0.5)).astype(np.float32)


def roughen(
    clip: Clip, rng: Generator, chances: Augmentation, span: slice, faint: bool = False, rooms: Responses = ()
) -> Clip:
    """Apply each change by its chance to the `span` that the file covers, and keep the peak level.

    `rooms` are the impulse responses for `recorded_room`, which takes the place of `hall`.
    """
    changes = rng.random(4) < [chances.recorded_room, chances.hall, chances.loud_noise, chances.auto_gain]
    if not changes.any() or rms(clip.samples) < 1e-7 or span.stop - span.start < RATE // 4:
        return clip
    room, hall, noise, levelled = changes
    rough = clip
    if room:
        # Where reflections are louder than the direct sound, the moment of an onset is less certain.
        onsets = np.maximum(clip.onsets, [-np.inf, 0, 0.004, -np.inf, 0])
        rough = replace(clip, onsets=onsets).with_samples(in_recorded_room(clip.samples, rng, rooms))
    elif hall:
        rough = clip.with_samples(add_hall(clip.samples, rng))
    rough = add_loud_noise(rough, rng, span, faint) if noise else rough
    samples = np.zeros_like(clip.samples)
    samples[span] = level_automatically(rough.samples[span], rng) if levelled else rough.samples[span]
    samples *= np.abs(clip.samples).max() / np.abs(samples).max()
    return replace(rough, samples=samples, clean=clip.samples)
