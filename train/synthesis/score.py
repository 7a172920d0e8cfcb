"""Random music: melodies, chords, bass lines and drum patterns."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from .acoustics import log_uniform
from .clips import CLIP_SECONDS

_STEPS = [0, 1, 2, 3, 4, 5, 7, 9, 12]
_STEP_CHANCES = [0.14, 0.23, 0.27, 0.1, 0.08, 0.07, 0.06, 0.02, 0.03]
_CHORDS = [(0, 4, 7), (0, 3, 7), (0, 7, 12), (0, 4, 7, 10), (0, 3, 7, 10), (0, 7, 12, 16, 19), (0, 12)]
_KICKS, _SNARES, _CYMBALS = [35, 36], [37, 38, 39, 40], [42, 42, 42, 44, 46, 51, 53, 54, 59, 69, 70]
_HAND_DRUMS = [41, 43, 45, 47, 48, 49, 50, 54, 56, 57, 60, 61, 62, 63, 64, 65, 66, 67, 75, 76, 77, 81]


@dataclass(frozen=True)
class Note:
    """A note, with its start and end in seconds, and its MIDI pitch and velocity."""

    start: float
    end: float
    pitch: int
    velocity: int


def _velocity(value: float) -> int:
    return int(np.clip(value, 35, 127))


def melody(rng: Generator, low: int, high: int, pulse: float, jitter: float = 0.01) -> list[Note]:
    """Compose one voice on a grid of `pulse` seconds: slurs, staccato, repeats, held notes and rests."""
    slurred, rests = rng.choice([0.0, 0.5, 0.9, 1.0]), rng.uniform(0, 0.25)
    lengths = rng.dirichlet([3, 2, 0.5, 1, 0.3, 0.2])
    pitch, loudness = int(rng.integers(low, high + 1)), rng.uniform(60, 110)
    notes: list[Note] = []
    start = time = pulse * int(rng.integers(1, 4))
    while start < CLIP_SECONDS:
        time += pulse * int(rng.choice([1, 2, 3, 4, 6, 10], p=lengths))
        following = max(time + rng.normal(0, jitter), start + 0.05)
        step = int(rng.choice(_STEPS, p=_STEP_CHANCES) * rng.choice([-1, 1]))
        step = step if low <= pitch + step <= high else -step
        held = rng.random() < slurred
        end = following if held else start + (following - start) * rng.uniform(0.4, 0.95)
        if rng.random() >= rests or not notes:
            notes.append(Note(start, end, pitch, _velocity(rng.normal(loudness, 9))))
        pitch, start = pitch + step, following
    return notes


def chords(rng: Generator, low: int, high: int, pulse: float, ringing: bool) -> list[Note]:
    """Compose block chords, or with `ringing` also strums and arpeggios whose notes overlap."""
    style = rng.choice(["block", "strum", "arpeggio"], p=[0.4, 0.2, 0.4]) if ringing else "block"
    density, loudness = rng.uniform(0.3, 1), rng.uniform(55, 105)
    notes, time = [], pulse
    while time < CLIP_SECONDS:
        root = int(rng.integers(low, max(high - 12, low + 1)))
        pitches = [root + interval for interval in _CHORDS[rng.integers(len(_CHORDS))]]
        pulses = int(rng.choice([2, 4, 4, 8, 8]))
        end = time + pulses * pulse
        hits = [time + n * pulse for n in range(pulses) if n == 0 or (ringing and rng.random() < density)]
        for start, following in zip(hits, [*hits[1:], end], strict=True):
            start, velocity = start + rng.normal(0, 0.004), _velocity(rng.normal(loudness, 10))
            if style == "arpeggio":
                notes.append(Note(start, end, int(rng.choice(pitches)), velocity))
                continue
            lag = rng.uniform(0.001, 0.005) if style == "strum" else 0.0
            stop = start + (following - start) * rng.choice([0.6, 0.98, 0.98])
            notes += [Note(start + n * lag, stop, pitch, velocity) for n, pitch in enumerate(pitches)]
        time = end
    return notes


def drum_pattern(rng: Generator, pulse: float, kit: bool) -> list[Note]:
    """Compose a repeating bar with ghost notes and variations, on a drum kit or on hand percussion."""
    count = rng.integers(1 - kit, 4 - kit)
    voices = [(int(rng.choice(_HAND_DRUMS)), rng.uniform(0.1, 0.5)) for _ in range(count)]
    if kit:
        voices += [(int(rng.choice(_KICKS)), 0.3), (int(rng.choice(_SNARES)), 0.2)]
        voices += [(int(rng.choice(_CYMBALS)), rng.uniform(0.3, 1.2))]
    notes = []
    for pitch, density in voices:
        bar = rng.random(16) < density * np.tile([1.5, 0.5], 8)
        accents = rng.normal(rng.uniform(70, 115), 14, 16)
        for index in range(1, int(CLIP_SECONDS / pulse)):
            if bar[index % 16] != (rng.random() < 0.04):
                start = index * pulse + rng.normal(0, 0.003)
                notes.append(Note(start, start + 1.5, pitch, _velocity(rng.normal(accents[index % 16], 6))))
    return notes


def two_hands(rng: Generator, pulse: float) -> list[Note]:
    """Compose dense piano writing: runs, inner voices and chords of uneven weight, often under the pedal."""
    notes = chords(rng, 28, 62, pulse * int(rng.integers(1, 3)), ringing=True)
    for low in rng.integers(45, 86, rng.integers(1, 4)):
        softer = int(rng.integers(0, 35))
        voice = melody(rng, int(low), int(low) + 18, pulse * int(rng.choice([1, 1, 2])), 0.006)
        notes += [replace(note, velocity=_velocity(note.velocity - softer)) for note in voice]
    if rng.random() < 0.6:
        bar = pulse * int(rng.choice([4, 8, 16]))
        notes = [replace(note, end=max(note.end, (note.start // bar + 1) * bar)) for note in notes]
    # A key is let go before it is struck again.
    struck_again: dict[int, float] = {}
    played = []
    for note in sorted(notes, key=lambda note: -note.start):
        if (limit := struck_again.get(note.pitch, np.inf)) - note.start > 0.07:
            played.append(replace(note, end=min(note.end, limit - 0.03)))
            struck_again[note.pitch] = note.start
    return played[::-1]


def sparse_notes(rng: Generator, low: int, high: int) -> list[Note]:
    """Compose single notes of any weight, with long pauses between them."""
    notes, start = [], rng.uniform(0.1, 2)
    while start < CLIP_SECONDS:
        end = start + log_uniform(rng, 0.15, 2.5)
        notes.append(Note(start, end, int(rng.integers(low, high + 1)), int(rng.integers(60, 120))))
        start = end + log_uniform(rng, 0.1, 2)
    return notes


def random_pulse(rng: Generator) -> float:
    return log_uniform(rng, 0.085, 0.5)
