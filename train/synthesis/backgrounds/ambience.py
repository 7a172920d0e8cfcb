"""Backgrounds as a microphone finds them: restless, with far sounds that are too faint to count as onsets.

Without them, a network that learns to find calls in loud noise takes every speck in a pause for one.
"""

import io

import numpy as np
import soundfile
from numpy.random import Generator
from scipy import signal

from .. import signals, sounds, voice
from ..acoustics import at_unit_power, log_uniform, loudest, reverberate, shaped_noise, wander
from ..clips import CLIP_SAMPLES, CLIP_SECONDS, RATE, Clip, Samples, add_at, decibels
from .crowd import talkers
from .noises import any_background, restless


def _buffeting(rng: Generator) -> Samples:
    """Synthesise spells of wind or handling on the microphone: a low, uneven rumble."""
    low = signal.butter(int(rng.integers(2, 5)), log_uniform(rng, 35, 160), fs=RATE, output="sos")
    spells = wander(rng, CLIP_SAMPLES, int(rng.integers(6, 20))).clip(0.02)
    gusts = np.exp(rng.uniform(0.4, 1) * wander(rng, CLIP_SAMPLES, int(rng.integers(50, 160))))
    return at_unit_power(signal.sosfilt(low, rng.standard_normal(CLIP_SAMPLES) * spells * gusts))


def _breaths(rng: Generator) -> Samples:
    """Synthesise breathing and the rubbing of clothes, which swell with no attack."""
    samples = np.zeros(CLIP_SAMPLES, np.float32)
    for time in rng.uniform(0, CLIP_SECONDS - 0.5, rng.integers(2, 8)):
        size = int(log_uniform(rng, 0.25, 1.2) * RATE)
        shape = np.hanning(size) * np.exp(0.4 * wander(rng, size, int(rng.integers(3, 14))))
        add_at(samples, shaped_noise(rng, size, rng.uniform(-1, 5), rng.uniform(4, 10)) * shape, time)
    return at_unit_power(samples)


def _far_sounds(rng: Generator) -> Samples:
    """Synthesise chirps, ticks and knocks, of which the loudest have unit power."""
    makers = [sounds.syllable, sounds.call, sounds.strike, sounds.burst, sounds.thump]
    chances, samples = rng.dirichlet([1.5, 0.7, 0.7, 1, 0.3]), np.zeros(CLIP_SAMPLES, np.float32)
    for time in rng.uniform(0, CLIP_SECONDS, round(log_uniform(rng, 8, 70))):
        sound = makers[rng.choice(len(makers), p=chances)](rng)
        add_at(samples, sound / loudest(sound) * decibels(-rng.uniform(0, 14)), time)
    return reverberate(samples, rng) if rng.random() < 0.3 else samples


def _room_tone(rng: Generator) -> Samples:
    """Synthesise a rumble, with a little hiss."""
    hiss = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 5), 2) * np.float32(decibels(rng.uniform(-40, -15)))
    edges = [log_uniform(rng, 20, 200), log_uniform(rng, 250, 1200)]
    band = signal.butter(2, edges, "bandpass", fs=RATE, output="sos")
    return at_unit_power(signal.sosfilt(band, shaped_noise(rng, CLIP_SAMPLES, rng.uniform(0, 6), 4))) + hiss


def _background(rng: Generator, voices: float, far: float, far_levels: tuple[float, float]) -> Samples:
    """Synthesise the sound of a place, with voices and far sounds by the chances `voices` and `far`.

    `far_levels` bounds the level of the far sounds against the rest, in dB.
    """
    samples = any_background(rng) if rng.random() < 0.4 else _room_tone(rng)
    if rng.random() < voices:
        samples = talkers(rng) + samples * np.float32(decibels(rng.uniform(-25, 0)))
    samples = restless(samples, rng) if rng.random() < 0.5 else samples
    extras = (far, _far_sounds, far_levels), (0.25, _buffeting, (-5, 20)), (0.3, _breaths, (-18, 5))
    for chance, maker, levels in extras:
        if rng.random() < chance:
            samples = samples + maker(rng) * np.float32(decibels(rng.uniform(*levels)))
    return samples.astype(np.float32)


def ambience(rng: Generator) -> Clip:
    """Synthesise the sound of a room or a street while nothing happens."""
    return Clip(_background(rng, voices=0.4, far=0.55, far_levels=(-26, -14)))


def crowd(rng: Generator) -> Clip:
    """Synthesise voices alone.

    They are the background that is most like notes, so they need a share of their own.
    """
    voices = talkers(rng)
    # Real formants move from band to band, far more than the modelled ones do.
    return Clip(restless(voices, rng, depth=2.5) if rng.random() < 0.5 else voices)


def whispering(rng: Generator) -> Clip:
    """Synthesise a crowd that whispers, or is too far away for its pitches to be heard."""
    return Clip(talkers(rng, whispering=True))


def edited_pause(rng: Generator) -> Clip:
    """Make a pause in an edited recording, in which one steady noise gives way to a louder or softer one."""
    samples = shaped_noise(rng, CLIP_SAMPLES, rng.uniform(-1, 4), rng.choice([0, 3]))
    seconds = np.arange(CLIP_SAMPLES) / RATE
    for start in rng.uniform(0, CLIP_SECONDS, rng.integers(1, 4)):
        inside = np.minimum(seconds - start, start + rng.uniform(0.4, 4) - seconds)
        tone = _room_tone(rng) if rng.random() < 0.5 else any_background(rng)
        fade = (inside / log_uniform(rng, 0.002, 0.4)).clip(0, 1)
        samples = samples + tone * fade * decibels(rng.uniform(0, 35))
    return Clip(at_unit_power(_barely_coded(samples, rng) if rng.random() < 0.6 else samples))


def _barely_coded(samples: Samples, rng: Generator) -> Samples:
    """Encode noise as Vorbis, so faintly that the codec drops some of its bands, which then flicker."""
    file, floor = io.BytesIO(), np.percentile(np.abs(samples), 30)
    faint = samples * (decibels(-rng.uniform(92, 112)) / floor)
    soundfile.write(file, faint, RATE, format="OGG", compression_level=rng.uniform(0.3, 0.9))
    file.seek(0)
    return soundfile.read(file, dtype="float32")[0] * 1e4 + 1e-5 * shaped_noise(rng, len(samples), 0)


def pauses(rng: Generator) -> Clip:
    """Synthesise a short phrase and a long pause, whose sounds are too faint beside the phrase to count."""
    phrase = (voice.sing if rng.random() < 0.6 else signals.tones)(rng)
    # The phrase begins just before an onset and fades out, so that neither of its ends is an onset.
    first = max(round((phrase.onsets[0, 0] - 0.15) * RATE), 0) if len(phrase.onsets) else 0
    size = int(rng.uniform(1, 2) * RATE)
    phrase = phrase.cut(first, size)
    phrase = phrase.with_samples(phrase.samples * np.minimum(np.arange(size, 0, -1) / (0.08 * RATE), 1))
    phrase = phrase.cut(-int(rng.choice([0, 0, rng.uniform(0, 6)]) * RATE), CLIP_SAMPLES)
    background = _background(rng, voices=0.15, far=0.9, far_levels=(-18, 3))
    level = loudest(phrase.samples) * decibels(-rng.uniform(17, 42)) / loudest(background)
    return phrase.with_samples(phrase.samples + level * background)
