"""Grooves on a drum kit, with a class for each stroke: straight beats, swing, fills and free playing."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from .clips import CLIP_SAMPLES, CLIP_SECONDS, NO_CLASS, RATE, Clip, add_at, decibels, marks, merged
from .kits import DRUMS, random_drum

CLASSES = ("kick", "snare", "hihat", "tom", "cymbal")
_TIMEKEEPERS = {"closed": 0.5, "open": 0.12, "ride": 0.26, "bell": 0.04, "crash": 0.04, "floor-tom": 0.04}
# In loud rock, a half-open hi-hat washes like a cymbal, and the two are hardest to tell apart.
_LOUD_TIMEKEEPERS = {"open": 0.62, "closed": 0.08, "ride": 0.2, "crash": 0.1}
_FILL_DRUMS = ("snare", "snare", "high-tom", "middle-tom", "floor-tom")

# A stroke's place in its bar, in sixteenths; its drum; and its level in dB under a full stroke.
Stroke = tuple[float, str, float]


def _straight(rng: Generator, timekeepers: dict[str, float] = _TIMEKEEPERS) -> Iterator[Stroke]:
    """Play a bar of rock, funk or Latin music: one hand keeps time, over a backbeat and a syncopated kick."""
    timekeeper = rng.choice(list(timekeepers), p=list(timekeepers.values()))
    step = 4 if timekeeper in ("bell", "crash") else rng.choice([1, 2, 2, 2, 4])
    accent, opening, ghosts = rng.uniform(0, 9), rng.choice([0, 0, 0.2]), rng.choice([0, 0, 0.15, 0.35])
    snare, kicks = "snare" if rng.random() < 0.85 else "cross-stick", rng.uniform(0.05, 0.4)
    backbeats = (4, 12) if rng.random() < 0.7 else rng.choice(16, rng.integers(1, 6))
    pedal = rng.choice([2, 4]) * (timekeeper not in ("closed", "open") and rng.random() < 0.5)
    on_the_floor, percussion = rng.random() < 0.2, rng.choice([0, 0.4], p=[0.9, 0.1])
    for place in range(16):
        if place % step == 0 and rng.random() < 0.93:
            opens = timekeeper == "closed" and rng.random() < opening
            yield place, "open" if opens else timekeeper, accent * (place % (2 * step) > 0)
        if place in backbeats:
            yield place, snare, 0
        elif rng.random() < ghosts:
            yield place, "snare", rng.uniform(11, 22)
        syncopated = place not in backbeats and rng.random() < kicks * (1.5 - place % 2)
        if place % (4 if on_the_floor else 16) == 0 or syncopated:
            yield place, "kick", rng.uniform(0, 4)
        if pedal and place % (2 * pedal) == pedal:
            yield place, "pedal", 0
        if rng.random() < percussion:
            yield place, "percussion", rng.uniform(0, 6)


def _swing(rng: Generator) -> Iterator[Stroke]:
    """Play a bar of jazz: the ride pattern, the hi-hat's pedal on two and four, and soft comping."""
    timekeeper, late = rng.choice(["ride", "ride", "ride", "closed", "open"]), rng.uniform(2.3, 2.9)
    comping, feathered = rng.uniform(0.1, 0.5), rng.random() < 0.3
    for beat in range(0, 16, 4):
        yield beat, timekeeper, rng.uniform(-3, 2)
        if rng.random() < (0.85 if beat % 8 else 0.1):
            yield beat + late, timekeeper, rng.uniform(0, 6)
        if beat % 8:
            yield beat, "pedal", rng.uniform(-3, 2)
        if feathered:
            yield beat, "kick", rng.uniform(9, 15)
        for place in (beat, beat + late):
            if rng.random() < comping:
                yield place, rng.choice(["snare", "snare", "snare", "kick"]), rng.uniform(2, 18)


def _free(rng: Generator) -> Iterator[Stroke]:
    """Play a bar in which a few drums meet at random, so that no class is told by its place in a groove."""
    for drum in rng.choice(list(DRUMS), rng.integers(1, 6)):
        for place in rng.choice(16, rng.integers(1, 3 if drum == "crash" else 8), replace=False):
            yield place, drum, abs(rng.normal(0, 6))


def _with_fill(bar: list[Stroke], rng: Generator) -> list[Stroke]:
    """Replace the end of a bar by a run around the drums, which often lands on a crash."""
    first, step = rng.choice([0, 8, 8, 12, 12]), rng.choice([2 / 3, 1, 1, 1, 4 / 3, 2])
    strokes, drum = [stroke for stroke in bar if stroke[0] < first or stroke[1] == "pedal"], "snare"
    for place in np.arange(first, 15.9, step):
        drum = rng.choice(_FILL_DRUMS) if rng.random() < 0.4 else drum
        strokes.append((place, "kick" if rng.random() < 0.1 else drum, abs(rng.normal(0, 5))))
    return [*strokes, (16, "crash", 0)] if rng.random() < 0.7 else strokes


def _performance(rng: Generator, pulse: float, loud: bool) -> list[Stroke]:
    """Repeat and vary a bar for the length of a clip. The strokes are in order, and placed in seconds."""
    style: Callable[[Generator], Iterator[Stroke]] = partial(_straight, timekeepers=_LOUD_TIMEKEEPERS)
    if not loud:
        style = (_straight, _swing, _free)[rng.choice(3, p=[0.6, 0.22, 0.18])]
    fills, looseness = rng.choice([0.1, 0.3, 0.6]), rng.uniform(0.001, 0.008)
    bar, strokes = list(style(rng)), []
    for start in np.arange(-rng.integers(8) * 2 * pulse, CLIP_SECONDS, 16 * pulse):
        bar = list(style(rng)) if rng.random() < 0.35 else bar
        for place, drum, softer in _with_fill(bar, rng) if rng.random() < fills else bar:
            time = start + place * pulse + rng.normal(0, looseness)
            strokes.append((time, str(drum), softer + rng.normal(0, 1.5)))
    return sorted(stroke for stroke in strokes if stroke[0] > 0.05)


def groove(soundfonts: Sequence[Path], banks: Path, rng: Generator, pulse: float, loud: bool) -> Clip:
    """Play a random groove, whose sixteenths last `pulse` seconds, on a random kit.

    In a `loud` one, the open hi-hat is struck harder, and rings on under its next stroke.
    """
    strokes = _performance(rng, pulse, loud)
    names = sorted({drum for _, drum, _ in strokes})
    kit = {name: random_drum(name, soundfonts, banks, rng) for name in names}
    closing = ("closed", "pedal") if loud else ("closed", "pedal", "open")
    hihats = np.array([*(time for time, drum, _ in strokes if drum in closing), np.inf])
    wash = rng.uniform(-2, 7) if loud else 0
    samples, classes = np.zeros(CLIP_SAMPLES, np.float32), []
    for time, drum, softer in strokes:
        sound, label = kit[drum][int(np.clip(2.5 - softer / 6 + rng.normal(0, 0.4), 0, 2))], DRUMS[drum].label
        if label == "hihat":  # the next stroke closes the hi-hat
            left = hihats[hihats > time][0] - time - np.arange(len(sound)) / RATE
            sound = sound * np.clip(1 + left / 0.03, 0, 1)
        add_at(samples, sound * decibels(wash * (drum == "open") - softer), time)
        classes.append(CLASSES.index(label) if label else NO_CLASS)
    onsets = marks([time for time, _, _ in strokes], classes=classes)
    return Clip(samples, merged(onsets), "drums").cut(0, CLIP_SAMPLES)
