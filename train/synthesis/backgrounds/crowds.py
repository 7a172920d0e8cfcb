"""Many people who talk at once. None of them stands out, so their syllables are no onsets."""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from ...data.augment import room_response, shaped_noise
from ...data.clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Samples, decibels, log_uniform, rms, wander
from ..additive import Curve

# Speech has little above 7 kHz, so it is computed at a third of the sample rate.
_STEP = 3
_RATE, _SIZE = RATE // _STEP, CLIP_SAMPLES // _STEP
_HERTZ = np.maximum(fft.rfftfreq(_SIZE, 1 / _RATE), 20)
_FORMANTS = ((280, 900), (850, 2500), (2300, 3300), (3300, 4500))
_VOWELS, _CONSONANTS = 12, 3
# Levels of syllables are drawn at this many points a second.
_LEVEL_RATE = 250
_TABLE = 1024


def _vowel(rng: Generator, slope: float) -> Curve:
    """The spectrum of four resonances, falling by `slope` dB an octave."""
    peaks = sum(
        decibels(rng.normal(0, 4)) / np.hypot(1, (_HERTZ - rng.uniform(*span)) / log_uniform(rng, 50, 250))
        for span in _FORMANTS
    )
    return peaks * 10 ** (-slope / 20 * np.log2(np.maximum(_HERTZ, 500) / 500))


def _consonant(rng: Generator) -> Curve:
    return 1 / (1 + np.square(np.log2(_HERTZ / log_uniform(rng, 2000, 6500)) / rng.uniform(0.2, 0.8)) ** 2)


def _harmonics(pitch: Curve, weights: Curve, phases: Curve) -> Curve:
    """At unit power, from a table of one cycle. Harmonics above half the sample rate are left out."""
    numbers = np.arange(1, min(len(weights) + 1, _RATE / 2 / pitch.max()))
    angles = np.linspace(0, 2 * np.pi, _TABLE)[:, None] * numbers + phases[: len(numbers)]
    cycle = np.sin(angles) @ weights[: len(numbers)]
    return cycle[(np.cumsum(pitch) / _RATE % 1 * (_TABLE - 1)).astype(np.intp)] / rms(cycle)


def _voice(rng: Generator, breath: float) -> Curve:
    """Pulses whose pitch drifts as in speech, and noise that has the share `breath` of the amplitude."""
    drift = log_uniform(rng, 0.02, 0.18) * wander(rng, _SIZE, int(rng.integers(10, 60)))
    pitch = log_uniform(rng, 90, 260) * np.exp(drift)
    numbers = np.arange(1.0, rng.choice([12, 25, 60, 60]))
    pulses = _harmonics(pitch, np.ones_like(numbers), 0.01 * numbers**2)
    return (1 - breath) * pulses + breath * rng.standard_normal(_SIZE)


def _talk(rng: Generator, sounds: Curve, voice: Curve, attack: float, hiss: float) -> None:
    """Add one person's syllables to `sounds`, which has a row for each vowel and consonant."""
    pace, pausing = rng.uniform(0.13, 0.3), rng.uniform(0, 0.15)
    level, stress, start = rng.normal(0, 1.5), rng.uniform(0, 4), -int(rng.uniform(0, 0.5) * _RATE)
    while start < _SIZE:
        size = int(pace * log_uniform(rng, 0.55, 1.7) * _RATE)
        index = np.arange(max(start, 0), min(start + size, _SIZE))
        rise = (index - start) / min(attack * log_uniform(rng, 0.5, 2) * _RATE, size / 2)
        fall = (start + size - index) / (rng.uniform(0.25, 0.5) * size)
        envelope = np.sin(np.pi / 2 * np.minimum(rise, fall).clip(0, 1)) ** 2
        gain = decibels(level + stress * rng.uniform(-1.5, 1.5))
        sounds[rng.integers(_VOWELS), index] += gain * envelope * voice[index]
        start += size
        if rng.random() < 0.3:
            size = int(rng.uniform(0.03, 0.13) * _RATE)
            burst = decibels(rng.normal(0, 4)) * gain * hiss * np.hanning(size) ** 0.6 * rng.normal(size=size)
            sounds[_VOWELS + rng.integers(_CONSONANTS), np.arange(start, start + size) % _SIZE] += burst
            start += size
        start += int((rng.uniform(0.15, 0.7) if rng.random() < pausing else rng.uniform(-0.03, 0.06)) * _RATE)


def _in_a_room(samples: Samples, rng: Generator, chance: float) -> Samples:
    """At unit power over a faint noise, and by `chance` with reverberation."""
    if rng.random() < chance:
        room = room_response(rng, log_uniform(rng, 0.3, 1.6), rng.uniform(-3, 15))
        # The room already rings when the clip begins.
        samples = signal.fftconvolve(np.concatenate([samples[1 - len(room) :], samples]), room, "valid")
    floor = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 6)) * np.float32(decibels(rng.uniform(-60, -10)))
    return samples / np.float32(rms(samples)) + floor


def babble(rng: Generator) -> Samples:
    """Seven to thirty talkers, near or at the far side of a room, at unit power."""
    attack, hiss = log_uniform(rng, 0.015, 0.15), decibels(rng.uniform(-26, -3))
    breath, slope = rng.choice([0, 0.05, 0.15, 0.4, 1]), rng.uniform(2, 10)
    sounds = np.zeros((_VOWELS + _CONSONANTS, _SIZE))
    for _ in range(round(log_uniform(rng, 7, 30))):
        _talk(rng, sounds, _voice(rng, breath), attack, hiss)
    filters = [_vowel(rng, slope) for _ in range(_VOWELS)] + [_consonant(rng) for _ in range(_CONSONANTS)]
    spectrum = sum(fft.rfft(row) * each / rms(each) for row, each in zip(sounds, filters, strict=True))
    return _in_a_room(fft.irfft(spectrum, CLIP_SAMPLES).astype(np.float32), rng, 0.6)


def _swells(rng: Generator, per_second: float, depth: float, edge: float) -> Curve:
    """The level of one talker's syllables: smooth swells, or with an `edge` in seconds, steps that long."""
    knots, points = int(per_second * CLIP_SECONDS), _LEVEL_RATE * CLIP_SECONDS
    if not edge:
        smooth = signal.resample(rng.standard_normal(2 * knots), points)
        coarse = smooth.clip(0) if depth > 4 else np.abs(smooth) + 0.1 * depth
    else:
        ends = np.cumsum(rng.gamma(3, points / (6 * knots), 4 * knots))
        levels = 10 ** (depth / 20 * rng.normal(size=len(ends) + 1).clip(-3, 1.3))
        levels *= rng.random(len(levels)) < 0.65
        coarse = ndimage.gaussian_filter1d(
            levels[np.searchsorted(ends, np.arange(points))], edge * _LEVEL_RATE / 2.5
        )
    return np.interp(np.linspace(0, points - 1, _SIZE), np.arange(points), coarse)


def _in_band(samples: Curve, low: float, high: float) -> Curve:
    band = signal.butter(2, [low, min(high, 0.49 * _RATE)], "bandpass", fs=_RATE, output="sos")
    samples = signal.sosfilt(band, samples)
    return samples / rms(samples)


def chatter(rng: Generator) -> Samples:
    """Six to sixteen nearer talkers, whose single harmonics and consonants can be made out, at unit power."""
    edge, depth = rng.choice([0, log_uniform(rng, 0.008, 0.05)], p=[0.4, 0.6]), rng.uniform(2, 8)
    pace, glide, turns = rng.uniform(2.5, 6), log_uniform(rng, 0.03, 0.25), log_uniform(rng, 1, 8)
    numbers, slope, ripple = np.arange(1, log_uniform(rng, 6, 45)), rng.uniform(0.5, 2), rng.uniform(0, 0.8)
    breath, hiss = rng.choice([0, 0, 0.05, 0.2, 1, 1]), decibels(rng.uniform(-28, -6)) * (rng.random() < 0.6)
    talk = np.zeros(_SIZE)
    for _ in range(round(log_uniform(rng, 6, 16))):
        pitch = log_uniform(rng, 90, 280) * np.exp(
            glide * wander(rng, _SIZE, 2 + int(turns * CLIP_SECONDS)).clip(-2, 2)
        )
        level = _swells(rng, pace * rng.uniform(0.8, 1.25), depth, edge)
        # Two timbres take turns, as vowels do.
        blend = (0.5 + wander(rng, _SIZE, int(2 * CLIP_SECONDS * pace))).clip(0, 1)
        for share in (blend, 1 - blend):
            weights = np.exp(ripple * rng.standard_normal(numbers.shape)) / numbers**slope
            talk += (1 - breath) * level * share * _harmonics(pitch, weights, np.zeros_like(numbers))
        low = log_uniform(rng, 150, 1000)
        talk += breath * level * _in_band(rng.standard_normal(_SIZE), low, low * rng.uniform(1.5, 6))
        if hiss:
            low = log_uniform(rng, 1200, 5000)
            consonants = _swells(rng, 1.5 * pace, 8, edge / 2) ** 2
            talk += hiss * consonants / rms(consonants) * _in_band(rng.standard_normal(_SIZE), low, 2.5 * low)
    if rng.random() < 0.5:
        talk = _in_band(talk, log_uniform(rng, 80, 400), log_uniform(rng, 900, 7000))
    return _in_a_room(signal.resample(talk, CLIP_SAMPLES).astype(np.float32), rng, 0.25)


def whispers(rng: Generator) -> Samples:
    """Seven to twenty voices without pitch, each swelling in a band of its own, at unit power."""
    pace, width, talk = rng.uniform(2.5, 6), rng.uniform(2, 5), np.zeros(_SIZE)
    for _ in range(round(log_uniform(rng, 7, 20))):
        low = log_uniform(rng, 150, 1100)
        talk += _swells(rng, pace, 8, 0) * _in_band(rng.standard_normal(_SIZE), low, width * low)
    return _in_a_room(signal.resample(talk, CLIP_SAMPLES).astype(np.float32), rng, 0.1)
