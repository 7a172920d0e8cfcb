"""Plain signals with exact onsets: tones, slurs, hits, and sounds with no onset at all."""

import numpy as np
from numpy.random import Generator

from .acoustics import hum, log_uniform, shaped_noise, wander
from .clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Samples, decibels, marks
from .oscillators import TIME, Curve, hertz, oscillate, ramp, soften, wobble
from .score import Note, melody


def _timbre(rng: Generator, frequency: Curve) -> Curve:
    """Draw harmonic amplitudes, from a sine to a sawtooth, sometimes through the resonances of a body."""
    numbers = np.arange(1, rng.choice([1, 3, 5, 6, 8, 12, 20, 30]) + 1)
    amplitudes = np.tile(numbers ** -rng.uniform(0.6, 2), (len(TIME), 1))
    amplitudes[:, 1::2] *= rng.choice([1, 1, 1, 0.1])
    if rng.random() < 0.45:
        body = np.exp(rng.uniform(0.2, 0.9) * rng.standard_normal(90))
        amplitudes *= np.interp(np.log2(frequency[:, None] * numbers), np.linspace(5, 15, 90), body)
    return amplitudes


def _held_notes(rng: Generator) -> list[Note]:
    """Compose long notes with rests between them."""
    notes, start = [], rng.uniform(0.1, 1)
    while start < CLIP_SECONDS:
        end = start + rng.uniform(0.6, 4)
        notes.append(Note(start, end, int(rng.integers(40, 88)), 100))
        start = end + rng.uniform(0.15, 1.5)
    return notes


def tones(rng: Generator) -> Clip:
    """Synthesise held notes or slurs at constant loudness, with any vibrato, tremolo and release."""
    held, low = rng.random() < 0.4, int(rng.integers(40, 76))
    notes = _held_notes(rng) if held else melody(rng, low, low + 12, log_uniform(rng, 0.1, 0.5))
    attack, release = log_uniform(rng, 0.002, 0.08), log_uniform(rng, 0.002, 0.2)
    glide, decay = log_uniform(rng, 0.002, 0.06), log_uniform(rng, 1, 15) * (rng.random() < 0.2)
    pitch, level = np.full(len(TIME), float(notes[0].pitch)), np.zeros(len(TIME))
    onsets = []
    for previous, note in zip([Note(-9, -9, 0, 0), *notes], notes, strict=False):
        slur = note.start <= previous.end and not decay
        if not slur or note.pitch != previous.pitch:
            onsets.append(note.start)
        seconds = glide if slur else 0.002
        pitch += (note.pitch - pitch) * ramp(note.start - seconds / 2, seconds)
        if not slur:
            envelope = np.exp(-decay * (TIME - note.start).clip(0))
            level += (envelope - level) * ramp(note.start, min(attack, 0.006) if decay else attack)
        if not any(other.start == note.end for other in notes):
            seconds = min(release, 0.5 * (note.end - note.start))
            level *= 1 - ramp(note.end - seconds, seconds)
    unsteadiness = rng.choice([0, 0.08])
    if rng.random() < (0.6 if held else 0.35):
        pitch += rng.uniform(0.1, 1.15 if held else 0.45) * wobble(rng, 4, 8, unsteadiness)
    if rng.random() < (0.5 if held else 0.2):
        depth = rng.uniform(0.1, 0.75 if held else 0.4)
        level *= 1 + depth * wobble(rng, 3.5, 9, unsteadiness)
    frequency = hertz(pitch + rng.uniform(-0.5, 0.5) + unsteadiness * wander(rng, len(TIME), 40))
    samples = oscillate(rng, frequency, _timbre(rng, frequency) * soften(level, 0.0004)[:, None])
    return Clip(samples, marks(onsets)).cut(0, CLIP_SAMPLES)


def gated(rng: Generator) -> Clip:
    """Synthesise notes with hard starts, and exact zeros between them.

    Each begins like a recording that opens in mid-note, where there is no onset. A causal network needs many
    of them to tell the two apart.
    """
    pitch, level, onsets = np.zeros(len(TIME)), np.zeros(len(TIME)), []
    start = rng.uniform(0.1, 1)
    while start < CLIP_SECONDS:
        length, decay = log_uniform(rng, 0.1, 1), rng.choice([0, 1]) * log_uniform(rng, 1, 10)
        release = min(log_uniform(rng, 0.005, 0.1), length / 2)
        envelope = ramp(start, log_uniform(rng, 0.0005, 0.015)) - ramp(start + length - release, release)
        level += envelope * np.exp(-decay * (TIME - start).clip(0)) * decibels(-rng.uniform(0, 10))
        pitch[start - 0.05 < TIME] = rng.uniform(27, 96)
        onsets.append(start)
        start += length + log_uniform(rng, 0.15, 1.5)
    frequency = hertz(pitch)
    samples = oscillate(rng, frequency, _timbre(rng, frequency) * level[:, None])
    return Clip(samples, marks(onsets)).cut(0, CLIP_SAMPLES)


def _hit(rng: Generator) -> Samples:
    """Synthesise a click, a burst of noise or a struck tone."""
    kind = rng.choice(["click", "noise", "tone"], p=[0.15, 0.4, 0.45])
    if kind == "click":
        return np.ones(rng.choice([1, 1, 3, 20]), np.float32)
    decay = log_uniform(rng, 0.001, 0.06) if kind == "noise" else log_uniform(rng, 0.003, 0.4)
    time = np.arange(int(min(decay * rng.uniform(4, 10), 2) * RATE)) / RATE
    if kind == "noise":
        wave = shaped_noise(rng, len(time), rng.choice([0, rng.uniform(-3, 6)]), rng.choice([0, 4]))
    else:
        numbers = np.arange(1, rng.choice([1, 1, 3, 6, 10]) + 1) ** rng.choice([1, 1, 1.3])
        frequencies = log_uniform(rng, 70, 2500) * numbers
        partials = [np.sin(2 * np.pi * f * time) * frequencies[0] / f for f in frequencies if f < RATE / 2]
        wave = np.sum(partials, 0)
    return (wave * np.exp(-time / decay)).astype(np.float32)


def hits(rng: Generator) -> Clip:
    """Synthesise sharp attacks, alone, in pairs and in rolls down to 35 ms apart."""
    sounds = [_hit(rng) for _ in range(rng.choice([1, 1, 2, 8]))]
    samples = np.zeros(CLIP_SAMPLES + 3 * RATE, np.float32)
    close, dynamics = rng.choice([0, 0.3, 0.7]), rng.choice([0, 2, 5])
    onsets, time = [], rng.uniform(0.05, 0.6)
    while time < CLIP_SECONDS:
        sound, start = sounds[rng.integers(len(sounds))], round(time * RATE)
        samples[start : start + len(sound)] += sound * decibels(rng.normal(0, dynamics))
        onsets.append(time)
        time += log_uniform(rng, 0.035, 0.08) if rng.random() < close else log_uniform(rng, 0.1, 1)
    return Clip(samples, marks(onsets)).cut(0, CLIP_SAMPLES)


def over_hum(rng: Generator) -> Clip:
    """Synthesise hits or tones over a nearly pure hum.

    Where a file begins, such a hum resembles a low note.
    """
    clip = (hits if rng.random() < 0.5 else tones)(rng).cut(-int(rng.uniform(0.3, 1.5) * RATE), CLIP_SAMPLES)
    frequency, phase = rng.choice([50, 60, 100, 120]), rng.choice([0, 0.5, rng.random()])
    cycles = frequency * np.arange(CLIP_SAMPLES) / RATE + phase
    mains = sum(np.sin(2 * np.pi * n * cycles) / n**2 for n in range(1, rng.choice([2, 2, 4])))
    level = np.abs(clip.samples).max() * decibels(-rng.uniform(14, 40))
    return clip.with_samples((clip.samples + level * mains).astype(np.float32))


def over_mains(rng: Generator) -> Clip:
    """Synthesise hits or tones over a faint buzz, whose even row of harmonics is that of a low note."""
    clip = (hits if rng.random() < 0.3 else tones)(rng).cut(-int(rng.uniform(0.3, 1.8) * RATE), CLIP_SAMPLES)
    period, numbers = RATE // int(rng.choice([50, 60])), np.arange(1, rng.integers(4, 30))[:, None]
    cycles = numbers * (np.arange(period) / period + rng.random())
    cycles = cycles + rng.choice([0.2, 1]) * rng.random(numbers.shape)
    buzz = np.resize((np.sin(2 * np.pi * cycles) / numbers ** rng.uniform(0.7, 1.3)).sum(0), CLIP_SAMPLES)
    level = np.abs(clip.samples).max() * decibels(-rng.uniform(20, 46))
    return clip.with_samples((clip.samples + level * buzz).astype(np.float32))


def background(rng: Generator) -> Clip:
    """Synthesise steady noise, hum or both, with no onset."""
    noise = shaped_noise(rng, CLIP_SAMPLES, rng.choice([0, 3, 6, rng.uniform(-2, 10)]), rng.choice([0, 5]))
    if rng.random() < 0.4:
        noise = hum(rng, CLIP_SAMPLES) + noise * rng.choice([0, log_uniform(rng, 0.001, 1)])
    return Clip(noise.astype(np.float32))
