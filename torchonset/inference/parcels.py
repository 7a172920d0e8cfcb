"""Packing many recordings into one stream of chunks, and sorting the frames back to their recordings.

Short clips share a chunk, and a long file passes through many. Each recording starts on the model's stride,
with enough silence around it that no frame depends on a neighbour.
"""

import sys
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple
from uuid import UUID, uuid4

from torch import Tensor

from torchonset.errors import AudioError, TorchonsetError
from torchonset.inference.chunks import Chunker
from torchonset.inference.global_stage import Curves
from torchonset.inference.inputs import AudioInput, ReadPart
from torchonset.inference.local_stage import LocalStage
from torchonset.inference.reading import read_chunks, readers_for
from torchonset.inference.stretches import SharedDecoding

# An input, or a list of inputs with one source, which is then decoded once for them all.
Inputs = Iterable[AudioInput | list[AudioInput]]


@dataclass
class Recording:
    """An input on its way through the stream. Each list has an item for each model.

    Attributes:
        spans: The frames of the stream that are its own. They lie infinitely far off until it is read.
        parts: What was read, unless there was an `error`.
        curves: Its frames, once `unpack` has gathered them.
    """

    audio: AudioInput
    spans: list[range]
    identity: UUID = field(default_factory=uuid4)
    error: TorchonsetError | None = None
    parts: Sequence[ReadPart] = ()
    curves: Sequence[Curves] = ()


class Parcel(NamedTuple):
    """Any chunk for model number `model`, who owns which of its frames, and the recordings that it ends."""

    model: int
    chunk: Tensor | None
    owners: dict[UUID, slice]
    complete: list[Recording]


class Packer:
    """Reads recordings for one or more stages. It holds no model, so it is cheap to send to a process.

    With `keep_sources`, the parcels carry the sources on, so that they can be read a second time.
    """

    def __init__(self, stages: Sequence[LocalStage], keep_sources: bool = True) -> None:
        self._layouts, self._keep_sources = [stage.layout for stage in stages], keep_sources
        self._gaps = [stage.model.frames_between() for stage in stages]

    def pack(self, inputs: Inputs) -> Iterator[Parcel]:
        """Yield a stream of parcels, which complete the inputs in their order.

        The next input is taken only once the one before it has been decoded.
        """
        chunkers, pending = [Chunker(layout) for layout in self._layouts], deque[Recording]()
        for item in inputs:
            unread = [range(sys.maxsize, sys.maxsize)] * len(chunkers)
            group = [Recording(audio, unread) for audio in (item if isinstance(item, list) else [item])]
            shared = SharedDecoding(item, self._layouts) if isinstance(item, list) and item[1:] else None
            pending += group
            for recording in sorted(group, key=lambda each: each.audio.selection.start):
                for model, chunk in self._read(recording, chunkers, shared):
                    yield _parcel(pending, chunkers, model, chunk)
            # An input that was an error from the start need not wait for a chunk.
            if pending and not pending[0].spans:
                yield _parcel(pending, chunkers, 0, None)
        for model, chunker in enumerate(chunkers if pending else []):
            yield _parcel(pending, chunkers, model, chunker.last())

    def _read(
        self, recording: Recording, chunkers: list[Chunker], shared: SharedDecoding | None
    ) -> Iterator[tuple[int, Tensor]]:
        """Add a recording to the stream, and yield the chunks that fill up, each with its model's number."""
        audio = recording.audio
        if isinstance(audio.source, TorchonsetError):
            recording.error, recording.spans = audio.source, []
            return
        for model, (chunker, gap) in enumerate(zip(chunkers, self._gaps, strict=True)):
            yield from ((model, chunk) for chunk in chunker.begin_recording(gap))
        recording.spans = [range(chunker.start, sys.maxsize) for chunker in chunkers]
        try:
            readers = readers_for(audio, self._layouts, shared)
            yield from read_chunks(readers, chunkers)
            recording.parts = [reader.part for reader in readers]
        except TorchonsetError as error:
            recording.error = error
        except Exception as error:  # Whatever a decoder makes of a strange file, only that file fails.
            recording.error = AudioError(f"{audio}: cannot be decoded ({type(error).__name__}: {error})")
        recording.spans = [range(chunker.start, chunker.frames) for chunker in chunkers]
        recording.audio = audio if self._keep_sources else replace(audio, source=b"", name=str(audio))


def _parcel(pending: deque[Recording], chunkers: list[Chunker], model: int, chunk: Tensor | None) -> Parcel:
    """Wrap the chunk that was cut last, and take the recordings that it completes out of `pending`."""
    cut, complete = chunkers[model].cut, []
    spans = {each.identity: each.spans[model] for each in pending if each.spans and chunk is not None}
    owners = {
        identity: slice(max(span.start - cut.start, 0), span.stop - cut.start)
        for identity, span in spans.items()
        if span.start < cut.stop and cut.start < span.stop
    }
    while pending and all(span.stop <= chunkers[at].cut.stop for at, span in enumerate(pending[0].spans)):
        complete.append(pending.popleft())
    return Parcel(model, chunk, owners, complete)


def unpack(stages: Sequence[LocalStage], parcels: Iterable[Parcel]) -> Iterator[list[Recording]]:
    """Start each parcel on its model's device, and yield the recordings that it completes, with curves."""
    gathered = defaultdict[UUID, list[Curves]](lambda: [Curves(stage.model) for stage in stages])
    for model, chunk, owners, complete in parcels:
        if chunk is not None:
            frames = stages[model](chunk)
            for identity, own in owners.items():
                gathered[identity][model].append(frames[own])
        complete = [replace(each, curves=gathered.pop(each.identity, ())) for each in complete]
        for recording in complete:
            for curves, part in zip(recording.curves, recording.parts, strict=False):
                curves.part = part
        yield complete
