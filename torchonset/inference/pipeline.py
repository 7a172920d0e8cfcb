"""One model on one device: groups of recordings in, their onsets or families out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from torchonset.core.framewise import Framewise
from torchonset.detector import ChosenDetector, Detector
from torchonset.errors import AudioError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.analysis import Analysis, analyses_of, detector_stage
from torchonset.inference.classification import check_stretch, classification_of
from torchonset.inference.curves import FileCurves, finish
from torchonset.inference.decoders import Decoders
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioInput, Group
from torchonset.inference.models import on_host, same_part
from torchonset.inference.scheduling import Inputs, group_curves
from torchonset.inference.settings import Settings

Result = TypeVar("Result")
# A group's number and a result for each of its inputs, or None while no group is complete.
Progress = tuple[int, list[Result | AudioError]] | None


class Pipeline:
    """Runs a detector or the classifier where it is, fed by `decoders`, which it closes with itself.

    Only rows go to the device. The global stage runs on the CPU, so that the device holds nothing of a
    recording's length. Groups are taken one at a time, as the decoders become free.
    """

    def __init__(self, model: Framewise, settings: Settings, decoders: Decoders) -> None:
        self._model: Any = model
        self._host: Any = on_host(model)
        self._settings, self._decoders = settings, decoders
        self.stages: dict[Framewise, LocalStage] = {}

    def run(self, groups: Iterable[Group]) -> Iterator[Progress[Any]]:
        """A detector's `Onsets`, or the classifier's `Classification`, for each input."""
        if isinstance(self._model, FamilyClassifier):
            yield from self._pass(self._host, self._inputs(groups), self._classify)
            return
        for done in self.analyse(groups):
            yield done and (
                done[0],
                [each.pick(self._settings) if isinstance(each, Analysis) else each for each in done[1]],
            )

    def analyse(self, groups: Iterable[Group]) -> Iterator[Progress[Analysis]]:
        waiting = (
            (number, [each.with_margin(self._host) for each in inputs])
            for number, inputs in self._inputs(groups)
        )
        if not (router := self._host.router()):
            yield from self._pass(
                self._host, waiting, lambda files: analyses_of(self._model, self._host, files)
            )
            return
        # Take no more groups than are worked on, as other pipelines may want them.
        while some := dict(islice(waiting, self._decoders.groups_in_flight)):
            yield from self._route(router, some)

    def close(self) -> None:
        self._decoders.close()

    def _inputs(self, groups: Iterable[Group]) -> Iterator[tuple[int, Inputs]]:
        selection = self._settings.selection
        for number, inputs in groups:
            yield number, [AudioInput(each, selection) if isinstance(each, Path) else each for each in inputs]

    def _classify(self, files: Sequence[FileCurves]) -> list[Any]:
        for file in files:
            check_stretch(self._settings.every, file.input.selection)
        return [classification_of(self._host, file, self._settings.every) for file in files]

    def _route(self, router: Framewise, groups: Mapping[int, Inputs]) -> Iterator[Progress[Analysis]]:
        """Two passes: one to choose a method for each input, and one in which each method gets its own."""
        results: dict[int, list[Any]] = {}
        for done in self._pass(
            router, groups.items(), lambda files: map(self._host.choose, finish(router, files))
        ):
            results.update([done] if done else [])
            yield None
        choices: dict[AudioInput, ChosenDetector] = {}
        # Method -> group -> the positions of its inputs in that group.
        shares: dict[Detector, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        for number, found in results.items():
            for at, choice in enumerate(found):
                if not isinstance(choice, AudioError):
                    choices[groups[number][at]] = choice
                    shares[choice.detector][number].append(at)
        for method, share in shares.items():

            def analyses(files: Sequence[FileCurves], method: Detector = method) -> list[Analysis]:
                return analyses_of(self._model, method, files, [choices[file.input] for file in files])

            own = [(number, [groups[number][at] for at in places]) for number, places in share.items()]
            for analysed in self._pass(method, own, analyses):
                if analysed:
                    for at, analysis in zip(share[analysed[0]], analysed[1], strict=True):
                        results[analysed[0]][at] = analysis
                yield None
        yield from results.items()

    def _pass(
        self,
        model: Framewise,
        groups: Iterable[tuple[int, Inputs]],
        conclude: Callable[[Sequence[FileCurves]], Iterable[Result]],
    ) -> Iterator[Progress[Result]]:
        """Run the host's `model` on the device, then `conclude` on the files that could be read."""
        if model not in self.stages:
            placed = same_part(model, self._host, self._model)
            self.stages[model] = (
                detector_stage(placed, model, self._settings)
                if isinstance(model, Detector) and isinstance(placed, Detector)
                else LocalStage(placed, self._settings)
            )
        for done in group_curves(self.stages[model], self._decoders, groups):
            # Groups that one batch completes share their global stage too.
            good = [file for files in done.values() for file in files if isinstance(file, FileCurves)]
            results = iter(conclude(good))
            for number, files in done.items():
                yield number, [file if isinstance(file, AudioError) else next(results) for file in files]
            if not done:
                yield None
