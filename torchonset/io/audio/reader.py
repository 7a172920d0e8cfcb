"""Files and arrays as a detector wants them: mono, float32, at its sample rate."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AudioError
from torchonset.io.audio.bandwidth import array_share, file_share
from torchonset.io.audio.decode import AudioFile, OpenAudio
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.source import (
    BLOCK_FRAMES,
    MAX_CHANNELS,
    AudioInfo,
    Frames,
    check_duration,
    check_limits,
    check_samples,
)
from torchonset.io.selection import WHOLE, Selection

__all__ = [
    "Audio",
    "AudioInfo",
    "AudioReader",
    "Selection",
    "audio_info",
    "conform",
    "energy_share_above",
    "load_audio",
]


class Audio(NamedTuple):
    """Mono samples at the rate that was asked for, with the source's own rate and its length in seconds."""

    samples: NDArray[np.float32]
    source_rate: int
    duration: float


def audio_info(path: AudioFile, selection: Selection = WHOLE) -> AudioInfo:
    """Read a file's header, and refuse it if it is beyond the limits.

    Args:
        path, selection: As for `AudioReader`.

    Example:
        >>> audio_info("take.flac").duration
        6.0
    """
    with OpenAudio(path, selection) as recording:
        return recording.info


class AudioReader:
    """Iterate once over a file as mono float32 blocks at `sample_rate`, in bounded memory.

    The file is opened at once, and closed after the last block, on an error or by `close`.

    Args:
        path: A file's name, its contents as bytes, or a binary file that is open. That need not seek.
        sample_rate: Of the blocks.
        selection: The part to read, which then stands for the whole file.

    Example:
        >>> sum(map(len, AudioReader("take.flac", 16_000, Selection(start=1.0, end=3.0))))
        32000
    """

    def __init__(self, path: AudioFile, sample_rate: int, selection: Selection = WHOLE) -> None:
        self._recording = OpenAudio(path, selection)
        self._slow = selection.slow
        self._started = False
        self.sample_rate = sample_rate
        self.info = self._recording.info
        self.source_rate = self.info.sample_rate

    @property
    def duration(self) -> float:
        """Seconds read so far: the true length of the file or selection, once it has been read."""
        return self._recording.frames_read * self._slow / self.source_rate

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        if self._started:
            raise RuntimeError("an AudioReader can be read only once")
        self._started = True
        return _mono_blocks(self._recording.blocks(), self.info, self.sample_rate, self._slow)

    def close(self) -> None:
        self._recording.close()


def load_audio(path: AudioFile, sample_rate: int, selection: Selection = WHOLE) -> Audio:
    """Read a whole file: the blocks of an AudioReader, joined.

    Args:
        path, sample_rate, selection: As for `AudioReader`.

    Example:
        >>> load_audio("take.flac", 16_000).samples.shape
        (96000,)
    """
    reader = AudioReader(path, sample_rate, selection)
    return Audio(_join(reader), reader.source_rate, reader.duration)


def conform(samples: ArrayLike, source_rate: int, sample_rate: int, selection: Selection = WHOLE) -> Audio:
    """Give for a `(time,)` or `(channels, time)` array what `load_audio` gives for a file that holds it.

    Integers span their type's range; 64-bit ones span the narrowest usual range that holds them. Mono
    float32 that is already at `sample_rate` is not copied.

    Args:
        samples: Floats or integers, at `source_rate`.
        sample_rate, selection: As for `AudioReader`.

    Example:
        >>> conform(np.zeros((2, 48_000), np.int16), 48_000, 16_000).samples.shape
        (16000,)
    """
    whole, rate = _checked(samples, source_rate, selection)
    first, last = selection.frames(rate)
    channel, slow = selection.channel, selection.slow
    frames = whole[first:last, channel - 1 : channel] if channel else whole[first:last]
    info, duration = AudioInfo(rate, frames.shape[1]), len(frames) * slow / rate
    check_duration(len(frames) / rate, slow)
    if info.channels == 1 and frames.dtype == np.float32 and rate / slow == sample_rate:
        check_samples(frames, first, rate)
        return Audio(np.ascontiguousarray(frames[:, 0]), rate, duration)
    blocks = _float_blocks(frames, _full_scale(whole), first, rate)
    return Audio(_join(_mono_blocks(blocks, info, sample_rate, slow)), rate, duration)


def energy_share_above(
    source: AudioFile | ArrayLike,
    above_hz: float,
    selection: Selection = WHOLE,
    *,
    source_rate: int | None = None,
) -> float:
    """The share of a recording's energy that lies above a frequency, from at most 8 s spread over it.

    Args:
        source: A file, which is opened several times, or samples with their `source_rate`.
        above_hz: The highest frequency that a method analyses.
        selection: Its `slow` lowers every frequency.

    Example:
        >>> call = np.sin(2 * np.pi * 40_000 * np.arange(19_200) / 192_000)
        >>> [round(energy_share_above(call, 16_000, Selection(slow=n), source_rate=192_000)) for n in (1, 4)]
        [1, 0]
    """
    if source_rate is None:
        return file_share(cast(AudioFile, source), above_hz, selection)
    return array_share(*_checked(cast(ArrayLike, source), source_rate, selection), above_hz, selection)


def _checked(samples: ArrayLike, source_rate: int, selection: Selection) -> tuple[NDArray[Any], int]:
    frames = _as_frames(np.asarray(samples))
    if not float(source_rate).is_integer():
        raise AudioError(f"sample rate must be a whole number of hertz, not {source_rate}")
    rate = int(source_rate)
    check_limits(AudioInfo(rate, frames.shape[1], len(frames) / max(1, rate)), selection.slow)
    selection.check_channel(frames.shape[1])
    selection.check_start(len(frames) / rate)
    return frames, rate


def _as_frames(array: NDArray[Any]) -> NDArray[Any]:
    """Check an array's type and shape, and view it as `(time, channels)`."""
    if array.dtype.kind not in "fiu":
        raise AudioError(f"samples must be floats or integers, not {array.dtype}")
    if array.ndim not in (1, 2):
        raise AudioError(f"samples must have the shape (time,) or (channels, time), not {array.shape}")
    if array.ndim == 2 and 0 < array.shape[1] <= MAX_CHANNELS and array.shape[0] > max(8, array.shape[1]):
        raise AudioError(
            f"samples of shape {array.shape} look like (time, channels); transpose them to (channels, time)"
        )
    return array.T if array.ndim == 2 and array.size else array.reshape(-1, 1)


def _full_scale(frames: NDArray[Any]) -> float:
    """64 bits are what Python's integers and sums become, whatever their range was."""
    if frames.dtype.kind == "f" or frames.dtype.itemsize < 8:
        return 2.0 ** (8 * frames.dtype.itemsize - 1)
    peak = max(int(frames.max(initial=0)), -int(frames.min(initial=0)))
    if frames.dtype.kind == "u":
        return next(2.0 ** (bits - 1) for bits in range(8, 65, 8) if peak < 2**bits)
    return next(2.0 ** (bits - 1) for bits in range(16, 65, 8) if peak <= 2 ** (bits - 1))


def _float_blocks(frames: NDArray[np.number], full_scale: float, first: int, rate: int) -> Iterator[Frames]:
    for start in range(0, len(frames), BLOCK_FRAMES):
        with np.errstate(over="ignore"):
            block = frames[start : start + BLOCK_FRAMES].astype(np.float32, order="C")
        if frames.dtype.kind == "u":
            block -= full_scale
        if frames.dtype.kind != "f":
            block /= full_scale
        check_samples(block, first + start, rate)
        yield block


def _mono_blocks(
    blocks: Iterable[Frames], info: AudioInfo, sample_rate: int, slow: float
) -> Iterator[NDArray[np.float32]]:
    return resampled(map(Downmixer(info.channels), blocks), info.sample_rate, sample_rate, slow)


def resampled(
    mono: Iterable[NDArray[np.float32]], source_rate: int, sample_rate: int, slow: float = 1.0
) -> Iterator[NDArray[np.float32]]:
    """Mono blocks at `sample_rate`."""
    if source_rate / slow == sample_rate:
        yield from mono
        return
    resampler = soxr.ResampleStream(source_rate / slow, sample_rate, 1)
    # Slowed, one block would become many.
    step = round(BLOCK_FRAMES / slow)
    for block in mono:
        for start in range(0, len(block), step):
            if len(chunk := resampler.resample_chunk(block[start : start + step])):
                yield chunk
    if len(rest := resampler.resample_chunk(np.zeros(0, np.float32), last=True)):
        yield rest


def _join(blocks: Iterable[NDArray[np.float32]]) -> NDArray[np.float32]:
    return np.concatenate([np.zeros(0, np.float32), *blocks])
