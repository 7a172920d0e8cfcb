"""Many people who talk at once. None of them stands out, so their syllables are no onsets."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from ..acoustics import at_unit_power, log_uniform, room_response, shaped_noise, wander
from ..clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Samples, decibels, rms
from ..oscillators import Curve, periodic

# Speech has little above 7 kHz, so it is computed at a third of the sample rate.
_RATE, _SIZE = RATE // 3, CLIP_SAMPLES // 3
_HERTZ = np.maximum(fft.rfftfreq(_SIZE, 1 / _RATE), 20)
_FORMANTS = ((280, 900), (850, 2500), (2300, 3300), (3300, 4500))
_VOWELS, _CONSONANTS = 8, 2
# Levels of syllables are drawn at this many points a second.
_LEVEL_RATE = 250


def _formants(rng: Generator, slope: float) -> Curve:
    """Return the spectrum of a vowel: four resonances, falling by `slope` dB an octave."""
    peaks = sum(
        decibels(rng.normal(0, 4)) / np.hypot(1, (_HERTZ - rng.uniform(*span)) / log_uniform(rng, 50, 250))
        for span in _FORMANTS
    )
    return peaks * 10 ** (-slope / 20 * np.log2(np.maximum(_HERTZ, 500) / 500))


def _band(low: float, ratio: float) -> Curve:
    """Return the spectrum of a band from `low` hertz to `ratio` times that."""
    return 1 / np.sqrt((1 + (low / _HERTZ) ** 4) * (1 + (_HERTZ / (low * ratio)) ** 4))


def _swells(rng: Generator, per_second: float, depth: float, edge: float) -> Curve:
    """Return the level of one talker's syllables: smooth swells, or steps that take `edge` seconds."""
    knots, points = int(per_second * CLIP_SECONDS), _LEVEL_RATE * CLIP_SECONDS
    if not edge:
        smooth = signal.resample(rng.standard_normal(2 * knots), points)
        coarse = smooth.clip(0) if depth > 4 else np.abs(smooth) + 0.1 * depth
    else:
        ends = np.cumsum(rng.gamma(3, points / (6 * knots), 4 * knots))
        levels = 10 ** (depth / 20 * rng.normal(size=len(ends) + 1).clip(-3, 1.3))
        levels *= rng.random(len(levels)) < 0.65
        steps = levels[np.searchsorted(ends, np.arange(points))]
        coarse = ndimage.gaussian_filter1d(steps, edge * _LEVEL_RATE / 2.5)
    return np.interp(np.linspace(0, points - 1, _SIZE), np.arange(points), coarse)


def _in_a_room(samples: Samples, rng: Generator) -> Samples:
    """Put the voices over a faint noise, and often into a room."""
    if rng.random() < 0.35:
        room = room_response(rng, log_uniform(rng, 0.3, 1.6), rng.uniform(-3, 15))
        # The room already rings when the clip begins.
        samples = signal.fftconvolve(np.concatenate([samples[1 - len(room) :], samples]), room, "valid")
    floor = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 6)) * np.float32(decibels(rng.uniform(-60, -10)))
    return at_unit_power(samples) + floor


def talkers(rng: Generator, whispering: bool = False) -> Samples:
    """Synthesise six to twenty talkers, near or at the far side of a room, at unit power.

    Each voice is a pulse train or noise, whose syllables pass through the filters of two vowels in turn.
    """
    edge = 0 if rng.random() < (0.85 if whispering else 0.4) else log_uniform(rng, 0.008, 0.05)
    depth, pace = rng.uniform(4 if whispering else 2, 8), rng.uniform(2.5, 6)
    glide, turns = log_uniform(rng, 0.03, 0.25), log_uniform(rng, 1, 8)
    breath = 1 if whispering else rng.choice([0, 0, 0, 0.05, 0.2, 1])
    hiss = decibels(rng.uniform(-28, -4)) * (rng.random() < (0.2 if whispering else 0.6))
    has_formants = rng.random() < (0.2 if whispering else 0.5)
    numbers = np.arange(1, log_uniform(rng, 6, 60))
    harmonics = np.ones_like(numbers) if has_formants else numbers ** -rng.uniform(0.5, 2)
    sounds = np.zeros((_VOWELS + _CONSONANTS, _SIZE), np.float32)
    for _ in range(round(log_uniform(rng, 6, 20))):
        drift = glide * wander(rng, _SIZE, 2 + int(turns * CLIP_SECONDS)).clip(-2, 2)
        voice = breath * rng.standard_normal(_SIZE, np.float32)
        if breath < 1:
            voice = voice + periodic(rng, log_uniform(rng, 90, 280) * np.exp(drift), harmonics, rate=_RATE)
        voice = voice * _swells(rng, pace * rng.uniform(0.8, 1.25), depth, edge)
        blend = (0.5 + wander(rng, _SIZE, int(2 * CLIP_SECONDS * pace))).clip(0, 1) * (rng.random() < 0.7)
        for share in (blend, 1 - blend):
            sounds[rng.integers(_VOWELS)] += share * voice
        if hiss:
            consonants = at_unit_power(_swells(rng, 1.5 * pace, 8, edge / 2) ** 2) * (hiss * rms(voice))
            sounds[_VOWELS + rng.integers(_CONSONANTS)] += consonants * rng.standard_normal(_SIZE, np.float32)
    slope, width = rng.uniform(2, 10), rng.uniform(2, 5 if breath == 1 else 12)
    highest = 1000 if breath == 1 else 300

    def vowel() -> Curve:
        return _formants(rng, slope) if has_formants else _band(log_uniform(rng, 150, highest), width)

    filters = [vowel() for _ in range(_VOWELS)]
    filters += [_band(log_uniform(rng, 1200, 5000), 2.5) for _ in range(_CONSONANTS)]
    spectrum = sum(fft.rfft(row) * at_unit_power(each) for row, each in zip(sounds, filters, strict=True))
    return _in_a_room(fft.irfft(spectrum, CLIP_SAMPLES), rng)
