"""What sets recorded players apart from a sequencer: loose timing, and a microphone and effects for each."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import signal

from .acoustics import equalise, log_uniform, reverberate, wander
from .clips import RATE, Clip, Samples, marks, rms
from .score import Note
from .soundfont import Soundfont

# Notes that are not quite together leave their common onset less certain.
_SPREAD, _SLACK = 0.011, 0.006


def _chorus(samples: Samples, rng: Generator) -> Samples:
    """Add a copy whose delay drifts, which makes the partials beat as those of real strings do."""
    index = np.arange(len(samples))
    lag = RATE * (0.004 + 0.0012 * wander(rng, len(samples), int(rng.integers(10, 50))))
    return samples + rng.uniform(0.3, 1) * np.interp(index - lag, index, samples).astype(np.float32)


def _overdrive(samples: Samples, rng: Generator) -> Samples:
    return np.tanh(samples * (log_uniform(rng, 0.5, 5) / rms(samples)))


def compress(clip: Clip, rng: Generator) -> Clip:
    """Even out the level, as the compressor on a master does."""
    pole = np.exp(-1 / (log_uniform(rng, 0.01, 0.2) * RATE))
    power = signal.lfilter([1 - pole], [1, -pole], np.square(clip.samples / rms(clip.samples)) + 0.1) + 0.1
    return clip.with_samples(clip.samples * power ** -rng.uniform(0.1, 0.4))


class LivePlayers:
    """Renders as its soundfont does, but as people in a studio would play it."""

    def __init__(self, font: Soundfont, rng: Generator) -> None:
        self.font, self.looseness = font, log_uniform(rng, 0.003, 0.014)

    def render(
        self, notes: list[Note], program: int, rng: Generator, drums: bool = False, expressive: bool = False
    ) -> Clip:
        dynamics, played = rng.uniform(0, 16), []
        for note in notes:
            shift = float(rng.normal(0, self.looseness * (0.5 if drums else 1)))
            velocity = int(np.clip(note.velocity - abs(rng.normal(0, dynamics)), 25, 127))
            end = max(note.end, note.start + 0.05)
            played.append(Note(note.start + shift, end + shift, note.pitch, velocity))
        clip = self.font.render(played, program, rng, drums, expressive)
        chain = [(0 if drums else 0.3, _chorus), (0.1, _overdrive), (0.5, equalise), (0.25, reverberate)]
        for chance, effect in chain:
            if rng.random() < chance:
                clip = clip.with_samples(effect(clip.samples, rng))
        return replace(clip, onsets=marks(clip.onsets[:, 0], _SPREAD, _SLACK))


Players = Soundfont | LivePlayers
