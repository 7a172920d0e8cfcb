"""A source-filter singer: syllables, slurs, scoops, glides, vibrato and breaths."""

import numpy as np
from numpy.random import Generator

from .acoustics import log_uniform, shaped_noise, wander
from .clips import CLIP_SAMPLES, Clip, marks, rms
from .oscillators import TIME, Curve, at_audio_rate, hertz, oscillate, ramp, soften, wobble
from .score import Note, melody

# Rough formant frequencies of /a e i o u/, and of the nasals and liquids between them.
_VOWELS = np.array(
    [[750, 1200, 2600], [480, 1850, 2550], [300, 2250, 2950], [480, 850, 2600], [330, 780, 2400]]
)
_SONORANTS = np.array([[260, 1100, 2300], [330, 1400, 2700]])
_SPREAD, _SLACK = 0.013, 0.012
# Listeners mark a sung note where the vowel has risen, not where it first stirs.
_RISE = 0.012


def pitch_curve(rng: Generator, notes: list[Note]) -> Curve:
    """Give the MIDI pitch of these notes over time, with scoops, glides and vibrato."""
    pitch = np.full(len(TIME), float(notes[0].pitch))
    glide, scoop = log_uniform(rng, 0.02, 0.12), rng.uniform(0, 1.5)
    depth = np.zeros(len(TIME))
    for previous, note in zip([notes[0], *notes], notes, strict=False):
        seconds = glide * rng.uniform(0.6, 1.4)
        target = note.pitch + rng.normal(0, 0.12)
        pitch += (target - pitch) * ramp(note.start - 0.4 * seconds, seconds)
        if note is previous or note.start > previous.end:
            pitch -= scoop * rng.random() * ramp(note.start - 0.06, 0.04) * (1 - ramp(note.start, 0.12))
        depth = np.where(note.start <= TIME, ramp(note.start, rng.uniform(0.05, 0.5)), depth)
    depth = rng.choice([0.1, 0.4, 1.0]) * rng.uniform(0.3, 1.1) * soften(depth, 0.03)
    vibrato = depth * wobble(rng, 4.5, 7, 0.07)
    unsteady = 0.12 * wander(rng, len(TIME), 30) + rng.uniform(0, 0.08) * wander(rng, len(TIME), 500)
    return soften(pitch, 0.008) + vibrato + unsteady + rng.uniform(-0.5, 0.5)


def _articulate(rng: Generator, notes: list[Note]) -> tuple[Curve, Curve, Curve, Curve]:
    """Give the level of the voice, its formants, and the levels of hiss and of breath."""
    level, hiss, breath = np.zeros((3, len(TIME)))
    formants = np.tile(_VOWELS[0].astype(float), (len(TIME), 1))
    syllabic, vowel = rng.choice([0.15, 0.7, 1.0]), _VOWELS[rng.integers(5)]
    for previous, note in zip([Note(-9, -9, 0, 0), *notes], notes, strict=False):
        joined = note.start <= previous.end
        loudness = (note.velocity / 100) ** 1.5
        if joined and note.pitch != previous.pitch and rng.random() > syllabic:
            level += (loudness - level) * ramp(note.start - 0.03, 0.08)
        else:
            lead = min(rng.uniform(0.03, 0.13), 0.45 * (note.start - previous.start))
            consonant = (note.start - lead <= TIME) & (note.start > TIME)
            kind = rng.choice(["sonorant", "fricative", "stop", "none"], p=[0.35, 0.2, 0.2, 0.25])
            residue = loudness * rng.uniform(0.15, 0.6) if kind == "sonorant" else 0.0
            residue = loudness * rng.uniform(0.05, 0.4) if kind == "none" and joined else residue
            level += (residue - level) * ramp(note.start - lead, 0.6 * lead)
            if kind == "sonorant":
                formants[consonant] = _SONORANTS[rng.integers(2)]
            elif kind != "none":
                hisses = consonant & (kind == "fricative" or note.start - 0.015 < TIME)
                hiss[hisses] = log_uniform(rng, 0.03, 0.4)
            level += (loudness - level) * ramp(note.start - 0.004, log_uniform(rng, 0.012, 0.09))
            vowel = _VOWELS[rng.integers(5)] if rng.random() < syllabic else vowel
            formants[note.start <= TIME] = vowel * rng.uniform(0.92, 1.08, 3)
        if note.start - previous.end > 0.5 and rng.random() < 0.6:
            breath[(note.start - 0.42 < TIME) & (note.start - 0.17 > TIME)] = log_uniform(rng, 0.01, 0.1)
        if not any(other.start == note.end for other in notes):
            release = min(rng.uniform(0.03, 0.2), 0.5 * (note.end - note.start))
            level *= 1 - ramp(note.end - release, release)
    level *= np.exp(0.2 * wander(rng, len(TIME), 30)) * (1 + rng.uniform(0, 0.25) * wobble(rng, 4, 7, 0.1))
    formants = soften(formants, rng.uniform(0.006, 0.02))
    return soften(level, 0.003), formants, soften(hiss, 0.007), soften(breath, 0.05)


def sing(rng: Generator, pulse: float | None = None) -> Clip:
    """Synthesise a random singer. Each onset is where the vowel, or the new pitch of a slur, begins."""
    low = int(rng.integers(42, 65))
    notes = melody(rng, low, low + 15, pulse or log_uniform(rng, 0.16, 0.6), 0.008 if pulse else 0.02)
    frequency = hertz(pitch_curve(rng, notes))
    level, formants, hiss, breath = _articulate(rng, notes)
    upper = np.tile([3500.0, 4500.0, 5600.0], (len(TIME), 1))
    centres = np.hstack([formants, upper]) * (rng.uniform(0.9, 1.08) + 0.008 * (low - 45))
    numbers = np.arange(1, min(int(7500 / frequency.mean()), 48) + 1)
    partials = frequency[:, None] * numbers
    amplitudes = level[:, None] * numbers ** -(rng.uniform(0.9, 1.8) + 0.5 * (1 - level.clip(0, 1))[:, None])
    for centre in centres.T[:, :, None]:
        bandwidth = rng.uniform(60, 130) + 0.04 * centre
        amplitudes *= centre**2 / np.sqrt((centre**2 - partials**2) ** 2 + (bandwidth * partials) ** 2)
    amplitudes *= (level / (np.linalg.norm(amplitudes, axis=1) + 1e-12))[:, None]
    samples = oscillate(rng, frequency, amplitudes)
    airy = at_audio_rate(breath + log_uniform(rng, 0.002, 0.05) * level)
    samples += airy * shaped_noise(rng, CLIP_SAMPLES, 2.5)
    samples += at_audio_rate(hiss) * shaped_noise(rng, CLIP_SAMPLES, -2) * 0.5
    onsets = marks([note.start + _RISE for note in notes], _SPREAD, _SLACK)
    return Clip(samples / np.float32(rms(samples)), onsets, "voice").cut(0, CLIP_SAMPLES)
