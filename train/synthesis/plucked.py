"""Lutes and guitars that no soundfont has: random strings and bodies, sometimes through an amplifier."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.random import Generator
from scipy import signal

from ..data.augment import shaped_noise
from ..data.clips import CLIP_SAMPLES, RATE, Clip, Samples, add_at, log_uniform, marks, merged, rms
from .score import Note, chords, melody, random_pulse, sparse_notes

# Partials end below 7 kHz, so strings are computed at a third of the sample rate.
_STEP, _HIGHEST = 3, 6800


@dataclass(frozen=True)
class _Strings:
    """What the notes of one instrument share.

    Attributes:
        place: Where a string is plucked, as a share of its length.
        slope: Partial `n` starts at `n ** -slope`.
        decay: The time constant of the lowest partials, in seconds. Those at `dull` hertz have half of it.
        stretch: The share by which a pluck raises the pitch at first.
        detuning: Between the two strings of a course, as a share of their pitch; 0 for single strings.
        bends: The chance that the left hand slides or shakes a note.
    """

    place: float
    slope: float
    decay: float
    dull: float
    stretch: float
    detuning: float
    bends: float


def _pluck(rng: Generator, strings: _Strings, note: Note) -> Samples:
    time = np.arange(int((note.end - note.start + 0.06) * RATE / _STEP)) * _STEP / RATE
    hertz, force = 440 * 2 ** ((note.pitch - 69 + rng.normal(0, 0.05)) / 12), (note.velocity / 100) ** 2
    pitch = 1 + strings.stretch * force * np.exp(-time / 0.12)
    if rng.random() < strings.bends:
        shake = log_uniform(rng, 0.003, 0.025) * np.sin(2 * np.pi * rng.uniform(4, 8) * time)
        slide = rng.choice([0, 0, -0.06, 0.06, 0.12])
        pitch += (shake + slide) * ((time - rng.uniform(0.05, 0.3)) / rng.uniform(0.03, 0.15)).clip(0, 1)
    numbers = np.arange(1, min(int(_HIGHEST / hertz / pitch.max()), 60) + 1)[:, None]
    comb = 0.08 + np.abs(np.sin(np.pi * numbers * strings.place * rng.uniform(0.85, 1.15)))
    losses = (1 + (numbers * hertz / strings.dull) ** 1.5) * np.exp(0.25 * rng.standard_normal(numbers.shape))
    gains, rates, partials, seconds, phase = (
        torch.from_numpy(each).float()
        for each in (
            comb * numbers ** (0.3 * force - strings.slope),
            -losses / strings.decay,
            numbers,
            time,
            2 * np.pi * np.cumsum(hertz * pitch) * _STEP / RATE,
        )
    )
    waves = (partials * phase).sin_()
    if strings.detuning:
        waves += 0.7 * (partials * (1 + strings.detuning * rng.uniform(0.3, 1)) * phase).sin_()
    wave = (gains * waves * (rates * seconds).clamp_(min=-30).exp_()).sum(0).numpy()
    return signal.resample_poly(force * wave * ((time[-1] - time) / 0.06).clip(0, 1), _STEP, 1)


def _resonating(samples: Samples, rng: Generator, seconds: float) -> Samples:
    """Through a body or a cabinet whose many resonances ring for `seconds`."""
    size = int(seconds * RATE)
    response = shaped_noise(rng, size, rng.uniform(0, 4), 5) * np.exp(-np.linspace(0, 6, size))
    response *= rng.uniform(0.3, 2) / np.linalg.norm(response)
    response[0] += 1
    return signal.fftconvolve(samples, response)[:CLIP_SAMPLES]


def _amplified(samples: Samples, rng: Generator) -> Samples:
    """Clean or overdriven, from a loudspeaker with few highs."""
    driven = np.tanh(samples * log_uniform(rng, 0.1, 30) / rms(samples) + rng.uniform(0, 0.3))
    band = signal.butter(2, [70, log_uniform(rng, 2000, 6000)], "bandpass", fs=RATE, output="sos")
    return _resonating(signal.sosfilt(band, driven - driven[0] + 1e-12), rng, 0.006)


def picked(rng: Generator) -> Clip:
    """A melody, chords or single notes. Unlike on a piano, partials are harmonic and the pitch can bend."""
    electric, low, style = rng.random() < 0.35, int(rng.integers(33, 60)), rng.random()
    strings = _Strings(
        place=log_uniform(rng, 0.04, 0.3),
        slope=rng.uniform(0.5, 2),
        decay=log_uniform(rng, *(0.6, 3) if electric else (0.15, 1.5)),
        dull=log_uniform(rng, 500, 5000),
        stretch=log_uniform(rng, 0.001, 0.015),
        detuning=0 if electric or rng.random() < 0.5 else log_uniform(rng, 0.001, 0.006),
        bends=rng.choice([0, 0.2, 0.6]),
    )
    if style < 0.5:
        ring = rng.choice([0, 0, 0.4])
        notes = [replace(n, end=n.end + ring) for n in melody(rng, low, low + 19, random_pulse(rng), 0.02)]
    elif style < 0.7:
        notes = chords(rng, max(low, 40), low + 24, log_uniform(rng, 0.2, 0.6), ringing=True)
    else:
        notes = sparse_notes(rng, low, low + 19)
    samples, size = np.zeros(CLIP_SAMPLES, np.float32), int(log_uniform(rng, 0.003, 0.03) * RATE)
    click = log_uniform(rng, 0.03, 1) * np.exp(-np.linspace(0, 5, size))
    for note in notes:
        sound = _pluck(rng, strings, note)
        sound[:size] += click * shaped_noise(rng, size, 1) * np.abs(sound).max() / 3
        add_at(samples, sound, note.start)
    onsets = merged(marks([note.start for note in notes]))
    samples = (
        _amplified(samples, rng) if electric else _resonating(samples, rng, log_uniform(rng, 0.01, 0.15))
    )
    return Clip(samples, onsets, "plucked").cut(0, CLIP_SAMPLES)
