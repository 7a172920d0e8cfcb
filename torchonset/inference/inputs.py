"""`AudioInput`, the one type for audio from any source."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, NamedTuple, Union

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio import Audio, audio_info
from torchonset.io.audio.decode import as_path, can_seek, is_open_file, name_of
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torch import Tensor

# What the public calls take.
AudioLike = Union[
    str, PathLike[str], BinaryIO, "Tensor", NDArray[Any], Mapping[str, Any], Audio, "AudioInput"
]
Channel = int | Literal["each"] | None


class Extent(NamedTuple):
    """An input's length in samples at the model's rate, its own sample rate, and its length in seconds."""

    samples: int
    source_rate: int
    duration: float


class ReadPart(NamedTuple):
    """What was read of an input, with what `SpectrumProbe.high_share` and `LastSound.tail` found in it."""

    selection: Selection
    extent: Extent
    high_share: float = 0.0
    tail: "tuple[int, Tensor] | None" = None


@dataclass(frozen=True, eq=False)
class AudioInput:
    """A recording that can be read any number of times, and the part of it to read.

    Attributes:
        source: A path, a file's contents, an open file (which cannot go to another process), an array or a
            tensor of samples, or an `Audio` that has the model's sample rate already. A file elsewhere is an
            object whose `open()` gives a seekable binary file, as often as it is called. Among many inputs,
            the source may also be the error that kept a recording from being fetched.
        sample_rate: The sample rate, if the source is an array or a tensor.
        name: What messages call it, in place of the source's own name.
        key: Anything by which the caller knows the recording. Its result has the same.
    """

    source: Any
    selection: Selection = WHOLE
    sample_rate: int | None = None
    name: str | None = None
    key: Any = None

    def __str__(self) -> str:
        if self.name is not None:
            return self.name
        is_file = isinstance(self.source, bytes) or is_open_file(self.source)
        return "the samples" if self._in_memory else name_of(self.source) if is_file else str(self.source)

    @property
    def _in_memory(self) -> bool:
        return self.sample_rate is not None or isinstance(self.source, Audio)

    def part(self, selection: Selection) -> "AudioInput":
        """Give the same recording with another selection."""
        if selection == self.selection:
            return self
        if isinstance(self.source, Audio):
            raise UsageError("loaded audio is used whole; give the selection to load_audio or conform")
        return replace(self, selection=selection)

    def size(self) -> int:
        """Count the source's bytes, or give 0 if that is unknown."""
        if isinstance(self.source, Path):
            with suppress(OSError, ValueError):
                return self.source.stat().st_size
        return len(self.source) if isinstance(self.source, bytes) else getattr(self.source, "nbytes", 0)

    def channel_count(self) -> int:
        """Count the channels, from a file's header."""
        if self._in_memory:
            return max(len(self.source), 1) if getattr(self.source, "ndim", 1) == 2 else 1
        with self.opened() as source:
            return audio_info(source, Selection(slow=self.selection.slow)).channels

    @contextmanager
    def opened(self) -> Iterator[Any]:
        """Give a file as `io.audio` takes it. An AudioError in the block gets this input's name."""
        is_here = isinstance(self.source, Path | bytes) or is_open_file(self.source)
        with self.naming_errors(), nullcontext(self.source) if is_here else self.source.open() as file:
            try:
                yield file
            except AudioError as error:
                raise type(error)(str(error).removeprefix(f"{Path(name_of(file))}: ")) from error

    @contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Put this input's name before an AudioError in the block, unless it is of samples that have none."""
        try:
            yield
        except AudioError as error:
            prefix = "" if self._in_memory and self.name is None else f"{self}: "
            raise type(error)(prefix + str(error).removeprefix(prefix)) from error


@contextmanager
def as_input(
    source: AudioLike, sample_rate: int | None = None, selection: Selection = WHOLE
) -> Iterator[AudioInput]:
    """Check whatever a caller gives. A pipe is copied to a temporary file, which lasts for the block."""
    is_cell = isinstance(source, Mapping) or hasattr(source, "get_all_samples")
    if isinstance(source, AudioInput):
        yield source
    elif isinstance(source, Audio):
        yield AudioInput(source).part(selection)
    elif not (is_cell or isinstance(source, str | PathLike) or is_open_file(source)):
        yield _samples_input(source, sample_rate).part(selection)
    elif sample_rate is not None:
        kind = "an audio cell" if is_cell else "a file"
        raise UsageError(f"{kind} carries its own sample rate; pass sample_rate with samples only")
    elif is_cell:
        yield cell_input(source).part(selection)
    elif is_open_file(source) and can_seek(source):
        yield AudioInput(source, selection)
    else:
        with as_path(source) as path:  # type: ignore[arg-type]
            yield AudioInput(path, selection, name=name_of(source) if is_open_file(source) else None)


def cell_input(cell: Any) -> AudioInput:
    """Take a cell of a Hugging Face audio column: decoded, as a file's bytes or path, or as a decoder."""
    if hasattr(cell, "get_all_samples"):
        decoded = cell.get_all_samples()
        return _samples_input(decoded.data, decoded.sample_rate)
    name = cell.get("path") and str(cell["path"])
    if cell.get("array") is not None:
        return replace(_samples_input(cell["array"], cell.get("sampling_rate")), name=name or None)
    if cell.get("bytes") is not None:
        return AudioInput(bytes(cell["bytes"]), name=name or None)
    if name:
        return AudioInput(Path(name))
    has = ", ".join(str(key) for key, value in cell.items() if value is not None) or "nothing"
    raise UsageError(f"an audio cell has array and sampling_rate, or bytes, or a path; this one has {has}")


def _samples_input(values: Any, sample_rate: int | None) -> AudioInput:
    """Wrap samples. A tensor stays what it is, on its device."""
    is_tensor = hasattr(values, "detach") and sample_rate is not None
    return AudioInput(values.detach() if is_tensor else as_samples(values, sample_rate), WHOLE, sample_rate)


def as_samples(values: Any, sample_rate: int | None) -> NDArray[Any]:
    """Turn a tensor on any device, an array or a list into an array."""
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
    """Give the selected part of `audio`: one input, or with the channel "each", one for each channel.

    A file whose header cannot be read stays one input, which raises the error when it is decoded.
    """
    whole = audio.part(Selection(start, end, None if channel == "each" else channel, slow))
    if channel == "each" and not isinstance(audio.source, Audio | Exception):
        with suppress(AudioError):
            numbers = range(1, whole.channel_count() + 1)
            return [audio.part(replace(whole.selection, channel=number)) for number in numbers]
    return [whole]
