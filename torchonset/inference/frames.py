"""From the rows of tapes back to the frames of each file."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.framewise import Framewise
from torchonset.errors import AudioError
from torchonset.inference.batches import BatchRunner, Transfer
from torchonset.inference.decoders import Decoders, Event
from torchonset.inference.groups import Group
from torchonset.inference.settings import Settings
from torchonset.inference.sources import Part, Readable, Source, part_of
from torchonset.inference.tape import Extent, Row, TapeEnd
from torchonset.io.audio.decode import AudioFile
from torchonset.io.selection import WHOLE, Selection


class FileFrames(NamedTuple):
    """A whole file's `(frames, channels)`."""

    frames: NDArray[np.float32]
    extent: Extent
    brightness: float


GroupFrames = tuple[int, list[FileFrames | AudioError]]


def group_frames(
    runner: BatchRunner, decoders: Decoders, groups: Iterable[Group]
) -> Iterator[GroupFrames | None]:
    """Each group as it is completed, and None after each batch, so the caller has turns in long files."""
    # Growing one buffer for a file, unlike keeping many small arrays, does not fragment the heap.
    gathered: dict[int, dict[int, bytearray]] = defaultdict(lambda: defaultdict(bytearray))
    for events, transfers in _one_ahead(runner, decoders.events(groups, runner.layout)):
        rows = chain.from_iterable(transfer.wait() for transfer in transfers)
        for number, event in events:
            if isinstance(event, Row):
                frames = next(rows)
                for file, start, stop in event.spans:
                    gathered[number][file] += frames[start:stop].tobytes()
            elif isinstance(event, TapeEnd):
                yield number, _files(gathered.pop(number, {}), event, runner.layout.hop)
            else:
                gathered.pop(number, None)
        yield None


def _one_ahead(runner: BatchRunner, events: Iterable[Event]) -> Iterator[tuple[list[Event], list[Transfer]]]:
    """Give a batch only when the next has been submitted, so that an accelerator never waits for the host."""
    held: list[tuple[list[Event], list[Transfer]]] = []
    batch: list[Event] = []
    rows = []
    for event in events:
        if isinstance(event[1], Row):
            rows.append(event[1].samples)
        elif held and not rows:  # the end of a group must not make the host wait for the batch sent ahead
            held[-1][0].append(event)
            continue
        batch.append(event)
        if len(rows) >= runner.size or not rows:
            held.append((batch, runner.submit(rows)))
            batch, rows = [], []
            while len(held) > int(runner.asynchronous):
                yield held.pop(0)
    yield from (*held, (batch, runner.submit(rows)))


def _files(buffers: dict[int, bytearray], end: TapeEnd, hop: int) -> list[FileFrames | AudioError]:
    return [
        FileFrames(
            np.frombuffer(buffers[file], np.float32).reshape(extent.samples // hop + 1, -1),
            extent,
            end.brightness[file],
        )
        if isinstance(extent, Extent)
        else extent
        for file, extent in enumerate(end.files)
    ]


def file_frames(framewise: Framewise, path: AudioFile, selection: Selection = WHOLE) -> tuple[Tensor, Extent]:
    """What `framewise.frames` gives for a whole file, without ever holding its audio.

    Args:
        framewise: A feature, or a detector for its local stage. It runs on the device that it is on.
        path: An audio or video file, by its name or open.
        selection: The part to read, which then stands for the whole file.

    Returns:
        `(frames, channels)` on the CPU, and the file's `samples`, `source_rate` and `duration`.

    Example:
        >>> from torchonset.features import MFCC
        >>> frames, extent = file_frames(MFCC(44100, 100), "take.flac")
        >>> frames.shape, extent.duration
        (torch.Size([601, 24]), 6.0)
    """
    return source_frames(framewise, path, None, selection)


def source_frames(
    framewise: Framewise, source: Source | Part, sample_rate: int | None = None, selection: Selection = WHOLE
) -> tuple[Tensor, Extent]:
    """`file_frames` for any source."""
    with part_of(source, sample_rate, selection) as part:
        file = frames_of(framewise, part)
    return torch.from_numpy(file.frames), file.extent


def frames_of(framewise: Framewise, source: Readable) -> FileFrames:
    runner = BatchRunner(framewise, Settings())
    ((_, (file,)),) = filter(None, group_frames(runner, Decoders(0), [(0, [source])]))
    if isinstance(file, AudioError):
        raise file
    return file
