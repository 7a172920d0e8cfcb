"""One detector on one device: groups of files in, onsets out."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchonset.core.devices import device_of
from torchonset.core.framewise import Framewise
from torchonset.core.precision import full_precision
from torchonset.detector import Choice, Detector
from torchonset.errors import AudioError
from torchonset.inference.analysis import Analysis
from torchonset.inference.batches import BatchRunner
from torchonset.inference.decoders import Decoders
from torchonset.inference.frames import FileFrames, GroupFrames, group_frames
from torchonset.inference.groups import Group
from torchonset.inference.hearing import Hearing
from torchonset.inference.models import on_host, prepare_note_curves
from torchonset.inference.results import GroupOutcomes
from torchonset.inference.settings import Settings
from torchonset.inference.sources import Part, Readable, Source, part_of, selection_of
from torchonset.io.audio import Audio
from torchonset.io.audio.decode import AudioFile
from torchonset.io.selection import WHOLE, Selection
from torchonset.onsets import Onsets

# The most frames, padding included, that several files may bring to one call of the global stage.
_GLOBAL_FRAMES = 1 << 16

GroupAnalyses = tuple[int, list[Analysis | AudioError]]


class Pipeline:
    """Runs `detector` where it is, fed by `decoders`, which it closes with itself.

    Only rows go to the device. The global stage runs on the CPU, so that the device holds nothing of a
    recording's length, and is never waited for while it works ahead. Like `group_frames`, the
    iterators give None while no group is complete. A `Part` in a group brings its own selection.
    """

    def __init__(self, detector: Detector, settings: Settings, decoders: Decoders) -> None:
        self._detector, self._settings = detector, settings
        self._decoders = decoders
        self._host = on_host(detector)
        self._on_device = (
            {} if self._host is detector else dict(zip(self._host.modules(), detector.modules(), strict=True))
        )
        self._runners: dict[Framewise, BatchRunner] = {}

    def run(self, groups: Iterable[Group]) -> Iterator[GroupOutcomes | None]:
        for done in self.analyse(groups):
            yield done and (
                done[0],
                [_pick(f, self._settings) if isinstance(f, Analysis) else f for f in done[1]],
            )

    def analyse(self, groups: Iterable[Group]) -> Iterator[GroupAnalyses | None]:
        waiting = ((number, list(map(self._in_context, files))) for number, files in groups)
        router, settings = self._host.router(), self._settings
        measured = settings.notes or settings.min_level is not None
        if router is None and not measured:
            yield from self._analyse_with(self._host, waiting)
            return
        # More than one pass: take no more groups than are worked on, as other pipelines may want them.
        while some := dict(islice(waiting, self._decoders.appetite)):
            found = (
                self._route_then_analyse(router, some)
                if router
                else self._analyse_with(self._host, some.items())
            )
            yield from self._with_note_curves(found, some) if measured else found

    def close(self) -> None:
        self._decoders.close()

    def _in_context(self, source: Readable) -> Readable:
        if isinstance(source, Part):
            return Part(source.source, source.selection.with_margin())
        selection = self._settings.selection
        return (
            source
            if isinstance(source, Audio) or selection == WHOLE
            else Part(source, selection.with_margin())
        )

    def _analyse_with(self, detector: Detector, groups: Iterable[Group]) -> Iterator[GroupAnalyses | None]:
        hearing = Hearing(detector, detector.name)
        begun: dict[int, Sequence[Readable]] = {}
        for done in self._frames(
            detector, ((number, begun.setdefault(number, files)) for number, files in groups)
        ):
            if done is None:
                yield None
                continue
            number, files = done
            strengths = _finish(detector, files)
            analyses: list[Analysis | AudioError] = []
            for at, (source, file) in enumerate(zip(begun.pop(number), files, strict=True)):
                if isinstance(file, AudioError):
                    analyses.append(file)
                    continue
                _, rate, duration = file.extent
                hearing.check(source, rate, file.brightness)
                strength = strengths[at][: len(file.frames)]
                analyses.append(
                    Analysis(self._detector, strength, rate, duration, selection=selection_of(source))
                )
            yield number, analyses

    def _with_note_curves(
        self, analysed: Iterable[GroupAnalyses | None], groups: Mapping[int, Sequence[Readable]]
    ) -> Iterator[GroupAnalyses | None]:
        """One more pass over the files that could be read."""
        results: dict[int, list[Analysis | AudioError]] = {}
        for done in analysed:
            results.update([done] if done else [])
            yield None
        good = {
            n: [at for at, each in enumerate(found) if isinstance(each, Analysis)]
            for n, found in results.items()
        }
        curves = prepare_note_curves(device_of(self._detector))
        if curves not in self._runners:
            # Compiling it would take longer than it ever saves.
            self._runners[curves] = BatchRunner(curves, replace(self._settings, compile=False))
        for heard in self._frames(curves, [(n, [groups[n][at] for at in good[n]]) for n in results]):
            if heard:
                found = results[heard[0]]
                for at, file in zip(good[heard[0]], heard[1], strict=True):
                    analysis = cast(Analysis, found[at])
                    found[at] = (
                        file if isinstance(file, AudioError) else replace(analysis, note_curves=file.frames)
                    )
            yield heard and (heard[0], results[heard[0]])

    def _route_then_analyse(
        self, router: Framewise, groups: Mapping[int, Sequence[Readable]]
    ) -> Iterator[GroupAnalyses | None]:
        """Two passes, so that each detector runs on its own files alone."""
        results: dict[int, dict[int, Analysis | AudioError]] = {}
        # Detector -> group -> file -> the choice that leads to that detector.
        routes: dict[Detector, dict[int, dict[int, Choice]]] = defaultdict(lambda: defaultdict(dict))
        for heard in self._frames(router, groups.items()):
            if heard:
                number, files = heard
                results[number] = {at: file for at, file in enumerate(files) if isinstance(file, AudioError)}
                for at, probabilities in _finish(router, files).items():
                    choice = self._host.choose(probabilities)
                    routes[choice.detector][number][at] = choice
            yield None
        for detector, chosen in routes.items():
            shares = [(number, [groups[number][at] for at in choices]) for number, choices in chosen.items()]
            for analysed in self._analyse_with(detector, shares):
                if analysed:
                    number, analyses = analysed
                    for (at, choice), analysis in zip(chosen[number].items(), analyses, strict=True):
                        results[number][at] = _as_chosen(analysis, choice)
                yield None
        for number, found in results.items():
            yield number, [found[at] for at in range(len(found))]

    def _frames(self, model: Framewise, groups: Iterable[Group]) -> Iterator[GroupFrames | None]:
        """The local stage of the host's `model`, run by its counterpart on the device."""
        if model not in self._runners:
            self._runners[model] = BatchRunner(
                cast(Framewise, self._on_device.get(model, model)), self._settings
            )
        return group_frames(self._runners[model], self._decoders, groups)


def _pick(analysis: Analysis, settings: Settings) -> Onsets:
    picking = settings.threshold, settings.backtrack, settings.min_gap
    return analysis.onsets(*picking, min_level=settings.min_level, count=settings.count, notes=settings.notes)


def _as_chosen(found: Analysis | AudioError, choice: Choice) -> Analysis | AudioError:
    if isinstance(found, AudioError):
        return found
    strength = choice.detector.picker.thinned(found.strength * choice.scale, choice.gap)
    return replace(found, strength=strength, family=choice.family, selected_method=choice.method)


@torch.inference_mode()
def _finish(model: Any, files: Sequence[FileFrames | AudioError]) -> dict[int, Tensor]:
    """The global stage of a detector or its router for each good file, in batches of similar length."""
    good = {index: file for index, file in enumerate(files) if isinstance(file, FileFrames)}
    waiting = sorted(good, key=lambda index: len(good[index].frames))
    results: dict[int, Tensor] = {}
    while waiting:
        size, channels = good[waiting[-1]].frames.shape
        count = max(_GLOBAL_FRAMES // size, 1)
        waiting, batch = waiting[:-count], waiting[-count:]
        if len(batch) == 1:
            padded = good[batch[0]].frames[None]
        else:
            padded = np.zeros((len(batch), size, channels), np.float32)
            for row, index in zip(padded, batch, strict=True):
                row[: len(good[index].frames)] = good[index].frames
        lengths = torch.from_numpy(np.array([good[index].extent.samples for index in batch], np.int64))
        with full_precision(lengths.device):
            results.update(zip(batch, model.finish(torch.from_numpy(padded), lengths), strict=True))
    return results


def analyse(
    detector: Detector,
    source: Source | Part,
    sample_rate: int | None = None,
    *,
    selection: Selection = WHOLE,
    notes: bool = False,
) -> Analysis:
    """`analyse_file` for any source: a file, samples with their `sample_rate`, or an `Audio`."""
    return _analyse_one(detector, source, sample_rate, Settings(selection=selection, notes=notes))


def find_onsets(
    detector: Detector, source: Source | Part, sample_rate: int | None, settings: Settings
) -> Onsets:
    """What `Pipeline.run` gives for one source, in this process. Its error is raised."""
    return _pick(_analyse_one(detector, source, sample_rate, settings), settings)


def _analyse_one(
    detector: Detector, source: Source | Part, sample_rate: int | None, settings: Settings
) -> Analysis:
    with part_of(source, sample_rate, settings.selection) as part:
        ((_, (analysis,)),) = filter(None, Pipeline(detector, settings, Decoders(0)).analyse([(0, [part])]))
        if isinstance(analysis, AudioError):
            raise analysis
    return analysis


def analyse_file(
    detector: Detector, path: AudioFile, *, selection: Selection = WHOLE, notes: bool = False
) -> Analysis:
    """Stream a file of any length through a detector, in this process.

    Args:
        detector: It runs on the device that it is on.
        path: An audio or video file, by its name or open.
        selection: The part to hear.
        notes: Also keep what `onsets` needs for `notes` and `min_level`.

    Returns:
        The `strength` on the CPU, from which `onsets` picks at any threshold.

    Example:
        >>> analysis = analyse_file(torchonset.create_detector("superflux"), "take.flac")
        >>> len(analysis.onsets(threshold=1000).times)
        0
    """
    return analyse(detector, path, selection=selection, notes=notes)
