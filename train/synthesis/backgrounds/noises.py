"""Backgrounds that hold no onset: steady noise, and wind, surf, rain, running water, traffic and voices.

Each is `CLIP_SAMPLES` long, and most are noise that is given a random spectrogram.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage, signal

from ..acoustics import at_unit_power, hum, log_uniform, shaped_noise, wander
from ..clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Samples, Wave, add_at, decibels
from .crowd import talkers

_HOP = 1024
_FRAMES = CLIP_SAMPLES // _HOP + 2
_SECONDS = np.linspace(0, CLIP_SECONDS, _FRAMES, dtype=np.float32)[:, None]
_HERTZ = np.maximum(fft.rfftfreq(2 * _HOP, 1 / RATE), 20).astype(np.float32)
_OCTAVES = np.log2(_HERTZ / 1000)
# Its squares add to one at this hop, so steady noise stays steady.
_WINDOW = np.sin(np.pi * (np.arange(2 * _HOP, dtype=np.float32) + 0.5) / (2 * _HOP))
_STFT = signal.ShortTimeFFT(signal.windows.hann(1024, sym=False), 512, RATE)


def _noise_with(rng: Generator, amplitudes: Wave) -> Samples:
    """Synthesise noise of unit power whose spectrogram has these `(frames, bins)` amplitudes."""
    spectra = rng.standard_normal((_FRAMES, 2 * len(_HERTZ)), np.float32).view(np.complex64)
    frames = fft.irfft(spectra * amplitudes.astype(np.float32)) * _WINDOW
    samples = (frames[1:, :_HOP] + frames[:-1, _HOP:]).ravel()[:CLIP_SAMPLES]
    return at_unit_power(samples)


def _drift(rng: Generator, changes_per_second: float) -> Wave:
    """Draw `(frames, 1)` values near the standard normal."""
    return wander(rng, _FRAMES, 2 + int(changes_per_second * CLIP_SECONDS))[:, None].astype(np.float32)


def _colour(rng: Generator, slope: float) -> Wave:
    """Draw amplitudes that fall by `slope` dB an octave, with random bumps."""
    bumps = np.interp(_OCTAVES, np.linspace(-6, 5, 16), rng.normal(0, rng.uniform(0, 4), 16))
    return (10 ** ((bumps - slope * _OCTAVES) / 20)).astype(np.float32)


def _low_pass(corner: Wave, order: float) -> Wave:
    """Give the amplitudes of a low-pass filter whose `corner` is in octaves from 1 kHz."""
    return 1 / (1 + np.exp2(order * (_OCTAVES - corner)))


def steady(rng: Generator) -> Samples:
    """Synthesise hiss or rumble, sometimes with mains hum."""
    slope = rng.uniform(0, 4) if rng.random() < 0.7 else rng.uniform(-2, 9)
    noise = shaped_noise(rng, CLIP_SAMPLES, slope, rng.choice([0, 0, 2, 5]))
    return noise + hum(rng, CLIP_SAMPLES) * (log_uniform(rng, 0.1, 2) if rng.random() < 0.1 else 0.0)


def flutter(rng: Generator) -> Clip:
    """Synthesise noise in which each frequency swells and fades a little more than it would by chance.

    Now and then, any noise looks like a faint note or thump, but too seldom for a network to learn from.
    """
    knots = int(log_uniform(rng, 6, 22) * CLIP_SECONDS)
    swells = signal.resample(rng.standard_normal((knots, len(_HERTZ)), np.float32), _FRAMES)
    # Mostly all frequencies; otherwise the lows alone, as in a rumble.
    depth = rng.uniform(0.2, 0.55) * _low_pass(np.full(1, rng.choice([6, rng.uniform(-3, 0)])), 2)
    return Clip(_noise_with(rng, _colour(rng, rng.uniform(0, 6)) * np.exp(depth * swells)))


def wind(rng: Generator) -> Samples:
    """Synthesise gusts that brighten as they grow, may whistle, and may buffet the microphone."""
    gusts = _drift(rng, log_uniform(rng, 0.4, 2.5)) + rng.uniform(0, 0.3) * _drift(rng, rng.uniform(4, 12))
    corner = rng.uniform(-2.5, 2) + rng.uniform(0, 0.6) * gusts
    amplitudes = _colour(rng, rng.uniform(0, 4)) * (_low_pass(corner, rng.uniform(1, 2.5)) + 0.01)
    for _ in range(rng.choice([0, 0, 1, 3])):
        centre = rng.uniform(-2, 1.3) + rng.uniform(0.03, 0.3) * (gusts + 0.3 * _drift(rng, 3))
        height = log_uniform(rng, 1, 10) * np.exp(0.5 * _drift(rng, 1))
        amplitudes *= 1 + height / (1 + np.square((_OCTAVES - centre) / log_uniform(rng, 0.015, 0.2)))
    if rng.random() < 0.5:
        buffets = np.exp(rng.uniform(0.3, 0.8) * _drift(rng, rng.uniform(4, 20))) * log_uniform(rng, 0.5, 8)
        corner = np.full(1, rng.uniform(-4, -2.3), np.float32)
        amplitudes += amplitudes[:, 3:4] * buffets * _low_pass(corner, 2)
    return _noise_with(rng, amplitudes * np.exp(rng.uniform(0.2, 0.8) * gusts))


def _drops(rng: Generator, per_second: float, seconds: tuple[float, float] = (0.002, 0.03)) -> Samples:
    """Synthesise random small impacts of unit power, whose length lies within `seconds`."""
    samples = np.zeros(CLIP_SAMPLES, np.float32)
    kinds = int(rng.integers(1, 4))
    for _ in range(kinds):
        count = int(per_second * CLIP_SECONDS / kinds)
        impulses = np.zeros(CLIP_SAMPLES, np.float32)
        heights = np.exp(rng.uniform(0.3, 0.8) * rng.normal(size=count))
        impulses[rng.integers(CLIP_SAMPLES, size=count)] = heights
        size = int(log_uniform(rng, *seconds) * RATE)
        decay = np.exp(-np.linspace(0, 6, size, dtype=np.float32))
        drop = shaped_noise(rng, size, rng.uniform(-2, 4), 6) * decay
        samples += signal.oaconvolve(impulses, drop / np.linalg.norm(drop), "same")
    return at_unit_power(samples)


def rain(rng: Generator) -> Samples:
    """Synthesise a hiss of far drops, and nearer ones that are too many to count."""
    far = _colour(rng, rng.uniform(-1, 4)) * np.exp(rng.uniform(0, 0.25) * _drift(rng, 1))
    per_second = log_uniform(rng, 25, 1500)
    nearness = decibels(rng.uniform(-14, 0) + 5 * np.log10(per_second / 100))
    return _noise_with(rng, far) + _drops(rng, per_second) * np.float32(nearness)


def surf(rng: Generator) -> Samples:
    """Synthesise waves that break within a second or two, and hiss as they run out."""
    amplitudes = _colour(rng, rng.uniform(3, 7)) * np.full_like(_SECONDS, log_uniform(rng, 0.05, 0.6))
    for crest in rng.uniform(-1, CLIP_SECONDS + 1, rng.integers(1, 5)):
        since = _SECONDS - np.float32(crest)
        swell = np.exp(np.minimum(since / log_uniform(rng, 0.15, 1.2), -since / rng.uniform(0.7, 3)))
        corner = rng.uniform(-1, 2) + rng.uniform(0, 1.5) * np.tanh(since)
        amplitudes += swell * _colour(rng, rng.uniform(1, 4)) * _low_pass(corner, 1.2)
    samples = _noise_with(rng, amplitudes * np.exp(rng.uniform(0, 0.25) * _drift(rng, rng.uniform(4, 15))))
    return samples + _drops(rng, 400) * np.float32(decibels(rng.uniform(-40, -14)))


def water(rng: Generator) -> Samples:
    """Synthesise a brook or a fountain: countless bubbles that rise in pitch, and their splashing."""
    lowest = log_uniform(rng, 250, 1500)
    bubbles = []
    for hertz in lowest * np.exp(rng.uniform(0, rng.uniform(1, 2.5), 80)):
        cycles = rng.uniform(4, 14)
        age = np.linspace(0, 5, int(5 * cycles * RATE / hertz), dtype=np.float32)
        bubbles.append(np.sin(2 * np.pi * cycles * age * (1 + rng.uniform(0, 0.04) * age)) * np.exp(-age))
    per_second, samples = log_uniform(rng, 90, 700), np.zeros(CLIP_SAMPLES, np.float32)
    times = rng.uniform(-0.1, CLIP_SECONDS, int(per_second * CLIP_SECONDS))
    gains = np.exp(rng.uniform(0.3, 0.8) * rng.standard_normal(len(times), np.float32))
    for time, gain, index in zip(times, gains, rng.integers(len(bubbles), size=len(times)), strict=True):
        add_at(samples, gain * bubbles[index], time)
    return at_unit_power(at_unit_power(samples) + rain(rng) * np.float32(decibels(rng.uniform(-20, 5))))


def _harmonics(hertz: Wave, width: float) -> Wave:
    """Make `(frames, bins)` peaks at the multiples of a `(frames, 1)` pitch, `width` hertz wide."""
    ratio = _HERTZ / hertz
    return 1 / (1 + np.square(np.square((ratio - np.rint(ratio).clip(1)) * hertz / width)))


def traffic(rng: Generator) -> Samples:
    """Synthesise a rumble, and vehicles whose tyres and engines swell and fall in pitch as they pass."""
    amplitudes = _colour(rng, rng.uniform(4, 8)) * log_uniform(rng, 0.03, 0.4) * np.exp(0.2 * _drift(rng, 2))
    for nearest in rng.uniform(-1, CLIP_SECONDS + 1, rng.integers(1, 4)):
        distance = (_SECONDS - np.float32(nearest)) / log_uniform(rng, 0.35, 2.5)
        closeness = 1 / np.sqrt(1 + np.square(distance))
        tyres = _colour(rng, 2) * _low_pass(rng.uniform(-0.5, 1) + closeness, 2)
        pitch = log_uniform(rng, 35, 220) * np.exp(0.08 * _drift(rng, 0.6) - 0.05 * distance * closeness)
        engine = _harmonics(pitch, 12) * _colour(rng, rng.uniform(3, 9))
        engine = engine * _low_pass(np.zeros(1, np.float32), 2)
        amplitudes += closeness * (tyres + rng.choice([0, 0.3, 1.5]) * engine)
    return _noise_with(rng, amplitudes)


def restless(samples: Samples, rng: Generator, depth: float = 1.0) -> Samples:
    """Make each narrow band swell and fade by a few decibels of its own, and scale to unit power.

    `depth` multiplies those decibels.
    """
    spectra = _STFT.stft(samples)
    bands, steps = round(log_uniform(rng, 12, 120)), round(log_uniform(rng, 3, 20) * CLIP_SECONDS)
    levels = ndimage.zoom(rng.standard_normal((bands, steps)), (1, spectra.shape[1] / steps), order=1)
    octaves = np.log2(np.maximum(_STFT.f, 40) / 40)
    rows = np.rint(octaves / octaves[-1] * (bands - 1)).astype(np.intp)
    gains = 10 ** (depth * rng.uniform(0.5, 3.5) * levels[rows] / 20)
    return at_unit_power(_STFT.istft(spectra * gains, k1=CLIP_SAMPLES))


_CHANCES = {steady: 0.46, wind: 0.11, rain: 0.11, surf: 0.06, water: 0.05, traffic: 0.08, talkers: 0.13}


def any_background(rng: Generator, moving: bool = False) -> Samples:
    """Synthesise one background, and now and then a second with it. Its power is near one."""
    makers = [maker for maker in _CHANCES if not (moving and maker is steady)]
    chances = np.array([_CHANCES[maker] for maker in makers])
    first, second = (makers[index] for index in rng.choice(len(makers), 2, p=chances / chances.sum()))
    samples = first(rng)
    if rng.random() < 0.15:
        return samples + second(rng) * np.float32(decibels(rng.uniform(-12, 0)))
    return samples


def drizzle(rng: Generator) -> Clip:
    """Synthesise drops as short as the ticks of a clock, which come at random and so are no onsets."""
    drops = _drops(rng, log_uniform(rng, 200, 4000), (0.0004, 0.004))
    hiss = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 4.5), 0)
    return Clip(drops + hiss * np.float32(decibels(rng.uniform(-15, 6))))


def outdoors(rng: Generator) -> Clip:
    """Synthesise a moving background alone."""
    return Clip(any_background(rng, moving=True))
