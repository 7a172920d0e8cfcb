"""Reading banks of single recorded notes, and measuring where each begins and at what pitch.

A bank is a folder of `FAMILY/INSTRUMENT/` folders. File names say nothing that is relied on.
"""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from scipy.ndimage import median_filter, uniform_filter1d

from torchonset.errors import ConfigError
from torchonset.features.yin import Yin
from torchonset.io.audio import load_audio
from torchonset.io.files.paths import find_audio

from .acoustics import loudest
from .clips import RATE, Samples, Wave

# The instrument whose every file holds a slur from one pitch to another.
SLURS = "slurs"
# What is kept of a recording before its attack.
LEAD = 0.02
_FRAME_RATE = 100


@dataclass(frozen=True, eq=False)
class Sample:
    """A note whose attack lies at `LEAD` seconds and reaches a level of 1.

    `held` is how long it stays strong, and `turn` is when it changes pitch, if it does; both from the attack.
    """

    samples: Samples
    pitch: float
    held: float
    turn: float | None


def instruments(banks: Path | None, family: str) -> list[Path]:
    """List the folders of a family's instruments."""
    if banks is None:
        raise ConfigError("some of synthetic.kinds need a folder of single notes: set synthetic.banks")
    folders = sorted(path for path in (banks / family).glob("*") if path.is_dir())
    if not folders:
        raise ConfigError(f"{banks / family}: must hold a folder of single notes for each instrument")
    return folders


def _pitches(yin: Yin, samples: Samples) -> Wave:
    """Measure the MIDI pitch of each frame, which is NaN where there is none."""
    with torch.inference_mode():
        hertz, aperiodicity, power = yin(torch.from_numpy(samples)).double().numpy().T
    is_pitched = (aperiodicity < 0.4) & (power > 0.003 * power.max())
    return np.where(is_pitched, 69 + 12 * np.log2(hertz / 440), np.nan)


def _turn(pitches: Wave) -> float | None:
    """Find when the pitch is halfway from its first value to its last, if it passes there just once."""
    frames = np.flatnonzero(np.isfinite(pitches))
    if len(frames) < 30:
        return None
    track = median_filter(pitches[frames], 5)
    first, last = np.median(track[:6]), np.median(track[len(track) // 2 :])
    beyond = (track - (first + last) / 2) * np.sign(last - first) > 0
    crossing = int(beyond.argmax())
    clear = abs(last - first) > 0.6 and crossing >= 7 and beyond[crossing:].mean() > 0.93
    return frames[crossing] / _FRAME_RATE if clear else None


def _measured(samples: Samples, yin: Yin, slur: bool) -> Sample:
    """Find a recorded note's attack, pitch and length, and bring it to the common level."""
    envelope = np.sqrt(np.abs(uniform_filter1d(np.square(samples), RATE // 400)))
    stirs = int(np.argmax(envelope > 0.08 * envelope.max()))
    attack = int(np.argmax(envelope > 0.18 * envelope[: stirs + RATE // 4].max()))
    lead = round(LEAD * RATE)
    note = np.pad(samples, (lead, lead))[attack:]
    note[: lead // 2] *= np.linspace(0, 1, lead // 2)
    pitches = _pitches(yin, note[lead : lead + RATE * (3 if slur else 1)])
    strong = np.flatnonzero(envelope > 0.3 * envelope.max())
    pitch = float(np.nanmedian(pitches)) if np.isfinite(pitches).any() else np.nan
    level = np.float32(max(loudest(note[: RATE // 3]), 0.6 * loudest(note)))
    return Sample(note / level, pitch, (strong[-1] - attack) / RATE, _turn(pitches) if slur else None)


@lru_cache(maxsize=32)
def load_instrument(folder: Path) -> list[Sample]:
    """Read and measure all notes in an instrument's folder."""
    yin = Yin(RATE, _FRAME_RATE, window=0.046 if folder.name == SLURS else 0.09, min_frequency=30)
    sounds = (load_audio(path, RATE).samples for path in find_audio(folder))
    notes = [_measured(sound, yin, folder.name == SLURS) for sound in sounds if sound.any()]
    if not notes:
        raise ConfigError(f"{folder}: holds no sound")
    return notes
