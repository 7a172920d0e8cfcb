"""Test signals at 44.1 kHz, written apart from the synthesis that the models are trained on."""

import numpy as np
from scipy import signal

from torchonset.core.phrase import synthesise_phrase

RATE = 44100


def seconds(duration):
    return np.arange(round(duration * RATE)) / RATE


def harmonic(hertz, harmonics=8):
    """A tone that follows a frequency for each sample, with unbroken phase."""
    phase = 2 * np.pi * np.cumsum(hertz) / RATE
    return 0.25 * sum(np.sin(n * phase) / n for n in range(1, harmonics + 1))


def faded(samples, attack=0.01, release=0.1):
    time = np.arange(len(samples)) / RATE
    return samples * np.minimum(time / attack, 1) * np.minimum(time[::-1] / release, 1)


def held_note(hertz=330.0, duration=3.0, vibrato=0.0, tremolo=0.0):
    """`vibrato` is in semitones each way, `tremolo` a share of the level; both at 6 Hz."""
    wave = np.sin(2 * np.pi * 6 * seconds(duration))
    return faded(harmonic(hertz * 2 ** (vibrato * wave / 12)) * (1 + tremolo * wave))


def placed(sound, times, duration):
    samples = np.zeros(round(duration * RATE) + len(sound))
    for time in times:
        samples[round(time * RATE) :][: len(sound)] += sound
    return samples[: round(duration * RATE)].astype(np.float32)


def in_a_hall(samples, decay=3.0):
    tail = np.random.default_rng(1).standard_normal(round(decay * RATE)) * 10 ** (-3 * seconds(decay) / decay)
    tail *= 0.7 / np.linalg.norm(tail)
    tail[0] = 1
    return signal.fftconvolve(samples, tail)[: len(samples)].astype(np.float32)


def drum_beat(duration):
    time = seconds(0.3)
    noise = np.random.default_rng(0).standard_normal(len(time))
    kick = 0.6 * np.sin(2 * np.pi * np.cumsum(50 + 110 * np.exp(-time / 0.02)) / RATE) * np.exp(-time / 0.06)
    snare = (0.2 * noise + 0.3 * np.sin(2 * np.pi * 190 * time)) * np.exp(-time / 0.045)
    hat = 0.05 * np.diff(noise, prepend=0) * np.exp(-time / 0.02)
    parts = (kick, 0.1, 0.8), (snare, 0.5, 0.8), (hat, 0.1, 0.2)
    return 0.7 * sum(
        placed(sound, np.arange(first, duration, step), duration) for sound, first, step in parts
    )


CLICKS = {
    "impulse": np.array([0.9]),
    "burst": 0.3 * np.random.default_rng(0).standard_normal(1323) * np.exp(-seconds(0.03) / 0.004),
    "ping": 0.8 * np.sin(2 * np.pi * 1000 * seconds(0.1)) * np.exp(-seconds(0.1) / 0.0144),
}
_HISS = np.random.default_rng(1).standard_normal(len(seconds(0.2)))
# `drums` passes over all that is no drum, so it gets a kick, a snare and a hi-hat in the place of the clicks.
STROKES = {
    "impulse": 0.8
    * np.sin(2 * np.pi * np.cumsum(55 + 90 * np.exp(-seconds(0.2) / 0.01)) / RATE)
    * np.exp(-seconds(0.2) / 0.04),
    "burst": (0.2 * _HISS + 0.4 * np.sin(2 * np.pi * 200 * seconds(0.2))) * np.exp(-seconds(0.2) / 0.035),
    "ping": 0.1 * np.diff(_HISS, 2, prepend=[0, 0]) * np.exp(-seconds(0.2) / 0.02),
}
CLICK_TIMES = np.array([0.4, 0.9131, 1.4072, 1.9214, 2.4055])


def clicks_for(method):
    return STROKES if method == "drums" else CLICKS


def phrase_for(method):
    """The built-in phrase, which for `drums` has a snare on each note."""
    phrase, onsets = synthesise_phrase()
    strokes = placed(STROKES["burst"], onsets, len(phrase) / RATE)
    return (phrase + strokes).astype(np.float32) if method == "drums" else phrase


def errors(found, truth):
    """The distance from each true time to the nearest found one."""
    return np.abs(np.asarray(found)[:, None] - truth).min(0, initial=np.inf)
