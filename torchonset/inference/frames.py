"""Running a model's local stage over one whole recording, a chunk at a time."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import BinaryIO

from torch import Tensor

from torchonset.core.framewise import Framewise
from torchonset.detector import for_recordings
from torchonset.inference.chunks import Chunker
from torchonset.inference.global_stage import Curves
from torchonset.inference.inputs import AudioInput, AudioLike, Extent, as_input
from torchonset.inference.local_stage import LocalStage
from torchonset.inference.reading import read_chunks, readers_for
from torchonset.io.selection import WHOLE, Selection


def curves_of(
    audio: AudioInput,
    stages: Sequence[LocalStage],
    progress: Callable[[], object] | None = None,
    finish_early: bool = True,
) -> list[Curves]:
    """Read a recording once, and gather the frames of each stage. `progress` is called after each chunk."""
    readers = readers_for(audio, [stage.layout for stage in stages])
    chunkers = [Chunker(stage.layout, reader.device) for stage, reader in zip(stages, readers, strict=True)]
    curves = [Curves(stage.model, finish_early) for stage in stages]
    for number, chunk in read_chunks(readers, chunkers):
        curves[number].append(stages[number](chunk))
        del chunk
        if progress:
            progress()
    for stage, reader, chunker, gathered in zip(stages, readers, chunkers, curves, strict=True):
        gathered.append(stage(chunker.last()))
        gathered.part = reader.part
    return curves


def file_frames(
    framewise: Framewise, path: str | PathLike[str] | BinaryIO, selection: Selection = WHOLE
) -> tuple[Tensor, Extent]:
    """Give what `framewise.frames` gives for a whole file, without ever holding its audio.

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
    framewise: Framewise, source: AudioLike, sample_rate: int | None = None, selection: Selection = WHOLE
) -> tuple[Tensor, Extent]:
    """Do what `file_frames` does, for any source."""
    with as_input(source, sample_rate, selection) as audio:
        (curves,) = curves_of(audio, [LocalStage(for_recordings(framewise))], finish_early=False)
    return curves.frames().cpu(), curves.part.extent
