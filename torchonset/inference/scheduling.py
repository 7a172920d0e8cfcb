"""Feeding many groups through the decoders and a local stage, and handing each back when it is complete."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torchonset.errors import AudioError
from torchonset.inference.curves import Curves, FileCurves
from torchonset.inference.decoders import Decoders, Job
from torchonset.inference.frames import GroupCurves, LocalStage
from torchonset.inference.inputs import AudioInput
from torchonset.inference.packing import GroupEnd, PackedRow
from torchonset.inference.pieces import LongFile

Inputs = Sequence[AudioInput]
Files = list[FileCurves | AudioError]


class _Group:
    """A group that is decoded as one job."""

    def __init__(self, number: int, inputs: Inputs) -> None:
        self.number, self.inputs = number, inputs


# A job: its group, and which piece of a long file it is.
Key = tuple[_Group, int]


class _SplitFile(_Group):
    """A group of one long file, with a job for each piece. Joins their curves in order."""

    def __init__(self, number: int, inputs: Inputs, file: LongFile, stage: LocalStage) -> None:
        super().__init__(number, inputs)
        self.file, self.done = file, False
        self._curves, self._notes = Curves(stage.finisher), Curves()
        self._early: dict[int, FileCurves | AudioError] = {}
        self._next, self._energies = 0, np.zeros(2)

    def job(self, piece: int) -> Job:
        return (self, piece), [self.file.piece(piece)]

    def add(self, number: int, result: FileCurves | AudioError, again: deque[Job]) -> Files | None:
        """The whole file's result, once it is known. A piece that must be redone goes to `again`."""
        self._early[number] = result
        while not self.done and self._next in self._early:
            piece = self._early.pop(self._next)
            if isinstance(piece, AudioError):
                self.done = True
                return [piece]
            if not self.file.accept(self._next, piece.mixing):
                again.append(self.job(self._next))
                break
            self._curves.append(piece.curves.frames)
            if piece.notes is not None:
                self._notes.append(piece.notes)
            self._energies += piece.energies
            self._next += 1
            if self._next == len(self.file):
                self.done, notes = True, None if piece.notes is None else self._notes.frames
                return [FileCurves(piece.input, self._curves, notes, piece.extent, self._energies)]
        return None


def group_curves(
    stage: LocalStage, decoders: Decoders, groups: Iterable[tuple[int, Inputs]]
) -> Iterator[dict[int, Files]]:
    """After each row, the groups that it completed. Often there are none, but the caller gets a turn."""
    again: deque[Job] = deque()

    def new_jobs() -> Iterator[Job]:
        for number, inputs in groups:
            if file := LongFile.of(inputs, stage.layouts):
                split = _SplitFile(number, inputs, file, stage)
                yield from (split.job(piece) for piece in range(len(file)) if not split.done)
            else:
                yield (_Group(number, inputs), 0), inputs

    def jobs() -> Iterator[Job]:
        while job := (again.popleft() if again else next(fresh, None)):
            yield job

    fresh = new_jobs()
    while True:
        for completed in _run_jobs(stage, decoders, jobs()):
            results = {}
            for (group, piece), files in completed.items():
                result = group.add(piece, files[0], again) if isinstance(group, _SplitFile) else files
                if result is not None:
                    results[group.number] = result
            yield results
        if not again:
            return


def _run_jobs(stage: LocalStage, decoders: Decoders, jobs: Iterable[Job]) -> Iterator[dict[Key, Files]]:
    begun: dict[Key, GroupCurves] = {}
    ended: dict[Key, GroupEnd] = {}

    def completed() -> dict[Key, Files]:
        keys = [key for key in ended if not begun[key].pending]
        return {key: begun.pop(key).files(key[0].inputs, ended.pop(key)) for key in keys}

    for key, event in decoders.events(jobs, stage):
        if key not in begun:
            begun[key] = GroupCurves(None if isinstance(key[0], _SplitFile) else stage.finisher)
        if isinstance(event, PackedRow):
            stage.add(event, begun[key])
        elif isinstance(event, GroupEnd):
            ended[key] = event
        else:
            del begun[key]
        yield completed()
    stage.flush()
    yield completed()
