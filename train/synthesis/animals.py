"""Cries of birds and beasts. They are pitched like a voice or a reed, but follow no scale."""

import numpy as np
from numpy.random import Generator

from .acoustics import log_uniform, shaped_noise, wander
from .clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Wave, add_at, decibels, marks
from .oscillators import periodic


class _Cry:
    """One kind of cry. An animal repeats it, never quite alike."""

    def __init__(self, rng: Generator, hertz: float, harsh: bool) -> None:
        self.hertz = hertz * 2 ** rng.normal(0, 0.2)
        self.seconds = log_uniform(rng, 0.04, 0.5 if hertz > 1500 else 1.1)
        # In octaves: a rise and fall, a slope, and a few random turns.
        place = np.linspace(-1, 1, 64)
        arch = -rng.uniform(0, 0.5) * np.abs(place) ** rng.uniform(2, 6) + rng.normal(-0.04, 0.12) * place
        self.contour = arch + log_uniform(rng, 0.01, 0.2) * wander(rng, 64, int(rng.integers(3, 9)))
        self.jitter = log_uniform(rng, 0.008, 0.12) if harsh else log_uniform(rng, 0.001, 0.02)
        self.breath = log_uniform(rng, 0.02, 0.8) if harsh else log_uniform(rng, 0.003, 0.1)
        self.trill = log_uniform(rng, 9, 120), rng.uniform(0.3, 1) * (rng.random() < 0.4)
        # The cycle spans two periods, so its odd partials are the subharmonics of a strained voice.
        numbers = np.arange(1, max(int(2 * 9000 / self.hertz), 3) + 1) / 2
        amplitudes = numbers ** -(rng.uniform(0.2, 1.2) if harsh else rng.uniform(2, 5))
        amplitudes[::2] *= rng.choice([0, rng.uniform(0, 0.4)]) if harsh else 0
        for _ in range(rng.integers(1, 4) if harsh else 0):
            distance = np.log2(numbers * self.hertz / log_uniform(rng, 700, 4000)) / rng.uniform(0.1, 0.5)
            amplitudes *= 1 + log_uniform(rng, 2, 20) / (1 + distance**2)
        self.amplitudes = amplitudes

    def sound(self, rng: Generator) -> Wave:
        size = int(self.seconds * rng.uniform(0.75, 1.25) * RATE)
        place, (rate, depth) = np.linspace(0, 1, size), self.trill
        trill = depth * np.sin(2 * np.pi * rate * np.arange(size) / RATE)
        octaves = np.interp(place, np.linspace(0, 1, 64), self.contour) + rng.normal(0, 0.04) + 0.08 * trill
        octaves += self.jitter * wander(rng, size, 2 + size // int(rng.integers(40, 400)))
        wave = periodic(rng, self.hertz / 2 * 2**octaves, self.amplitudes, in_phase=False)
        wave += self.breath * shaped_noise(rng, size, rng.uniform(0, 4), 6) * np.abs(wave)
        envelope = np.sin(np.pi * place ** rng.uniform(0.4, 1.2)).clip(0) ** rng.uniform(0.3, 1.2)
        return wave * envelope * (1 + trill) * np.exp(0.3 * wander(rng, size, 6))


def animal(rng: Generator) -> Clip:
    """Synthesise bouts of caws, quacks, barks, hoots or whistles from one animal."""
    harsh = rng.random() < 0.6
    hertz = log_uniform(rng, 150, 1600) if harsh else log_uniform(rng, 280, 5000)
    cries = [_Cry(rng, hertz, harsh) for _ in range(rng.choice([1, 1, 2, 3, 6]))]
    gap, pausing = log_uniform(rng, 0.03, 0.4), rng.uniform(0.05, 0.4)
    samples, onsets, time = np.zeros(CLIP_SAMPLES, np.float32), [], rng.uniform(0.05, 0.8)
    while time < CLIP_SECONDS:
        sound = cries[rng.integers(len(cries))].sound(rng)
        add_at(samples, sound * decibels(rng.normal(0, 3)), time)
        onsets.append(time + np.argmax(np.abs(sound) > 0.12 * np.abs(sound).max()) / RATE)
        pause = rng.uniform(0.3, 1.2) if rng.random() < pausing else gap * log_uniform(rng, 0.6, 1.6)
        time += len(sound) / RATE + pause
    return Clip(samples, marks(onsets, slack=0.006)).cut(0, CLIP_SAMPLES)
