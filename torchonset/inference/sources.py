"""What can be listened to, and the one place where it is opened. Decoding processes import no torch here."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, Union

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError
from torchonset.io.audio import Audio, AudioReader, audio_info, conform
from torchonset.io.audio.decode import as_path, is_open_file, name_of
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torch import Tensor

# What a caller gives. An `Audio` must be at the model's sample rate already.
Source = Union[str, PathLike[str], BinaryIO, "Tensor", NDArray[Any], Audio]


class Samples(NamedTuple):
    """An array as the caller gave it."""

    values: NDArray[Any]
    rate: int


@dataclass(frozen=True, eq=False)
class Part:
    """What to hear of a source. One with an open file cannot go to another process."""

    source: Path | BinaryIO | Samples
    selection: Selection = WHOLE

    def __str__(self) -> str:
        return "the samples" if isinstance(self.source, Samples) else name_of(self.source)

    def channels(self) -> list["Part"]:
        """The same for each channel of the source."""
        if isinstance(self.source, Samples):
            count = max(len(self.source.values), 1) if self.source.values.ndim == 2 else 1
        else:
            count = audio_info(self.source, Selection(slow=self.selection.slow)).channels
        return [Part(self.source, replace(self.selection, channel=n)) for n in range(1, count + 1)]


# A source that can be opened any number of times.
Readable = Path | Audio | Part


def selection_of(source: Readable) -> Selection:
    return source.selection if isinstance(source, Part) else WHOLE


@contextmanager
def part_of(
    source: Source | Part, sample_rate: int | None, selection: Selection = WHOLE
) -> Iterator[Readable]:
    """Whatever a caller gives, fit to be read several times. A pipe is kept in a file for the block."""
    if isinstance(source, Audio | Part):
        if isinstance(source, Audio) and selection != WHOLE:
            raise UsageError("loaded audio is heard as it is; give the selection to load_audio or conform")
        yield source
    elif not (isinstance(source, str | PathLike) or is_open_file(source)):
        yield Part(_samples(source, sample_rate), selection)
    elif sample_rate is not None:
        raise UsageError("a file carries its own sample rate; pass sample_rate with samples only")
    elif isinstance(source, str | PathLike):
        yield Part(Path(source), selection)
    elif getattr(source, "closed", False) or (hasattr(source, "seekable") and source.seekable()):
        audio_info(source, selection)  # wrong usage is no fault of the audio, and must not be reported as one
        yield Part(source, selection)
    else:
        with as_path(source) as path:
            yield Part(path, selection)


def read_samples(samples: Any, sample_rate: int | None, target_rate: int) -> Audio:
    """A tensor on any device, or an array, as mono audio at `target_rate`."""
    return conform(*_samples(samples, sample_rate), target_rate)


def _samples(values: Any, sample_rate: int | None) -> Samples:
    if isinstance(values, bytes | bytearray):
        raise UsageError("bytes are not samples; to read the contents of a file, pass io.BytesIO(contents)")
    if sample_rate is None:
        raise UsageError("samples need their sample_rate")
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        # NumPy has no bfloat16.
        values = (values.float() if values.is_floating_point() else values).numpy()
    return Samples(np.asarray(values), sample_rate)


class _MemoryReader:
    """Audio in memory, with the interface of an `AudioReader`."""

    def __init__(self, audio: Audio) -> None:
        self._samples, self.source_rate, self.duration = audio

    def __iter__(self) -> Iterator[NDArray[np.float32]]:
        yield self._samples

    def close(self) -> None:
        pass


def open_source(source: Readable, sample_rate: int) -> AudioReader | _MemoryReader:
    """Mono blocks at `sample_rate`."""
    if isinstance(source, Audio):
        return _MemoryReader(source)
    part = source if isinstance(source, Part) else Part(source)
    if isinstance(part.source, Samples):
        return _MemoryReader(conform(*part.source, sample_rate, part.selection))
    return AudioReader(part.source, sample_rate, part.selection)
