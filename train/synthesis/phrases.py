"""Phrases played from recorded notes, with slurs, damping and the unlabelled noises of playing."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from torchonset.errors import ConfigError

from .acoustics import log_uniform, loudest, shaped_noise
from .banks import LEAD, SLURS, Sample, instruments, load_instrument
from .clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Wave, add_at, decibels, marks, mix
from .events import strummed
from .instruments import pianist, solo
from .live import Players
from .score import Note, melody, random_pulse, sparse_notes
from .sounds import rub, string

# A bowed, blown or sung note has no one moment at which it begins.
_SOFT = {"spread": 0.012, "slack": 0.014}


def _any_instrument(banks: Path, family: str, rng: Generator) -> list[Sample]:
    folders = [folder for folder in instruments(banks, family) if folder.name != SLURS]
    return load_instrument(folders[rng.integers(len(folders))])


def _pitched(samples: list[Sample]) -> list[Sample]:
    if not (pitched := [sample for sample in samples if np.isfinite(sample.pitch)]):
        raise ConfigError("synthetic.banks: an instrument has no note with a pitch")
    return pitched


def _nearest(samples: list[Sample], pitch: float, rng: Generator, held: float = 0.0) -> Sample:
    """Choose one of the samples near `pitch`, and if possible one that is `held` for so long."""
    costs = [abs(each.pitch - pitch) + 4 * (each.held < held) for each in samples]
    return samples[int(np.argmin(costs + rng.uniform(0, 2.5, len(samples))))]


def _read(sample: Sample, semitones: Wave, start: float) -> Wave:
    """Play from `start` seconds into the sample, shifted by `semitones` at each moment, while it lasts."""
    position = start * RATE + np.cumsum(np.exp2(semitones / 12))
    position = position[position < len(sample.samples) - 1]
    index = position.astype(np.intp)
    return sample.samples[index] + (position - index) * (sample.samples[index + 1] - sample.samples[index])


def _from_attack(sample: Sample, semitones: float, seconds: float) -> Wave:
    """Play a sample from its attack on, for at most so many seconds."""
    return _read(sample, np.full(max(int(seconds * RATE), 8), semitones), LEAD - 0.002)


def _any_noise(noises: list[Sample], rng: Generator, semitones: float) -> Wave:
    """Play one of the noises, shifted by up to so many semitones."""
    sample = noises[rng.integers(len(noises))]
    return _from_attack(sample, rng.uniform(-semitones, semitones), rng.uniform(0.1, 0.7))


def _faded(wave: Wave, rise: float, fall: float) -> Wave:
    """Fade in over `rise` seconds, and out over `fall` seconds."""
    seconds = np.arange(len(wave)) / RATE
    return wave * np.minimum(seconds / rise, 1) * np.minimum(seconds[::-1] / fall, 1) ** 2


def _play(samples: list[Sample], notes: list[Note], rng: Generator, *, plucked: bool) -> Clip:
    """Play `notes` from recorded samples, with random slurs, vibrato and damping."""
    sound, onsets = np.zeros(CLIP_SAMPLES, np.float32), []
    tuning, slurring = rng.uniform(-0.5, 0.5), rng.choice([0, 0.15] if plucked else [0.3, 0.7, 1])
    vibrato = 0 if plucked else rng.choice([0, rng.uniform(0.05, 0.45)])
    overlap, glide = log_uniform(rng, 0.012, 0.06), log_uniform(rng, 0.003, 0.06)
    damping, ring = log_uniform(rng, 0.02, 0.25), rng.uniform(0, 1) * (plucked and rng.random() < 0.4)
    slurs = [
        last.end >= note.start and 0 < abs(note.pitch - last.pitch) <= 7 and rng.random() < slurring
        for last, note in zip([notes[0], *notes], notes, strict=False)
    ]
    for index, note in enumerate(notes):
        length, slurs_on = note.end - note.start, any(slurs[index + 1 : index + 2])
        sample = _nearest(samples, note.pitch, rng, 0 if plucked else length + 0.3 * slurs[index])
        lead = overlap / 2 if slurs[index] else LEAD
        release = overlap if slurs_on else damping
        seconds = lead + length + (0 if slurs_on else ring) + release * 0.7
        time = np.arange(int(seconds * RATE)) / RATE - lead
        shift = np.clip(note.pitch + tuning + rng.normal(0, 0.06) - sample.pitch, -12, 12)
        semitones = shift + vibrato * np.clip(time / 0.3, 0, 1) * np.sin(2 * np.pi * rng.uniform(5, 7) * time)
        if slurs[index]:
            semitones += (notes[index - 1].pitch - note.pitch) * np.clip(0.5 - time / glide, 0, 1)
            start = LEAD + (0.05 if plucked else min(rng.uniform(0.15, 0.5), 0.4 * sample.held))
        else:
            start, lead = 0.0, LEAD * 2 ** (-shift / 12)
        wave = _read(sample, semitones, start)
        wave = _faded(wave, overlap if slurs[index] else 1e-4, min(release, 0.5 * len(wave) / RATE + 1e-4))
        add_at(sound, wave * (note.velocity / 100) ** 2, note.start - lead)
        onsets.append(note.start)
    return Clip(sound, marks(onsets) if plucked else marks(onsets, **_SOFT))


def _with_noises(clip: Clip, notes: list[Note], banks: Path, rng: Generator) -> Clip:
    """Add keys, fingers, breaths and bow noises: where notes end, before they begin, and in the pauses."""
    noises, sound = _any_instrument(banks, "noises", rng), clip.samples.copy()
    moments = [note.end for note in notes] + [note.start - rng.uniform(0.05, 0.5) for note in notes]
    moments += list(rng.uniform(0, CLIP_SECONDS, 8))
    for time in rng.choice(moments, rng.integers(4, 18)).clip(0, CLIP_SECONDS - 0.1):
        noise = _any_noise(noises, rng, 4)
        around = loudest(clip.samples[max(round((time - 2) * RATE), 0) : round((time + 1.5) * RATE)])
        sounding = _faded(noise, 0.002, 0.05) * around * decibels(-rng.uniform(22, 46))
        add_at(sound, sounding / loudest(noise), time)
    return clip.with_samples(sound)


def _with_touches(clip: Clip, banks: Path, rng: Generator) -> Clip:
    """Add the pick or finger that meets the string a moment before the note, and is no onset."""
    noises, sound = _any_instrument(banks, "noises", rng), clip.samples.copy()
    lead, level = log_uniform(rng, 0.025, 0.11), rng.uniform(14, 36)
    for time in clip.onsets[rng.random(len(clip.onsets)) < 0.7, 0]:
        before = lead * rng.uniform(0.7, 1.3)
        if rng.random() < 0.5:
            touch = _from_attack(noises[rng.integers(len(noises))], rng.uniform(-4, 8), before)
        else:
            size = int(before * RATE)
            touch = shaped_noise(rng, size, rng.uniform(0, 7), 8)
            touch = touch * np.exp(-np.linspace(0, rng.uniform(1, 7), size))
        note = loudest(clip.samples[max(round(time * RATE), 0) :][: RATE // 10])
        gain = note * decibels(-level - rng.uniform(0, 6)) / loudest(touch)
        add_at(sound, _faded(touch, 0.001, 0.005) * gain, time - before)
    return clip.with_samples(sound)


def _sung_slurs(samples: list[Sample], rng: Generator) -> Clip:
    """Play recorded slurs, each of which has an onset at its start and one at its change of pitch."""
    sound, onsets, time = np.zeros(CLIP_SAMPLES, np.float32), [], rng.uniform(0.1, 0.8)
    voice = rng.uniform(-5, 9)
    while time < CLIP_SECONDS:
        sample, shift = samples[rng.integers(len(samples))], voice + rng.uniform(-1, 1)
        turn = (sample.turn or 0) * 2 ** (-shift / 12)
        wave = _from_attack(sample, shift, turn + log_uniform(rng, 0.25, 1.2))
        add_at(sound, _faded(wave, log_uniform(rng, 0.01, 0.04), rng.uniform(0.04, 0.15)), time)
        onsets += [time + 0.01, time + turn]
        time += len(wave) / RATE + log_uniform(rng, 0.02, 0.5)
    return Clip(sound, marks(onsets, **_SOFT))


def phrase(banks: Path, rng: Generator, family: str, pulse: float | None = None) -> Clip:
    """Play one instrument of a pitched family. Given a `pulse`, it keeps to that grid as in an ensemble."""
    alone, plucked = pulse is None, family == "plucked"
    tries_slurs = alone and (banks / family / SLURS).is_dir() and rng.random() < 0.4
    if tries_slurs and (slurs := [each for each in load_instrument(banks / family / SLURS) if each.turn]):
        return replace(_sung_slurs(slurs, rng).cut(0, CLIP_SAMPLES), family=family)
    samples = _pitched(_any_instrument(banks, family, rng))
    if alone and plucked and rng.random() < 0.2:

        def pluck(pitch: int, seconds: float) -> Wave:
            sample = _nearest(samples, pitch, rng)
            return _from_attack(sample, np.clip(pitch - sample.pitch, -12, 12), seconds)

        return strummed(rng, pluck)
    centre = round(samples[rng.integers(len(samples))].pitch)
    if alone and rng.random() < (0.4 if plucked else 0.15):
        notes = sparse_notes(rng, centre - 7, centre + 7)
    else:
        notes = melody(rng, centre - 7, centre + 7, pulse or random_pulse(rng), 0.02 if alone else 0.007)
    clip = _play(samples, notes, rng, plucked=plucked)
    if alone and plucked and rng.random() < 0.6:
        clip = _with_touches(clip, banks, rng)
    if alone and rng.random() < 0.7:
        clip = _with_noises(clip, notes, banks, rng)
    return replace(clip.cut(0, CLIP_SAMPLES), family=family)


def handled(banks: Path, rng: Generator) -> Clip:
    """Play one or two long plucked notes in a quiet room, with the noises of hands before and after."""
    samples, noises = _pitched(_any_instrument(banks, "plucked", rng)), _any_instrument(banks, "noises", rng)
    onsets = rng.uniform(0.6, 4.5) + rng.uniform(0.8, 2.5) * np.arange(rng.choice([1, 1, 2]))
    sound = np.zeros(CLIP_SAMPLES, np.float32)
    for time in onsets:
        seconds = rng.uniform(0.8, 3)
        if rng.random() < 0.7:
            note = _from_attack(samples[rng.integers(len(samples))], rng.uniform(-3, 3), seconds)
        else:
            note = string(rng, log_uniform(rng, 80, 700), seconds, rng.uniform(0.2, 1.2), rng.uniform(0.5, 4))
        add_at(sound, _faded(note, 1e-4, rng.uniform(0.05, 0.7)) / loudest(note), time)
    level = rng.uniform(27, 50)
    for time in rng.uniform(0.1, CLIP_SECONDS, rng.integers(3, 12)):
        noise = rub(rng)
        if rng.random() < 0.5:
            noise = _faded(_any_noise(noises, rng, 5), 0.002, 0.05)
        add_at(sound, noise / loudest(noise) * decibels(-level - rng.uniform(0, 8)), time)
    sound += shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 7)) * decibels(-level - rng.uniform(12, 45))
    clip = Clip(sound, marks(onsets), "plucked")
    return _with_touches(clip, banks, rng) if rng.random() < 0.4 else clip


def percussion(banks: Path, rng: Generator) -> Clip:
    """Play a few recorded hits in a loose rhythm, soft ones among them."""
    samples = _any_instrument(banks, "drums", rng)
    kit = [
        _faded(_from_attack(samples[index], rng.uniform(-9, 5), 0.8), 1e-4, 0.05)
        for index in rng.integers(len(samples), size=rng.integers(1, 7))
    ]
    pulse, dynamics = log_uniform(rng, 0.08, 0.9), rng.uniform(0, 12)
    sound, onsets, time = np.zeros(CLIP_SAMPLES, np.float32), [], rng.uniform(0.1, 1.5)
    while time < CLIP_SECONDS:
        add_at(sound, kit[rng.integers(len(kit))] * decibels(-min(abs(rng.normal(0, dynamics)), 22)), time)
        onsets.append(time)
        time += pulse * rng.choice([1, 1, 2, 3]) * rng.uniform(0.9, 1.1)
    return Clip(sound, marks(onsets, slack=0.003), "drums").cut(0, CLIP_SAMPLES)


def chamber(banks: Path, players: Players, rng: Generator) -> Clip:
    """Play two or three melodic parts, recorded or from a soundfont, and mostly a piano."""
    pulse = log_uniform(rng, 0.1, 0.4)
    parts = []
    for family in rng.choice(["bowed", "bowed", "wind"], rng.integers(2, 4)):
        grid = pulse * int(rng.choice([1, 2, 2]))
        recorded = rng.random() < 0.6
        parts.append(phrase(banks, rng, family, grid) if recorded else solo(players, rng, family, grid))
    if rng.random() < 0.6:
        parts[0] = pianist(players, rng, pulse)
    return mix(parts, list(rng.normal(0, 3, len(parts))))
