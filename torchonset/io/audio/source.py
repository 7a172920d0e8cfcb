"""What every decoder provides, and the limits on what it may be given."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError

MAX_HOURS = 24
MAX_CHANNELS = 64
MIN_SAMPLE_RATE = 1_000
MAX_SAMPLE_RATE = 384_000
BLOCK_FRAMES = 1 << 16

Precision = Literal["float32", "float64"]
Frames = NDArray[np.floating]


@dataclass(frozen=True)
class AudioInfo:
    """What a file's header says.

    `duration` is in seconds, and None where the header does not state it. `container` and `encoding` are
    libsndfile's names ("FLAC", "PCM_24"), or None where it has none.
    """

    sample_rate: int
    channels: int
    duration: float | None = None
    container: str | None = None
    encoding: str | None = None


class Decoder(Protocol):
    """An open recording. Its errors do not name the file: `decode.OpenAudio` adds that."""

    info: AudioInfo

    def blocks(self, precision: Precision, first: int) -> Iterator[Frames]:
        """Yield the sound from frame `first` to its end, as `(frames, channels)` pieces of any length."""

    def close(self) -> None: ...


def check_limits(info: AudioInfo, slow: float = 1.0) -> None:
    """Refuse a rate, channel count or length that no real recording has. Ultrasound may be slowed to fit."""
    if not MIN_SAMPLE_RATE <= info.sample_rate <= MAX_SAMPLE_RATE * slow:
        advice = "; --slow brings it within them" if 1 < info.sample_rate / MAX_SAMPLE_RATE < 10 else ""
        limits = f"{MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz"
        raise AudioError(f"sample rate of {info.sample_rate} Hz is outside the limits ({limits}){advice}")
    if not 1 <= info.channels <= MAX_CHANNELS:
        raise AudioError(f"{info.channels} channels is outside the limits (1 to {MAX_CHANNELS})")
    check_duration(info.duration or 0.0)


def check_duration(seconds: float, slow: float = 1.0) -> None:
    """Refuse a length over the limit. It is shown rounded up, so that it never looks equal to the limit."""
    if (hours := math.ceil(seconds * slow / 36) / 100) > MAX_HOURS:
        slowed = "" if slow == 1 else ", when slowed,"
        raise AudioError(f"length of {hours:.2f} hours{slowed} is over the limit of {MAX_HOURS} hours")


def check_samples(block: Frames, first_frame: int, sample_rate: int) -> None:
    """Refuse NaN, infinity and levels whose square would overflow."""
    # Floats that were never scaled down from 32-bit integers still pass.
    ceiling = 2.0**32
    if block.size and not (-ceiling <= block.min() and block.max() <= ceiling):
        frame, channel = np.argwhere(~(np.abs(block) <= ceiling))[0]
        value = block[frame, channel]
        kind = "NaN" if np.isnan(value) else "infinite" if np.isinf(value) else f"absurdly large ({value:g})"
        raise AudioError(f"samples are {kind} at {(first_frame + frame) / sample_rate:.3f} s")


def cut_short(found: float, declared: float) -> AudioError:
    """Make the error for a file that ends before the seconds that it declares."""
    return AudioError(f"truncated or damaged: holds {found:.2f} s of the {declared:.2f} s that it declares")
