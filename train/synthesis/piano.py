"""A recorded piano, played with both hands and the pedal."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
import soxr
from numpy.random import Generator
from scipy import signal

from .acoustics import log_uniform, reverberate
from .banks import LEAD, Sample, instruments, load_instrument
from .clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Samples, add_at, marks, merged
from .score import Note, chords, melody, random_pulse, sparse_notes, two_hands

_KEYS = range(21, 109)
# The strings of the top keys have no dampers.
_HIGHEST_DAMPED_KEY = 89
_SCALES = ((0, 2, 4, 5, 7, 9, 11), (0, 2, 3, 5, 7, 8, 11), (0, 2, 4, 7, 9))
_FADE = 0.3


def _song(rng: Generator) -> list[Note]:
    """Compose a tune, alone or in octaves, over softer chords or arpeggios."""
    pulse, low = log_uniform(rng, 0.12, 0.5), int(rng.integers(58, 78))
    tune = melody(rng, low, low + 16, pulse, 0.008)
    if rng.random() < 0.3:
        tune += [replace(note, pitch=note.pitch + 12) for note in tune]
    backing = chords(rng, int(rng.integers(30, 50)), low + 2, pulse, ringing=True)
    return tune + [replace(note, velocity=round(0.85 * note.velocity)) for note in backing]


def _in_key(notes: list[Note], rng: Generator) -> list[Note]:
    """Move each note down to the nearest pitch of a random scale."""
    scale, tonic = _SCALES[rng.integers(len(_SCALES))], int(rng.integers(12))
    excess = [degree - max(step for step in scale if step <= degree) for degree in range(12)]
    return [replace(note, pitch=note.pitch - excess[(note.pitch - tonic) % 12]) for note in notes]


def _pedalled(notes: list[Note], rng: Generator) -> list[Note]:
    """Hold each note until the pedal is next lifted."""
    lifts = np.cumsum(log_uniform(rng, 0.6, 3) * rng.uniform(0.7, 1.3, 4 * CLIP_SECONDS))
    return [replace(note, end=max(note.end, lifts[np.searchsorted(lifts, note.start)])) for note in notes]


def _piece(rng: Generator) -> list[Note]:
    """Compose a piece in one of several textures, mostly in a key."""
    texture = rng.choice(["dense", "song", "chords", "line", "single"], p=[0.3, 0.35, 0.1, 0.13, 0.12])
    low = int(rng.integers(30, 76))
    if texture == "single":
        return sparse_notes(rng, low, low + 24)
    if texture == "dense":
        notes = two_hands(rng, log_uniform(rng, 0.07, 0.35))
    elif texture == "song":
        notes = _song(rng)
    elif texture == "chords":
        notes = chords(rng, low, low + 26, random_pulse(rng), ringing=True)
    else:
        notes = melody(rng, low, low + 24, random_pulse(rng))
    return _in_key(notes, rng) if rng.random() < 0.7 else notes


@lru_cache(maxsize=256)
def _transposed(sample: Sample, semitones: int) -> Samples:
    """Transpose a note from just before its attack. It is faded out, as recordings end too soon."""
    sound = sample.samples[round((LEAD - 0.004) * RATE) :]
    sound = soxr.resample(sound, RATE * 2 ** (semitones / 12), RATE, "LQ") if semitones else sound
    return sound * np.minimum(np.arange(len(sound), 0, -1, dtype=np.float32) / (_FADE * RATE), 1)


def _keyboard(samples: list[Sample], keys: set[int], rng: Generator) -> dict[int, Samples]:
    """Choose a nearby recording for each key. Whole semitones keep the instrument's own tuning."""
    pitches = np.nan_to_num([sample.pitch for sample in samples], nan=-100).round()
    keyboard = {}
    for key in sorted(keys):
        index = int(np.argmin(abs(pitches - key) + rng.uniform(0, 2, len(samples))))
        keyboard[key] = _transposed(samples[index], int(np.clip(key - pitches[index], -12, 12)))
    return keyboard


def recorded_piano(banks: Path, rng: Generator) -> Clip:
    """Play anything from single notes to dense writing for both hands, on one of the banks' pianos."""
    folders = instruments(banks, "piano")
    notes, pedal = _piece(rng), rng.random() < 0.55
    notes = [note for note in notes if note.pitch in _KEYS and note.start < CLIP_SECONDS]
    notes = _pedalled(notes, rng) if pedal else notes
    samples = load_instrument(folders[rng.integers(len(folders))])
    keyboard = _keyboard(samples, {note.pitch for note in notes}, rng)
    damping = np.exp(-np.arange(RATE // 2, dtype=np.float32) / (log_uniform(rng, 0.025, 0.09) * RATE))
    looseness = log_uniform(rng, 0.002, 0.009)
    # A soft stroke is also duller, so each note is split between a plain layer and a filtered one.
    bright, dull = np.zeros((2, CLIP_SAMPLES), np.float32)
    onsets = []
    for note in notes:
        sound, held = keyboard[note.pitch], round(max(note.end - note.start, 0.05) * RATE)
        if note.pitch <= _HIGHEST_DAMPED_KEY:
            sound = sound[: held + len(damping)].copy()
            sound[held:] *= damping[: len(sound[held:])]
        gain, hardness = (note.velocity / 100) ** 2, min(note.velocity / 100, 1) ** 2
        onsets.append(note.start + rng.normal(0, looseness))
        add_at(bright, sound * np.float32(gain * hardness), onsets[-1] - 0.004)
        add_at(dull, sound * np.float32(gain * (1 - hardness)), onsets[-1] - 0.004)
    lowpass = signal.butter(1, log_uniform(rng, 700, 4000), fs=RATE, output="sos")
    sound = (bright + signal.sosfilt(lowpass, dull + 1e-12)).astype(np.float32)
    if pedal and rng.random() < 0.5:
        # With the dampers up, the other strings ring in sympathy.
        sound = (sound + 0.5 * reverberate(sound, rng)).astype(np.float32)
    return Clip(sound, merged(marks(onsets)), "piano").cut(0, CLIP_SAMPLES)
