"""Sounds that detectors are known to get wrong, each swept over pitch, length, edges, level and noise.

They are built here from plain formulas, not by the synthesis that the networks were trained on.
"""

import numpy as np
import pytest
from sounds import RATE

from torchonset import detect
from torchonset.evaluation import score_onsets

SEEDS = range(8)


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def time(seconds):
    return np.arange(round(seconds * RATE)) / RATE


def edged(sound, seconds):
    steps = np.arange(1, len(sound) + 1)
    return sound * np.minimum(np.minimum(steps, steps[::-1]) / max(seconds * RATE, 1), 1)


def laid_out(sounds, times):
    samples = np.zeros(round((max(times) + 0.5) * RATE) + max(map(len, sounds)))
    for sound, start in zip(sounds, times, strict=True):
        samples[round(start * RATE) :][: len(sound)] += sound
    return samples, np.asarray(times)


def repeated(rng, sound, count=4):
    return laid_out([sound] * count, 0.4 + np.arange(count) * (len(sound) / RATE + between(rng, 0.06, 0.5)))


def snare(rng):
    t, decay = time(0.4), between(rng, 0.02, 0.045)
    return (0.5 * rng.standard_normal(len(t)) + np.sin(2 * np.pi * between(rng, 150, 260) * t)) * np.exp(
        -t / decay
    )


def plucked(hertz, seconds):
    t = time(seconds)
    partials = [np.sin(2 * np.pi * n * hertz * t) * np.exp(-t * (1.5 + 0.4 * n)) / n for n in range(1, 13)]
    return sum(partials) * np.minimum(t[::-1] / 0.08, 1)


def high_beeps(rng):
    return repeated(
        rng, edged(np.sin(2 * np.pi * between(rng, 5000, 17000) * time(between(rng, 0.05, 0.3))), 0.005)
    )


def hard_edged_beeps(rng):
    return repeated(rng, np.sin(2 * np.pi * between(rng, 200, 5000) * time(between(rng, 0.05, 0.5))))


def chirps(rng):
    hertz = between(rng, 2000, 13000) * np.geomspace(
        1, between(rng, 0.7, 1.3), round(between(rng, 0.03, 0.15) * RATE)
    )
    return repeated(rng, edged(np.sin(2 * np.pi * np.cumsum(hertz) / RATE), between(rng, 0.001, 0.01)), 6)


def dial_tones(rng):
    t, edge = time(between(rng, 0.05, 0.15)), rng.choice([0, 0.002])
    keys = zip(rng.choice([697, 770, 852, 941], 6), rng.choice([1209, 1336, 1477], 6), strict=True)
    tones = [edged(np.sin(2 * np.pi * low * t) + np.sin(2 * np.pi * high * t), edge) for low, high in keys]
    return laid_out(tones, 0.4 + np.arange(6) * (t[-1] + between(rng, 0.05, 0.15)))


def heartbeats(rng):
    t, hertz, decay = time(0.25), between(rng, 35, 70), between(rng, 0.02, 0.04)
    lub, dub = (np.sin(2 * np.pi * f * t) * np.exp(-t / decay) for f in (hertz, 1.3 * hertz))
    beats = 0.4 + np.arange(3) * rng.uniform(0.7, 1)
    samples, onsets = laid_out([lub, 0.6 * dub] * 3, np.add.outer(beats, [0, 0.3]).ravel())
    return samples + between(rng, 0.003, 0.03) * rng.standard_normal(len(samples)), onsets


def ghost_notes(rng):
    stroke, ghost = snare(rng), 10 ** (-rng.uniform(14, 24) / 20)
    return laid_out([stroke, *[ghost * stroke] * 3] * 3, 0.4 + np.arange(12) * rng.uniform(0.125, 0.2))


def fading_hits(rng):
    stroke = snare(rng)
    return laid_out(
        [gain * stroke for gain in np.geomspace(1, 0.03, 10)], 0.4 + np.arange(10) * rng.uniform(0.25, 0.5)
    )


def low_note(rng):
    t, hertz = time(rng.uniform(1.5, 2.5)), between(rng, 26, 50)
    note = sum(np.sin(2 * np.pi * n * hertz * t) / n for n in range(1, rng.choice([8, 30, 100])))
    return laid_out([edged(note, between(rng, 0.002, 0.02))], [0.4])


def slow_strums(rng):
    span, root = rng.uniform(0.03, 0.07), between(rng, 80, 130)
    strings = [plucked(root * 2 ** (step / 12), 0.9 - span) for step in (0, 7, 12, 16, 19, 24)]
    starts = 0.4 + np.arange(3)
    return laid_out(strings * 3, np.add.outer(starts, np.linspace(0, span, 6)).ravel())[0], starts + span / 2


def hum_from_the_start(rng):
    samples, onsets = laid_out(
        [plucked(between(rng, 150, 600), 0.45)] * 3, rng.uniform(0.6, 1.8) + np.arange(3) / 2
    )
    t, mains = time(len(samples) / RATE), rng.choice([50, 60])
    hum = sum(
        np.sin(2 * np.pi * (n * mains * t + rng.random())) / n for n in range(1, rng.choice([2, 6, 20]))
    )
    return samples + between(rng, 0.01, 0.12) * hum, onsets


def offset_from_the_start(rng):
    samples, onsets = repeated(rng, snare(rng))
    return samples + rng.choice([-1, 1]) * between(rng, 0.02, 0.6), onsets


def hit_on_the_first_sample(rng):
    samples, onsets = laid_out([snare(rng)] * 3, np.arange(3) * rng.uniform(0.3, 0.8))
    return samples + rng.choice([0, 0.05]) * np.sin(2 * np.pi * 50 * time(len(samples) / RATE)), onsets


def quiet_passage(rng):
    note, quiet = plucked(between(rng, 150, 900), 0.3), 10 ** (-rng.uniform(25, 40) / 20)
    return laid_out([note] * 2 + [quiet * note] * 3, [0.4, 0.8, 4.1, 4.5, 4.9])


KINDS = [
    high_beeps, hard_edged_beeps, chirps, dial_tones, heartbeats, ghost_notes, fading_hits, low_note,
    slow_strums, hum_from_the_start, offset_from_the_start, hit_on_the_first_sample, quiet_passage,
]  # fmt: skip


def example(kind, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    samples, onsets = kind(rng)
    samples = samples / np.abs(samples).max() + rng.choice(
        [0, between(rng, 1e-5, 1e-3)]
    ) * rng.standard_normal(len(samples))
    return between(rng, 0.05, 0.9) * samples, onsets


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_onset_is_found_and_nothing_else(kind, seed):
    samples, onsets = example(kind, seed)
    score = score_onsets(onsets, detect(samples, RATE), window=0.045 if kind is slow_strums else 0.025)
    assert (score.misses, score.false_alarms) == (0, 0)
