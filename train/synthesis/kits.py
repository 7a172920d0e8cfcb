"""Drum kits that are put together at random, from the drums of soundfonts and from recorded ones."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
from numpy.random import Generator

from torchonset.io.audio import load_audio
from torchonset.io.files.paths import find_audio

from .acoustics import equalise, log_uniform, loudest
from .clips import RATE, Samples, decibels
from .soundfont import load_soundfont


class Drum(NamedTuple):
    """One way of striking one part of a kit.

    Attributes:
        label: Its class, or "" if it has none.
        keys: The General MIDI keys that can stand for it.
        pattern: Finds its recordings in a bank by their file names, without regard to case.
        level: Its usual level in dB, beside the other drums.
        seconds: How long it may ring.
    """

    label: str
    keys: tuple[int, ...]
    pattern: str
    level: float
    seconds: float


DRUMS = {
    "kick": Drum("kick", (35, 36), "kick|kdrum", 0, 0.7),
    "snare": Drum("snare", (38, 38, 40), "snare", 0, 0.8),
    "cross-stick": Drum("snare", (37,), "stick", -5, 0.4),
    "closed": Drum("hihat", (42,), "hat.?closed", -13, 0.4),
    "open": Drum("hihat", (46,), "hat.?open", -12, 1.5),
    "pedal": Drum("hihat", (44,), "hat.?pedal", -16, 0.4),
    "high-tom": Drum("tom", (48, 50), "tom.?[12]", -1, 1.2),
    "middle-tom": Drum("tom", (45, 47), "tom.?[23]", -1, 1.2),
    "floor-tom": Drum("tom", (41, 43), "tom.?[34]", -1, 1.2),
    "ride": Drum("cymbal", (51, 51, 59), "ride(?!.?bell)", -15, 3),
    "bell": Drum("cymbal", (53,), "ride.?bell", -12, 3),
    "crash": Drum("cymbal", (49, 49, 57, 57, 52, 55), "crash|china|splash", -7, 3),
    "percussion": Drum("", (54, 56, 62, 63, 75), "cowbell|tambourine", -11, 0.6),
}
# The standard, room, power, electronic, jazz and brush kits, and the variants that some soundfonts have.
_KITS = (0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 16, 16, 24, 25, 32, 32, 33, 34, 35, 36, 40, 40, 41)
# The electronic kit's reversed cymbal and the brush kits' swirl have no attack.
_NO_STROKE = {(24, 52), (40, 40), (41, 40)}


def _from_attack(samples: Samples) -> Samples:
    """Cut off what comes before a stroke's attack."""
    return samples[max(int(np.argmax(np.abs(samples) > 0.1 * np.abs(samples).max())) - 40, 0) :]


@lru_cache(maxsize=64)
def _recorded(banks: Path, name: str) -> list[Samples]:
    """Read a bank's recordings of one drum."""
    paths = [path for path in find_audio(banks / "drums") if re.search(DRUMS[name].pattern, path.stem, re.I)]
    return [_from_attack(load_audio(path, RATE).samples) for path in paths]


def _played(soundfont: Path, drum: Drum, rng: Generator) -> list[Samples]:
    """Strike one drum of a random kit softly and hard. Where a soundfont lacks a kit, it plays its first."""
    kit, font = int(rng.choice(_KITS)), load_soundfont(soundfont)
    key = int(rng.choice([key for key in drum.keys if (kit, key) not in _NO_STROKE]))
    return [_from_attack(font.stroke(kit, key, velocity, drum.seconds)) for velocity in (50, 85, 120)]


def random_drum(name: str, soundfonts: Sequence[Path], banks: Path, rng: Generator) -> list[Samples]:
    """Make a few strokes of one drum, from soft to hard, with a tuning, damping and microphone of its own.

    All strokes have the same level, which is the drum's usual one, give or take a few decibels.
    """
    drum, recorded = DRUMS[name], _recorded(banks, name)
    if recorded and rng.random() < 0.3:
        strokes = [recorded[index] for index in rng.integers(len(recorded), size=3)]
    else:
        strokes = _played(soundfonts[int(rng.integers(len(soundfonts)))], drum, rng)
    speed, gain = 2 ** (rng.normal(0, 1.7) / 12), decibels(drum.level + rng.normal(0, 3.5))
    if drum.label == "hihat":  # with close microphones on the drums, a hi-hat may be hardly there
        gain *= decibels(-rng.choice([0, rng.uniform(0, 16)]))
    decay = drum.seconds * log_uniform(rng, 0.1, 3) * RATE
    microphone, changed = rng.integers(1 << 32), []
    for stroke in strokes:
        sound = soxr.resample(stroke[: round(drum.seconds * RATE)], RATE * speed, RATE, "LQ")
        sound = equalise(sound, np.random.default_rng(microphone))
        age = np.arange(len(sound), dtype=np.float32)
        sound *= np.exp(-age / decay) * np.minimum(age[::-1] / (0.3 * len(sound)), 1)
        changed.append(sound * np.float32(gain / loudest(sound[: RATE // 5])))
    return changed
