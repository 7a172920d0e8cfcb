"""Blown and bowed instruments that no soundfont has: random bodies, played as freely as a voice."""

import numpy as np
from numpy.random import Generator

from .acoustics import log_uniform, shaped_noise, wander
from .clips import CLIP_SAMPLES, Clip, marks, rms
from .oscillators import TIME, Curve, at_audio_rate, hertz, oscillate, ramp, soften, wobble
from .score import Note, melody
from .voice import pitch_curve

_SPREAD, _SLACK = 0.012, 0.012


def _playing(rng: Generator, low: int, high: int, glides: float) -> tuple[list[Note], Curve, Curve]:
    """Compose notes, and give their frequency and level. `glides` is the chance of sliding pitch."""
    lowest = int(rng.integers(low, high))
    notes = melody(rng, lowest, lowest + 14, log_uniform(rng, 0.1, 0.6), 0.02)
    pitch, level = pitch_curve(rng, notes), np.zeros(len(TIME))
    if rng.random() > glides:
        keyed = np.array([note.pitch for note in notes], float)
        keyed = keyed[(np.searchsorted([note.start for note in notes], TIME) - 1).clip(0)]
        pitch = soften(keyed + rng.uniform(0, 0.8) * (pitch - keyed).clip(-0.4, 0.4), 0.003)
    attack, separated = log_uniform(rng, 0.02, 0.2), rng.random()
    for note, following in zip(notes, [*notes[1:], None], strict=True):
        level += ((note.velocity / 100) ** 1.5 - level) * ramp(note.start, attack)
        if following is None or following.start > note.end:
            level *= 1 - ramp(note.end - 0.03, rng.uniform(0.04, 0.2))
        elif rng.random() < separated:
            level *= 1 - rng.uniform(0.3, 0.9) * ramp(note.end - 0.04, 0.04)
    level *= np.exp(0.2 * wander(rng, len(TIME), 25)) * (1 + rng.uniform(0, 0.2) * wobble(rng, 4, 7, 0.1))
    return notes, hertz(pitch), soften(level, 0.004)


def _flutter(rng: Generator, shape: tuple[int, ...], seconds: float) -> Curve:
    """Draw a random curve of unit power that changes within about so many seconds."""
    noise = soften(rng.standard_normal(shape), seconds)
    return noise / rms(noise)


def _sounded(
    rng: Generator, notes: list[Note], frequency: Curve, amplitudes: Curve, noise: Curve, family: str
) -> Clip:
    """Turn the control curves of a tone and of its noise into a labelled clip."""
    tone = oscillate(rng, frequency, amplitudes)
    hiss = at_audio_rate(noise) * shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 4), 6)
    onsets = marks([note.start + 0.01 for note in notes], _SPREAD, _SLACK)
    return Clip(tone / np.float32(rms(tone)) + hiss, onsets, family).cut(0, CLIP_SAMPLES)


def blown(rng: Generator) -> Clip:
    """Synthesise a flute or a reed.

    Its partials keep their balance from note to note, and brighten when it is loud.
    """
    flute = rng.random() < 0.6
    notes, frequency, level = _playing(rng, 55 if flute else 46, 76 if flute else 68, 0.45)
    numbers = np.arange(1, min(int(6500 / frequency.mean()), 12 if flute else 30) + 1)
    slope = rng.uniform(1.2, 3) if flute else rng.uniform(0.3, 1.5)
    profile = np.exp(0.6 * rng.standard_normal(len(numbers))) * (numbers % 2 + rng.choice([0.1, 9, 9]))
    loudness = level[:, None] / level.max()
    amplitudes = loudness * profile * numbers ** -(slope + 0.9 * (1 - loudness))
    breath = log_uniform(rng, 0.02, 0.4) if flute else log_uniform(rng, 0.003, 0.05)
    # The tube rings in the breath too, which widens each partial.
    amplitudes *= 1 + min(breath, 0.2) * numbers**0.5 * _flutter(rng, amplitudes.shape, 0.005)
    return _sounded(rng, notes, frequency, amplitudes, breath * (level / level.max()) ** 0.6, "wind")


def rubbed(rng: Generator) -> Clip:
    """Synthesise a bowed string.

    Its partials swell and fade as they cross the many narrow resonances of the body.
    """
    notes, frequency, level = _playing(rng, 40, 76, 0.65)
    numbers = np.arange(1, min(int(6500 / frequency.mean()), 36) + 1)
    octaves = np.linspace(5, 15, 1000)
    body = rng.uniform(0.4, 0.9) * wander(rng, 1000, int(rng.integers(80, 300))) + 0.6 * wander(rng, 1000, 14)
    body -= 2 * (np.log2(frequency.min()) + rng.uniform(-0.5, 1.2) - octaves).clip(0)
    response = np.exp(np.interp(np.log2(frequency[:, None] * numbers), octaves, body))
    amplitudes = level[:, None] * response * numbers ** -rng.uniform(0.6, 1.4)
    amplitudes *= 1 + rng.uniform(0, 0.1) * numbers**0.4 * _flutter(rng, amplitudes.shape, 0.008)
    scrape = log_uniform(rng, 0.01, 0.15) * (level / level.max() + 8 * np.gradient(level).clip(0))
    return _sounded(rng, notes, frequency, amplitudes, scrape, "bowed")
