"""Labelled stretches of audio, the unit that synthesis, augmentation and the cache pass around."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

from torchonset.core.framewise import SAMPLE_RATE

RATE = SAMPLE_RATE
CLIP_SECONDS = 8
CLIP_SAMPLES = CLIP_SECONDS * RATE
SHARP = 0.01
_BLOCK = RATE // 100

Samples = NDArray[np.float32]
Wave = NDArray[np.floating]


def marks(times: ArrayLike, spread: float = SHARP, slack: float = 0.0) -> NDArray[np.float64]:
    """A row for each onset, in seconds: its time, the width of its target, and how far off it may be.

    `spread` and `slack` are standard deviations.
    """
    column = np.asarray(times, dtype=np.float64).reshape(-1, 1)
    return np.hstack([column, np.full_like(column, spread), np.full_like(column, slack)])


@dataclass(frozen=True, eq=False)
class Clip:
    """Mono samples at `RATE`, onsets as `marks`, and the instrument family if it is known.

    `sets` names the sets of recordings in it. If it holds the start of a file, `opening` is that sample.
    Once it is made rough, `clean` has the samples from before, and `buried` the times of the onsets that
    noise now covers.
    """

    samples: Samples
    onsets: NDArray[np.float64] = field(default_factory=lambda: marks([]))
    family: str = ""
    sets: tuple[str, ...] = ()
    opening: int | None = None
    clean: Samples | None = None
    buried: NDArray[np.float64] = field(default_factory=lambda: np.zeros(0))

    def cut(self, start: int, size: int) -> "Clip":
        """`size` samples from `start`, which may be negative; what the clip lacks is silence."""
        samples = np.zeros(size, np.float32)
        part = self.samples[max(start, 0) : max(start + size, 0)]
        samples[max(-start, 0) :][: len(part)] = part
        onsets = self.onsets - [start / RATE, 0, 0]
        inside = (onsets[:, 0] >= -0.005) & (onsets[:, 0] < size / RATE - 0.01)
        return replace(self, samples=samples, onsets=onsets[inside])

    def with_samples(self, samples: ArrayLike) -> "Clip":
        return replace(self, samples=np.asarray(samples, dtype=np.float32))


def rms(samples: NDArray[np.floating]) -> float:
    return math.sqrt(float(np.mean(np.square(samples)))) + 1e-9


def at_unit_power(samples: Wave) -> Samples:
    return (samples / rms(samples)).astype(np.float32)


def loudest(samples: NDArray[np.floating]) -> float:
    """The RMS of the loudest 10 ms."""
    blocks = np.pad(samples, (0, _BLOCK - len(samples) % _BLOCK)).reshape(-1, _BLOCK)
    return math.sqrt(float(np.square(blocks).mean(1).max())) + 1e-9


def add_at(samples: Samples, sound: NDArray[np.floating], time: float) -> None:
    """Add as much of `sound` as fits, from `time` seconds on."""
    start = round(time * RATE)
    part = sound[max(-start, 0) : max(len(samples) - start, 0)]
    samples[max(start, 0) :][: len(part)] += part


def decibels(level: float) -> float:
    """The amplitude factor of a level in dB."""
    return float(10 ** (level / 20))


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def wander(rng: Generator, size: int, knots: int) -> NDArray[np.float64]:
    """A random curve of `size` points through `knots` standard normal values."""
    return np.interp(np.linspace(0, knots - 1, size), np.arange(knots), rng.standard_normal(knots))


def mix(clips: list[Clip], levels: list[float], family: str = "mixture") -> Clip:
    """Add clips of one length, each brought to its level in dB, and join their onsets."""
    parts = [
        clip.samples * (decibels(level) / rms(clip.samples))
        for clip, level in zip(clips, levels, strict=True)
    ]
    onsets = np.concatenate([clip.onsets for clip in clips])
    sets = tuple(sorted({name for clip in clips for name in clip.sets}))
    return Clip(np.sum(parts, 0), merged(onsets), family, sets)


def merged(onsets: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sort onsets; those within 25 ms of a group's first count as one, and become their mean."""
    groups: list[list[NDArray[np.float64]]] = []
    for row in onsets[onsets[:, 0].argsort()]:
        if groups and row[0] - groups[-1][0][0] < 0.025:
            groups[-1].append(row)
        else:
            groups.append([row])
    return np.array([np.mean(group, 0) for group in groups]).reshape(-1, 3)
