"""Packing many recordings into one stream of chunks, and sorting the frames back to their recordings.

Short clips share a chunk, and a long file passes through many. Each recording starts on the model's stride,
with enough silence around it that no frame depends on a neighbour.
"""

import math
import uuid
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from torchonset.core.framewise import Framewise
from torchonset.errors import AudioError, TorchonsetError
from torchonset.inference.chunks import Chunker, Layout
from torchonset.inference.global_stage import Curves
from torchonset.inference.inputs import AudioInput, ReadPart
from torchonset.inference.reading import SharedDecoding, read_chunks, readers_for

# An input, or a list of inputs with one source, which is then decoded once for them all.
Inputs = Iterable[AudioInput | list[AudioInput]]

# So many inputs with no audio are sent on without waiting for a chunk.
_MOST_ERRORS = 256


class Ended(NamedTuple):
    """An input that has been read.

    Attributes:
        number: Its place among the inputs, which may differ from its place in the stream.
        parts: What was read for each model, or why it could not be.
        spans: For each model, the frame after its last one, and the frame at which the next input starts. An
            input that was an error from the start takes up no frames, and has no spans.
    """

    number: int
    audio: AudioInput
    parts: list[ReadPart] | TorchonsetError
    spans: list[tuple[int, int]]


@dataclass(frozen=True)
class Parcel:
    """Any chunk for model number `model`, and the inputs that ended since the `stream`'s last parcel."""

    stream: uuid.UUID
    model: int
    chunk: Tensor | None
    ended: list[Ended]
    is_last: bool = False

    def pin_memory(self) -> "Parcel":
        """A `DataLoader` calls this, so that the copy to the device need not be waited for."""
        return self if self.chunk is None else replace(self, chunk=self.chunk.pin_memory())


@dataclass(frozen=True)
class Packer:
    """Reads recordings for one or more models. It holds none of them, so it is cheap to send to a process.

    Attributes:
        gaps: For each of the `layouts`, the frames of silence between two recordings.
        keep_sources: Whether the parcels carry the sources on, so that they can be read a second time.
    """

    layouts: list[Layout]
    gaps: list[int]
    keep_sources: bool = True

    def pack(self, inputs: Inputs) -> Iterator[Parcel]:
        """Yield a stream of parcels. The next input is taken only once the one before it has been decoded."""
        stream, chunkers = uuid.uuid4(), [Chunker(layout) for layout in self.layouts]
        ended: list[Ended] = []
        starts = [0] * len(chunkers)

        def parcel(model: int = 0, chunk: Tensor | None = None, is_last: bool = False) -> Parcel:
            news, ended[:] = list(ended), []
            return Parcel(stream, model, chunk, news, is_last)

        for number, audio, shared in self._numbered(inputs):
            if isinstance(audio.source, TorchonsetError):
                ended.append(Ended(number, audio, audio.source, []))
                if len(ended) >= _MOST_ERRORS:
                    yield parcel()
                continue
            for model, chunker in enumerate(chunkers):
                yield from (parcel(model, chunk) for chunk in chunker.skip_to(starts[model]))
            parts: list[ReadPart] | TorchonsetError
            try:
                readers = readers_for(audio, self.layouts, shared)
                yield from (parcel(model, chunk) for model, chunk in read_chunks(readers, chunkers))
                parts = [reader.part for reader in readers]
            except TorchonsetError as error:
                parts = error
            except Exception as error:  # whatever a decoder makes of a strange file, only that file fails
                parts = AudioError(f"{audio}: cannot be decoded ({type(error).__name__}: {error})")
            stops = [chunker.frames for chunker in chunkers]
            starts = [
                math.ceil((stop + gap) / layout.stride) * layout.stride
                for stop, gap, layout in zip(stops, self.gaps, self.layouts, strict=True)
            ]
            audio = audio if self.keep_sources else replace(audio, source=b"", name=str(audio))
            ended.append(Ended(number, audio, parts, list(zip(stops, starts, strict=True))))
        for model, chunker in enumerate(chunkers if any(starts) else []):
            yield parcel(model, chunker.last())
        yield parcel(is_last=True)

    def _numbered(self, inputs: Inputs) -> Iterator[tuple[int, AudioInput, SharedDecoding | None]]:
        count = 0
        for item in inputs:
            group = item if isinstance(item, list) else [item]
            shared = SharedDecoding(group, self.layouts) if len(group) > 1 else None
            for number, audio in sorted(enumerate(group, count), key=lambda each: each[1].selection.start):
                yield number, audio, shared
            count += len(group)


class Unpacker:
    """Takes the frames of one stream's parcels, and gives each input's curves once it has them all."""

    def __init__(self, models: Sequence[Framewise]) -> None:
        self._splitters = [_Splitter(model) for model in models]
        self._ended: deque[Ended] = deque()
        self._early: dict[int, tuple[AudioInput, list[Curves] | TorchonsetError]] = {}
        self._next = 0

    def add(
        self, parcel: Parcel, frames: Tensor | None
    ) -> Iterator[tuple[AudioInput, list[Curves] | TorchonsetError]]:
        """Add the frames of a parcel's chunk, and yield the inputs that are now complete, in their order."""
        for ended in parcel.ended:
            if isinstance(ended.parts, TorchonsetError) and not ended.spans:
                self._early[ended.number] = ended.audio, ended.parts
                continue
            self._ended.append(ended)
            for splitter, span in zip(self._splitters, ended.spans, strict=True):
                splitter.spans.append(span)
        if frames is not None:
            self._splitters[parcel.model].add(frames)
        while all(splitter.complete for splitter in self._splitters):
            number, audio, parts, _ = self._ended.popleft()
            curves = [splitter.complete.popleft() for splitter in self._splitters]
            if isinstance(parts, list):
                for each, part in zip(curves, parts, strict=True):
                    each.part = part
            self._early[number] = audio, curves if isinstance(parts, list) else parts
        while self._next in self._early:
            yield self._early.pop(self._next)
            self._next += 1


class _Splitter:
    """Cuts one model's stream of frames at the `spans` of `Ended`."""

    def __init__(self, model: Framewise) -> None:
        self.spans: deque[tuple[int, int]] = deque()
        self.complete: deque[Curves] = deque()
        # The input that is being gathered, the frame at which it starts, and the number of frames so far.
        self._curves, self._start, self._count = Curves(model), 0, 0

    def add(self, frames: Tensor) -> None:
        first, self._count = self._count, self._count + frames.size(0)
        while self.spans and self.spans[0][0] <= self._count:
            stop, following = self.spans.popleft()
            self._curves.append(frames[max(self._start - first, 0) : stop - first])
            self.complete.append(self._curves)
            self._curves, self._start = Curves(self._curves.model), following
        if self._start < self._count:
            self._curves.append(frames[max(self._start - first, 0) :])
