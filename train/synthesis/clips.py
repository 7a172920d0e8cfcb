"""Labelled stretches of audio, the unit that synthesis, augmentation and the cache pass around."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.core.framewise import SAMPLE_RATE

RATE = SAMPLE_RATE
CLIP_SECONDS = 8
CLIP_SAMPLES = CLIP_SECONDS * RATE

Samples = NDArray[np.float32]
Wave = NDArray[np.floating]
Marks = NDArray[np.float64]

# The columns of `marks` after the time and the spread.
SLACK, CLASS, LENGTH = 2, 3, 4
# An onset of no class counts only for a head without classes. An ignored one is left out of the loss.
NO_CLASS, IGNORED = -2, -1


def marks(
    times: ArrayLike,
    spread: float = 0.01,
    slack: float = 0.0,
    classes: ArrayLike = NO_CLASS,
    lengths: ArrayLike = 0.0,
) -> Marks:
    """Make a table of labels, with a row for each onset and a column for each argument.

    Args:
        times: In seconds.
        spread: The width of an onset's target, as a standard deviation in seconds.
        slack: How far off its time may be, as a standard deviation in seconds.
        classes: The number of each onset's class, or `NO_CLASS` or `IGNORED`.
        lengths: The seconds until each sound ends, or 0 where that is not known.
    """
    columns = np.broadcast_arrays(np.reshape(times, -1), spread, slack, classes, lengths)
    return np.column_stack(columns).astype(np.float64)


def delayed(onsets: Marks, seconds: float) -> Marks:
    return onsets + [seconds, 0, 0, 0, 0]  # noqa: RUF005 (this adds arrays)


@dataclass(frozen=True, eq=False)
class Clip:
    """Mono samples at `RATE`, and their onsets as `marks`.

    Attributes:
        family: The instrument family, if it is known.
        opening: The sample at which a file begins, if the clip holds the start of one.
        clean: The samples from before the clip was made rough, if it was.
    """

    samples: Samples
    onsets: Marks = field(default_factory=lambda: marks([]))
    family: str = ""
    opening: int | None = None
    clean: Samples | None = None

    def cut(self, start: int, size: int) -> "Clip":
        """Take `size` samples from `start`, which may be negative. What the clip lacks is silence."""
        samples = np.zeros(size, np.float32)
        part = self.samples[max(start, 0) : max(start + size, 0)]
        samples[max(-start, 0) :][: len(part)] = part
        onsets = delayed(self.onsets, -start / RATE)
        inside = (onsets[:, 0] >= -0.005) & (onsets[:, 0] < size / RATE - 0.01)
        return replace(self, samples=samples, onsets=onsets[inside])

    def with_samples(self, samples: ArrayLike) -> "Clip":
        return replace(self, samples=np.asarray(samples, dtype=np.float32))

    def sped_up(self, samples: Samples, factor: float) -> "Clip":
        """Replace the samples by some that play `factor` times as fast, and move the labels along."""
        return replace(self, samples=samples, onsets=self.onsets / [factor, 1, 1, 1, factor])


def rms(samples: Wave) -> float:
    return math.sqrt(float(np.mean(np.square(samples)))) + 1e-9


def add_at(samples: Samples, sound: Wave, time: float) -> None:
    """Add as much of `sound` as fits, from `time` seconds on."""
    start = round(time * RATE)
    part = sound[max(-start, 0) : max(len(samples) - start, 0)]
    samples[max(start, 0) :][: len(part)] += part


def decibels(level: float) -> float:
    """Convert a level in dB to a factor of amplitude."""
    return float(10 ** (level / 20))


def mix(clips: list[Clip], levels: list[float]) -> Clip:
    """Add clips of one length, each brought to its level in dB, and join their onsets."""
    gains = [decibels(level) / rms(clip.samples) for clip, level in zip(clips, levels, strict=True)]
    samples = np.sum([clip.samples * gain for clip, gain in zip(clips, gains, strict=True)], 0)
    return Clip(samples, merged(np.concatenate([clip.onsets for clip in clips])), "mixture")


def merged(onsets: Marks) -> Marks:
    """Sort onsets. Those of one class within 25 ms of a group's first count as one, and become their mean."""
    groups: list[list[Marks]] = []
    latest: dict[float, list[Marks]] = {}
    for row in onsets[onsets[:, 0].argsort()]:
        if row[CLASS] not in latest or row[0] - latest[row[CLASS]][0][0] >= 0.025:
            groups.append([])
            latest[row[CLASS]] = groups[-1]
        latest[row[CLASS]].append(row)
    return np.reshape([np.mean(group, 0) for group in groups], (-1, onsets.shape[1]))
