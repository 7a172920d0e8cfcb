"""A model's local stage over whole recordings: packed rows in, each recording's frames out."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike
from typing import BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.framewise import Framewise
from torchonset.detector import Detector, for_recordings
from torchonset.errors import AudioError
from torchonset.inference.batches import BatchRunner, Transfer
from torchonset.inference.curves import Curves, FileCurves
from torchonset.inference.inputs import AudioInput, AudioLike, as_input
from torchonset.inference.packing import Extent, GroupEnd, PackedRow, Span, pack_rows
from torchonset.inference.settings import Settings
from torchonset.io.selection import WHOLE, Selection


class GroupCurves:
    """The frames of a group's inputs so far. `pending` rows are still waiting for the device."""

    def __init__(self, finisher: Detector | None) -> None:
        self.pending = 0
        self._curves: list[dict[int, Curves]] = [defaultdict(lambda: Curves(finisher)), defaultdict(Curves)]

    def add(self, model: int, spans: Sequence[Span], frames: NDArray[np.float32]) -> None:
        for number, start, stop in spans:
            self._curves[model][number].append(frames[start:stop])

    def files(self, inputs: Sequence[AudioInput], end: GroupEnd) -> list[FileCurves | AudioError]:
        curves, notes = self._curves
        return [
            result
            if isinstance(result, AudioError)
            else FileCurves(audio, curves[at], notes[at].frames if at in notes else None, *result)
            for at, (audio, result) in enumerate(zip(inputs, end.inputs, strict=True))
        ]


class LocalStage:
    """Sends rows through a model in batches, on the model's device.

    Args:
        notes: A second model, which gets its rows from the same decoding.
        finisher: See `Curves`.
    """

    def __init__(
        self,
        model: Framewise,
        settings: Settings | None = None,
        *,
        notes: Framewise | None = None,
        finisher: Detector | None = None,
    ) -> None:
        self.model, self.settings, self.notes = model, settings or Settings(), notes
        self.finisher = finisher
        self.runners = [BatchRunner(model, self.settings)]
        if notes:  # compiling it would take longer than it ever saves
            self.runners.append(BatchRunner(notes, replace(self.settings, compile=False)))
        self.layouts = [runner.layout for runner in self.runners]
        self._waiting: list[list[tuple[PackedRow, GroupCurves]]] = [[] for _ in self.runners]
        self._running: deque[tuple[int, list[tuple[list[Span], GroupCurves]], list[Transfer]]] = deque()

    def run(self, audio: AudioInput) -> FileCurves:
        """Decode one input in this process, and return its curves."""
        group = GroupCurves(self.finisher)
        for item in pack_rows([audio], self.layouts):
            if isinstance(item, PackedRow):
                self.add(item, group)
        assert isinstance(item, GroupEnd)
        if isinstance(item.inputs[0], AudioError):
            raise item.inputs[0]
        self.flush()
        (file,) = group.files([audio], item)
        assert isinstance(file, FileCurves)
        return file

    def add(self, row: PackedRow, group: GroupCurves) -> None:
        """Queue a row, whose frames go to `group` when they are ready."""
        if row.values.ndim == 2:
            group.add(row.model, row.spans, row.values)
            return
        group.pending += 1
        self._waiting[row.model].append((row, group))
        runner = self.runners[row.model]
        if len(self._waiting[row.model]) >= runner.size:
            self._submit(row.model)
            # An accelerator keeps one batch queued, so that it never waits for the host.
            self._collect(keep=int(runner.asynchronous))

    def flush(self) -> None:
        """Finish every row that was added."""
        for model, waiting in enumerate(self._waiting):
            if waiting:
                self._submit(model)
        self._collect(keep=0)

    def _submit(self, model: int) -> None:
        batch, self._waiting[model] = self._waiting[model], []
        transfers = self.runners[model].submit([row.values for row, _ in batch])
        self._running.append((model, [(row.spans, group) for row, group in batch], transfers))

    def _collect(self, keep: int) -> None:
        while len(self._running) > keep:
            model, targets, transfers = self._running.popleft()
            rows = chain.from_iterable(transfer.wait() for transfer in transfers)
            for (spans, group), frames in zip(targets, rows, strict=True):
                group.add(model, spans, frames)
                group.pending -= 1


def file_frames(
    framewise: Framewise, path: str | PathLike[str] | BinaryIO, selection: Selection = WHOLE
) -> tuple[Tensor, Extent]:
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
    framewise: Framewise, source: AudioLike, sample_rate: int | None = None, selection: Selection = WHOLE
) -> tuple[Tensor, Extent]:
    """`file_frames` for any source."""
    with as_input(source, sample_rate, selection) as audio:
        file = LocalStage(for_recordings(framewise)).run(audio)
    return torch.from_numpy(file.curves.frames), file.extent
