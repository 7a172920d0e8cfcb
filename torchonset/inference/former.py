"""What the corpus engines call until they use `Analyser`."""

from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from numpy.typing import NDArray

from torchonset.core.devices import device_of
from torchonset.core.framewise import Framewise
from torchonset.detector import ChosenDetector, Detector
from torchonset.errors import AudioError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.batches import BatchRunner, Transfer
from torchonset.inference.classification import Classification
from torchonset.inference.curves import Curves, FileCurves, finish
from torchonset.inference.inputs import AudioInput
from torchonset.inference.models import prepare_note_curves
from torchonset.inference.packing import GroupEnd, PackedRow, Span, pack_rows
from torchonset.inference.picking import Analysis
from torchonset.inference.settings import Settings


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


def detector_stage(detector: Detector, on_cpu: Detector, settings: Settings) -> LocalStage:
    """The local stage of `detector`, with any note curves that `settings` need. `on_cpu` is its CPU copy."""
    notes = prepare_note_curves(device_of(detector)) if settings.needs_note_curves else None
    return LocalStage(detector, settings, notes=notes, finisher=on_cpu)


def analyses_of(
    detector: Detector,
    on_cpu: Detector,
    files: Sequence[FileCurves],
    choices: Sequence[ChosenDetector] | None = None,
) -> list[Analysis]:
    """Run the global stage of `on_cpu`: the CPU copy of `detector`, or of the method that it chose."""
    analyses = []
    for number, (file, strength) in enumerate(zip(files, finish(on_cpu, files), strict=True)):
        family = method = None
        if choices:
            choice = choices[number]
            strength = on_cpu.picker.thinned(strength * choice.scale, choice.gap)
            family, method = choice.family, choice.method
        _, rate, duration = file.extent
        selection = file.input.selection
        analyses.append(
            Analysis(
                detector, strength, rate, duration, family, method, selection, file.notes, {}, file.input
            )
        )
    return analyses


@torch.inference_mode()
def classification_of(classifier: FamilyClassifier, file: FileCurves, seconds: float) -> Classification:
    """Pool a recording's evidence over each `seconds`, which may be infinite."""
    selection = file.input.selection
    rows = classifier.stretches(torch.from_numpy(file.curves.frames), seconds * selection.slow).tolist()
    stretches = [
        dict(sorted(zip(classifier.classes, row, strict=True), key=lambda item: -item[1])) for row in rows
    ]
    return Classification(
        stretches, file.extent.source_rate, float(selection.file_times(file.extent.duration))
    )
