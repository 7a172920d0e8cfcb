"""Files and arrays as a detector wants them: mono, float32, at its sample rate."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AudioError
from torchonset.io.audio import source as limits
from torchonset.io.audio.decode import AudioFile, OpenAudio, at_rate
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.source import BLOCK_FRAMES, MAX_CHANNELS, AudioInfo, Frames
from torchonset.io.selection import WHOLE, Selection

Samples = NDArray[np.float32]


class Audio(NamedTuple):
    """Mono samples at the rate that was asked for, with the source's own rate and its length in seconds."""

    samples: Samples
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
        sample_rate: The rate of the blocks, in hertz.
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

    def __iter__(self) -> Iterator[Samples]:
        if self._started:
            raise RuntimeError("an AudioReader can be read only once")
        self._started = True
        mono = map(Downmixer(self.info.channels), self._recording.blocks())
        return resampled(mono, self.source_rate, self.sample_rate, self._slow)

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


def conform(samples: ArrayLike, source_rate: int, sample_rate: float, selection: Selection = WHOLE) -> Audio:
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
    if not float(source_rate).is_integer():
        raise AudioError(f"sample rate must be a whole number of hertz, not {source_rate}")
    whole, rate = _as_frames(np.asarray(samples)), int(source_rate)
    limits.check_limits(AudioInfo(rate, whole.shape[1], len(whole) / max(1, rate)), selection.slow)
    selection.check_channel(whole.shape[1])
    selection.check_start(len(whole) / rate)
    first, last = selection.frames(rate)
    channel, slow = selection.channel, selection.slow
    frames = whole[first:last, channel - 1 : channel] if channel else whole[first:last]
    duration = len(frames) * slow / rate
    limits.check_duration(len(frames) / rate, slow)
    if frames.shape[1] == 1 and frames.dtype == np.float32 and rate / slow == sample_rate:
        limits.check_samples(frames, first, rate)
        return Audio(np.ascontiguousarray(frames[:, 0]), rate, duration)
    blocks = _float_blocks(frames, _full_scale(whole), first, rate)
    mono = map(Downmixer(frames.shape[1]), blocks)
    return Audio(_join(resampled(mono, rate, sample_rate, slow)), rate, duration)


def _as_frames(array: NDArray[Any]) -> NDArray[Any]:
    """Check an array's type and shape, and view it as `(time, channels)`."""
    if array.dtype.kind not in "fiu":
        raise AudioError(f"samples must be floats or integers, not {array.dtype}")
    if array.ndim not in (1, 2):
        raise AudioError(f"samples must have the shape (time,) or (channels, time), not {array.shape}")
    if array.ndim == 2 and 0 < array.shape[1] <= MAX_CHANNELS and array.shape[0] > max(8, array.shape[1]):
        raise AudioError(f"samples of shape {array.shape} look like (time, channels); transpose them")
    return array.T if array.ndim == 2 and array.size else array.reshape(-1, 1)


def _full_scale(frames: NDArray[Any]) -> float:
    """Give the integer that stands for 1. Python's integers and sums become 64 bits, whatever their range."""
    if frames.dtype.kind == "f" or frames.dtype.itemsize < 8:
        return 2.0 ** (8 * frames.dtype.itemsize - 1)
    peak = max(int(frames.max(initial=0)), -int(frames.min(initial=0)))
    if frames.dtype.kind == "u":
        return next(2.0 ** (bits - 1) for bits in range(8, 65, 8) if peak < 2**bits)
    return next(2.0 ** (bits - 1) for bits in range(16, 65, 8) if peak <= 2 ** (bits - 1))


def _float_blocks(frames: NDArray[np.number], full_scale: float, first: int, rate: int) -> Iterator[Frames]:
    """Yield checked float32 blocks of `(frames, channels)`, which begins at frame `first` of a recording."""
    for start in range(0, len(frames), BLOCK_FRAMES):
        with np.errstate(over="ignore"):
            block = frames[start : start + BLOCK_FRAMES].astype(np.float32, order="C")
        if frames.dtype.kind == "u":
            block -= full_scale
        if frames.dtype.kind != "f":
            block /= full_scale
        limits.check_samples(block, first + start, rate)
        yield block


def resampled(
    mono: Iterable[Samples], source_rate: int, sample_rate: float, slow: float = 1.0
) -> Iterator[Samples]:
    """Bring mono blocks to `sample_rate`, as though they were played `slow` times slower."""
    # Slowed, one block would become many.
    step = round(BLOCK_FRAMES / slow)
    pieces = (block[start : start + step] for block in mono for start in range(0, len(block), step))
    return filter(len, at_rate(pieces, source_rate / slow, sample_rate))


def _join(blocks: Iterable[Samples]) -> Samples:
    return np.concatenate([np.zeros(0, np.float32), *blocks])
