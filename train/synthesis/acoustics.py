"""Levels, random curves, noise, microphones and rooms, which synthesis and augmentation build on."""

import math

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft, signal

from .clips import RATE, Samples, Wave, decibels, rms

_BLOCK = RATE // 100


def at_unit_power(samples: Wave) -> Samples:
    return (samples / rms(samples)).astype(np.float32)


def loudest(samples: Wave) -> float:
    """Measure the RMS of the loudest 10 ms."""
    blocks = np.pad(samples, (0, _BLOCK - len(samples) % _BLOCK)).reshape(-1, _BLOCK)
    return math.sqrt(float(np.square(blocks).mean(1).max())) + 1e-9


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform between those of `low` and `high`."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def wander(rng: Generator, size: int, knots: int) -> NDArray[np.float64]:
    """Draw a random curve of `size` points through `knots` standard normal values."""
    return np.interp(np.linspace(0, knots - 1, size), np.arange(knots), rng.standard_normal(knots))


def shaped_noise(rng: Generator, size: int, slope: float, ripple: float = 4.0) -> Samples:
    """Synthesise noise of unit power that falls by `slope` dB an octave, with random bumps of `ripple` dB."""
    length = fft.next_fast_len(max(size, 64), real=True)
    octaves = np.log2(np.maximum(fft.rfftfreq(length, 1 / RATE), 30, dtype=np.float32) / 30)
    levels = ripple * rng.standard_normal(11) - slope * np.arange(11)
    gain = np.interp(octaves, np.arange(11), 10 ** (levels / 20))
    noise = fft.irfft(fft.rfft(rng.standard_normal(length, np.float32)) * gain.astype(np.float32), length)
    return noise[:size] / np.float32(rms(noise))


def hum(rng: Generator, size: int) -> Samples:
    """Synthesise mains hum of unit power."""
    period = RATE // int(rng.choice([50, 60]))
    harmonics = np.arange(1, rng.integers(2, 30))[:, None]
    phases = 2 * np.pi * (harmonics * np.arange(period) / period + rng.random(harmonics.shape))
    cycle = (rng.random(harmonics.shape) * np.sin(phases) / harmonics ** rng.uniform(0.5, 2)).sum(0)
    return np.resize(cycle / rms(cycle), size).astype(np.float32)


def equalise(samples: Samples, rng: Generator) -> Samples:
    """Add bumps, dips and a tilt, as microphones and rooms have them."""
    frequencies = np.concatenate([[0], np.geomspace(100, RATE / 2, 9)])
    levels = rng.normal(0, rng.uniform(1, 6), 10) + rng.normal(0, 7) * np.linspace(-1, 1, 10)
    frequencies[-1] = RATE / 2
    taps = signal.firwin2(511, frequencies, 10 ** (levels / 20), fs=RATE)
    return signal.oaconvolve(samples, taps.astype(np.float32), "same")


def room_response(rng: Generator, decay: float, level: float) -> Samples:
    """Make a response whose tail lies `level` dB over the direct sound, and dies in `decay` seconds."""
    time = np.arange(int(decay * RATE), dtype=np.float32) / RATE
    tail: Wave = shaped_noise(rng, len(time), 4) * 10 ** (-3 * time / decay)
    highs = rng.uniform(0.2, 1) * shaped_noise(rng, len(time), 0)
    tail += highs * 10 ** (-3 * rng.uniform(1, 3) * time / decay)
    tail *= np.clip((time - rng.uniform(0.002, 0.015)) / 0.015, 0, 1)
    tail *= decibels(level) / np.linalg.norm(tail)
    tail[0] = 1
    return tail


def reverberate(samples: Samples, rng: Generator) -> Samples:
    """Put the samples into a random room, from a booth to a church."""
    response = room_response(rng, log_uniform(rng, 0.15, 3.5), rng.uniform(-18, 4))
    return signal.fftconvolve(samples, response)[: len(samples)]
