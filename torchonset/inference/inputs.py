"""`AudioInput`, the one type for audio from any source. Decoders import this, so it uses no torch."""

import io
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, Protocol, Union

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio import Audio, AudioReader, audio_info, conform, energy_share_above
from torchonset.io.audio.decode import as_path, is_open_file, name_of
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torch import Tensor

    from torchonset.detector import Detector

# What the public calls take.
AudioLike = Union[str, PathLike[str], BinaryIO, "Tensor", NDArray[Any], Audio, "AudioInput"]
Channel = int | Literal["each"] | None


class Openable(Protocol):
    """A file that is not on the local disk. Messages name it by its `str`."""

    def open(self) -> AbstractContextManager[BinaryIO]:
        """A seekable binary file, as often as it is asked for."""


@dataclass(frozen=True, eq=False)
class AudioInput:
    """A recording that can be read any number of times, and the part of it to read.

    Attributes:
        source: A path, a file's contents, an `Openable`, an open file (which cannot go to another process),
            an array of samples, or an `Audio` that has the model's sample rate already.
        sample_rate: That of an array.
        name: What messages call it, in place of the source's own name.
    """

    source: Path | bytes | Openable | BinaryIO | NDArray[Any] | Audio
    selection: Selection = WHOLE
    sample_rate: int | None = None
    name: str | None = None

    def __str__(self) -> str:
        if self.name is not None:
            return self.name
        if isinstance(self.source, np.ndarray | Audio):
            return "the samples"
        if isinstance(self.source, bytes):
            return name_of(io.BytesIO())
        return name_of(self.source) if is_open_file(self.source) else str(self.source)

    def with_margin(self, detector: "Detector") -> "AudioInput":
        """The same, read with the context that `detector` needs around the selection.

        Three seconds keep a cut through a note from being an onset. A level gate may read further.
        """
        reach = max(detector.finish_reach() or (0,)) / detector.frame_rate
        selection = self.selection.with_margin(max(3.0, reach + 0.5))
        return self if selection is self.selection else replace(self, selection=selection)

    def size(self) -> int:
        """In bytes; 0 if unknown."""
        if isinstance(self.source, Path):
            with suppress(OSError, ValueError):
                return self.source.stat().st_size
        return len(self.source) if isinstance(self.source, bytes) else getattr(self.source, "nbytes", 0)

    @contextmanager
    def open(self, sample_rate: int) -> Iterator["AudioReader | _MemoryReader"]:
        """The selection as mono blocks at `sample_rate`."""
        with self.opened() as source:
            if isinstance(source, np.ndarray):
                source = conform(source, self.sample_rate or 0, sample_rate, self.selection)
            if isinstance(source, Audio):
                yield _MemoryReader(source)
            else:
                with closing(AudioReader(source, sample_rate, self.selection)) as reader:
                    yield reader

    def channel_count(self) -> int:
        with self.opened() as source:
            if isinstance(source, np.ndarray | Audio):
                return max(len(source), 1) if getattr(source, "ndim", 1) == 2 else 1
            return audio_info(source, Selection(slow=self.selection.slow)).channels

    def share_above(self, hertz: float) -> float:
        """The share of the selection's energy above a frequency, from a few probes. 0 for an `Audio`."""
        with self.opened() as source:
            if isinstance(source, Audio):
                return 0.0
            return energy_share_above(source, hertz, self.selection, source_rate=self.sample_rate)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """The source as `io.audio` takes it. An AudioError in the block gets this input's name."""
        source: Any = io.BytesIO(self.source) if isinstance(self.source, bytes) else self.source
        ready = isinstance(source, Path | np.ndarray | Audio) or is_open_file(source)
        try:
            with nullcontext(source) if ready else source.open() as source:
                yield source
        except AudioError as error:
            if self.name is None and ready:
                raise
            cause = str(error).removeprefix(f"{self}: ")
            if isinstance(source, Path) or is_open_file(source):
                cause = cause.removeprefix(f"{Path(name_of(source))}: ")
            raise type(error)(f"{self}: {cause}") from error


# The unit of work in a corpus: a number, and inputs that are packed into the same rows.
Group = tuple[int, Sequence[AudioInput | Path]]


class _MemoryReader:
    """Audio in memory, with the interface of an `AudioReader`."""

    def __init__(self, audio: Audio) -> None:
        self._samples, self.source_rate, self.duration = audio

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        yield self._samples


@contextmanager
def as_input(
    source: AudioLike, sample_rate: int | None = None, selection: Selection = WHOLE
) -> Iterator[AudioInput]:
    """Whatever a caller gives, checked. A pipe is copied to a temporary file, which lasts for the block."""
    if isinstance(source, AudioInput):
        yield source
    elif isinstance(source, Audio):
        yield _selected(AudioInput(source), selection)
    elif not (isinstance(source, str | PathLike) or is_open_file(source)):
        yield AudioInput(as_samples(source, sample_rate), selection, sample_rate)
    elif sample_rate is not None:
        raise UsageError("a file carries its own sample rate; pass sample_rate with samples only")
    elif isinstance(source, str | PathLike):
        yield AudioInput(Path(source), selection)
    elif getattr(source, "closed", False) or _can_seek(source):
        audio_info(source, selection)  # so that a file in the wrong mode raises UsageError, not AudioError
        yield AudioInput(source, selection)
    else:
        with as_path(source) as path:
            yield AudioInput(path, selection, name=name_of(source))


def _can_seek(file: BinaryIO) -> bool:
    try:
        return file.seekable()
    except AttributeError:  # also from a member of a tar that is read as a stream
        return False


def as_samples(values: Any, sample_rate: int | None) -> NDArray[Any]:
    """A tensor on any device, an array or a list, as an array."""
    if isinstance(values, bytes | bytearray):
        raise UsageError("bytes are not samples; to read the contents of a file, pass io.BytesIO(contents)")
    if sample_rate is None:
        raise UsageError("samples need their sample_rate")
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        # NumPy has no bfloat16.
        values = (values.float() if values.is_floating_point() else values).numpy()
    return np.asarray(values)


def select(
    audio: AudioInput,
    start: float = 0.0,
    end: float | None = None,
    channel: Channel = None,
    slow: float = 1.0,
) -> list[AudioInput]:
    """The selected part of `audio`: one input, or with the channel "each", one for each channel.

    A file whose header cannot be read stays one input, which raises the error when it is decoded.
    """
    whole = _selected(audio, Selection(start, end, None if channel == "each" else channel, slow))
    if channel == "each" and not isinstance(audio.source, Audio):
        with suppress(AudioError):
            numbers = range(1, whole.channel_count() + 1)
            return [_selected(audio, replace(whole.selection, channel=number)) for number in numbers]
    return [whole]


def _selected(audio: AudioInput, selection: Selection) -> AudioInput:
    if isinstance(audio.source, Audio) and selection != WHOLE:
        raise UsageError("loaded audio is used whole; give the selection to load_audio or conform")
    return replace(audio, selection=selection)
