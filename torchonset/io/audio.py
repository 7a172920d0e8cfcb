"""Files and arrays as a detector wants them: mono, float32, at its sample rate."""

import os
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AudioError
from torchonset.io.decode import Recording
from torchonset.io.downmix import Downmixer
from torchonset.io.source import BLOCK_FRAMES, MAX_CHANNELS, AudioInfo, Frames, check_limits, check_samples

__all__ = ["Audio", "AudioInfo", "AudioReader", "audio_info", "conform", "load_audio"]


class Audio(NamedTuple):
    """Mono samples at the rate that was asked for, with the source's own rate and its length in seconds."""

    samples: NDArray[np.float32]
    source_rate: int
    duration: float


def audio_info(path: str | os.PathLike[str]) -> AudioInfo:
    """Read a file's header, and refuse it if it is beyond the limits."""
    with Recording(path) as recording:
        return recording.info


class AudioReader:
    """Iterate once over a file as mono float32 blocks at `sample_rate`, in bounded memory.

    The file is opened at once, and closed after the last block, on an error or by `close`.
    """

    def __init__(self, path: str | os.PathLike[str], sample_rate: int) -> None:
        self._recording = Recording(path)
        self._started = False
        self.sample_rate = sample_rate
        self.info = self._recording.info
        self.source_rate = self.info.sample_rate

    @property
    def duration(self) -> float:
        """Seconds decoded so far: the file's true length, once it has been read."""
        return self._recording.frames_read / self.source_rate

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        if self._started:
            raise RuntimeError("an AudioReader can be read only once")
        self._started = True
        return _mono_blocks(self._recording.blocks(), self.info, self.sample_rate)

    def close(self) -> None:
        self._recording.close()


def load_audio(path: str | os.PathLike[str], sample_rate: int) -> Audio:
    """Read a whole file: the blocks of an AudioReader, joined."""
    reader = AudioReader(path, sample_rate)
    return Audio(_join(reader), reader.source_rate, reader.duration)


def conform(samples: ArrayLike, source_rate: int, sample_rate: int) -> Audio:
    """Give for a `(time,)` or `(channels, time)` array what `load_audio` gives for a file that holds it.

    Integers span their type's range. Mono float32 that is already at `sample_rate` is not copied.
    """
    frames = _as_frames(np.asarray(samples))
    if not float(source_rate).is_integer():
        raise AudioError(f"sample rate must be a whole number of hertz, not {source_rate}")
    info = AudioInfo(int(source_rate), frames.shape[1])
    duration = len(frames) / max(1, info.sample_rate)
    check_limits(AudioInfo(info.sample_rate, info.channels, duration))
    if info.channels == 1 and frames.dtype == np.float32 and source_rate == sample_rate:
        check_samples(frames, 0, sample_rate)
        return Audio(np.ascontiguousarray(frames[:, 0]), info.sample_rate, duration)
    mono = _join(_mono_blocks(_float_blocks(frames, info.sample_rate), info, sample_rate))
    return Audio(mono, info.sample_rate, duration)


def _as_frames(array: NDArray[Any]) -> NDArray[Any]:
    """Check an array's type and shape, and view it as `(time, channels)`."""
    if array.dtype.kind not in "fiu":
        raise AudioError(f"samples must be floats or integers, not {array.dtype}")
    if array.dtype.kind != "f" and array.dtype.itemsize > 4:
        raise AudioError(f"{array.dtype} samples have no usual full scale; pass int16, int32 or floats")
    if array.ndim not in (1, 2):
        raise AudioError(f"samples must have the shape (time,) or (channels, time), not {array.shape}")
    if array.ndim == 2 and 0 < array.shape[1] <= MAX_CHANNELS and array.shape[0] > max(8, array.shape[1]):
        raise AudioError(
            f"samples of shape {array.shape} look like (time, channels); transpose them to (channels, time)"
        )
    return array.T if array.ndim == 2 and array.size else array.reshape(-1, 1)


def _float_blocks(frames: NDArray[np.number], sample_rate: int) -> Iterator[Frames]:
    full_scale = 2.0 ** (8 * frames.dtype.itemsize - 1)
    for start in range(0, len(frames), BLOCK_FRAMES):
        with np.errstate(over="ignore"):
            block = frames[start : start + BLOCK_FRAMES].astype(np.float32, order="C")
        if frames.dtype.kind == "u":
            block -= full_scale
        if frames.dtype.kind != "f":
            block /= full_scale
        check_samples(block, start, sample_rate)
        yield block


def _mono_blocks(
    blocks: Iterable[Frames], info: AudioInfo, sample_rate: int
) -> Iterator[NDArray[np.float32]]:
    mono = map(Downmixer(info.channels), blocks)
    if info.sample_rate == sample_rate:
        yield from mono
        return
    resampler = soxr.ResampleStream(info.sample_rate, sample_rate, 1)
    for block in mono:
        if len(resampled := resampler.resample_chunk(block)):
            yield resampled
    if len(rest := resampler.resample_chunk(np.zeros(0, np.float32), last=True)):
        yield rest


def _join(blocks: Iterable[NDArray[np.float32]]) -> NDArray[np.float32]:
    return np.concatenate([np.zeros(0, np.float32), *blocks])
