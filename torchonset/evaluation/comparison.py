"""Score sets of files: estimates that are already written, or detectors run on the recordings."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import TorchonsetError, UsageError
from torchonset.evaluation.datasets import LabelledPair
from torchonset.evaluation.intervals import Interval, f_interval
from torchonset.evaluation.scoring import Matching, Score, match_onsets, merge_close, window_curve
from torchonset.evaluation.sweep import counted, pool_curves, sweep_thresholds, telling_thresholds
from torchonset.io.annotations import read_labels, read_onsets, same_onsets
from torchonset.io.annotations.labels import Labels
from torchonset.io.annotations.pairing import Pair
from torchonset.io.audio import audio_info
from torchonset.io.files.ledger import written_as
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torchonset.detector import Detector
    from torchonset.inference.analysis import Analysis

Times = NDArray[np.float64]
OnError = Callable[[TorchonsetError], None]

_WINDOWS = tuple(milliseconds / 1000 for milliseconds in range(5, 105, 5))
# With fewer onsets, a reference and an estimate can agree that closely by chance.
_LEAST_FOR_A_COPY = 3

_log = logging.getLogger("torchonset")


@dataclass(frozen=True)
class Evaluation:
    """The scores of one method, or of one set of estimates, on many files.

    Attributes:
        name: Of the method, the checkpoint or the estimates.
        matchings: Each file, with its hits, false alarms and misses.
        by_window: The pooled score at each window, in seconds.
        threshold: The one that was used, if a detector was run.
        by_threshold: The pooled score at each threshold that was tried.
    """

    name: str
    matchings: list[tuple[Pair, Matching]]
    by_window: dict[float, Score]
    threshold: float | None = None
    by_threshold: dict[float, Score] = field(default_factory=dict)

    @cached_property
    def files(self) -> list[tuple[Pair, Score]]:
        """Each file, with its score."""
        return [(pair, matching.score) for pair, matching in self.matchings]

    @property
    def pooled(self) -> Score:
        """The counts of all files, added up."""
        return sum((score for _, score in self.files), Score())

    @property
    def best_threshold(self) -> float:
        """Of the thresholds with the best F, the nearest to the one in use."""
        used = self.threshold or 0.0
        return max(self.by_threshold, key=lambda each: (self.by_threshold[each].f_measure, -abs(each - used)))

    def groups(self, column: str) -> dict[str, "Evaluation"]:
        """The files with each value of a manifest's `column`. They have no curves."""
        groups: dict[str, Evaluation] = {}
        for pair, matching in self.matchings:
            value = pair.tags.get(column) or "unknown"
            groups.setdefault(value, Evaluation(value, [], {})).matchings.append((pair, matching))
        return dict(sorted(groups.items()))

    def grouped(self, column: str) -> dict[str, Score]:
        """The pooled score of each of `groups`."""
        return {value: group.pooled for value, group in self.groups(column).items()}

    def interval(self, baseline: "Evaluation | None" = None) -> Interval | None:
        """The 95% interval of the pooled F, or of its difference from that of `baseline`."""
        own = self._by_recording
        if baseline is None:
            return f_interval(list(own.values()))
        if own.keys() != baseline._by_recording.keys():
            raise UsageError(f"{self.name} and {baseline.name} were not scored on the same files")
        return f_interval(list(own.values()), [baseline._by_recording[path] for path in own])

    @cached_property
    def _by_recording(self) -> dict[Path, Score]:
        """The channels of one recording are not independent, so they are resampled together."""
        scores: dict[Path, Score] = {}
        for pair, score in self.files:
            path = pair.partner.resolve()
            scores[path] = scores.get(path, Score()) + score
        return dict(sorted(scores.items()))


def raise_error(error: TorchonsetError) -> None:
    """The `on_error` of a caller for whom no file may be left out."""
    raise error


def joined(name: str, parts: Sequence[Evaluation]) -> Evaluation:
    """One evaluation from several on different files, such as the folds of a cross-validation."""
    matchings = [item for part in parts for item in part.matchings]
    return Evaluation(name, matchings, pool_curves(part.by_window for part in parts))


def evaluate_estimates(
    name: str,
    pairs: Iterable[Pair],
    *,
    window: float,
    merge: float,
    on_error: OnError,
    selection: Selection = WHOLE,
    reading: Mapping[str, Any] | None = None,
) -> Evaluation:
    """Score written estimates. A pair that cannot be read goes to `on_error` and is left out.

    Only the stretch of `selection` counts. `reading` holds keywords of `read_labels`, for the references.
    """
    read = []
    for pair in pairs:
        try:
            read.append((pair, _reference(pair, None, selection, reading), read_onsets(pair.partner)))
        except TorchonsetError as error:
            on_error(error)
    return _score(name, read, window, merge)


def evaluate_detectors(
    detectors: Sequence["Detector"],
    pairs: Iterable[Pair],
    *,
    threshold: float | None,
    window: float,
    merge: float,
    on_error: OnError,
    selection: Selection = WHOLE,
    each_channel: bool = False,
    reading: Mapping[str, Any] | None = None,
    names: Sequence[str] = (),
) -> list[Evaluation]:
    """Run every detector on every recording. A failed file is left out for all, so they stay comparable."""
    from torchonset.inference.analysis import analyse

    done: list[tuple[Pair, Labels, list[Analysis]]] = []
    for pair in pairs:
        try:
            info = audio_info(pair.partner, selection) if each_channel or selection.end else None
            for channel in range(1, info.channels + 1) if info and each_channel else [selection.channel]:
                part = replace(selection, channel=channel)
                analyses = [analyse(detector, pair.partner, selection=part) for detector in detectors]
                reached = float(analyses[0].selection.file_times(analyses[0].duration))
                labels = _reference(pair, info.duration if info and selection.end else reached, part, reading)
                name = f"{pair.name}.ch{channel}" if each_channel else pair.name
                done.append((replace(pair, name=name), labels, analyses))
        except TorchonsetError as error:
            on_error(error)
    evaluations = []
    for index, detector in enumerate(detectors):
        level = detector.threshold if threshold is None else threshold
        found = [(pair, labels, analyses[index].onsets(level).times) for pair, labels, analyses in done]
        labelled = [(_merged(labels, merge), analyses[index]) for _, labels, analyses in done]
        levels = sorted({level, *telling_thresholds(labelled)})
        curve = sweep_thresholds(labelled, levels, window=window, merge=0)
        scored = _score(names[index] if names else detector.name, found, window, merge)
        evaluations.append(replace(scored, threshold=level, by_threshold=curve))
    return evaluations


def _reference(
    pair: Pair, duration: float | None, selection: Selection, reading: Mapping[str, Any] | None
) -> Labels:
    if isinstance(pair, LabelledPair):
        return pair.labels
    # An estimate bears the name of its recording.
    recording = (
        pair.partner if duration or has_audio_suffix(pair.partner.name) else pair.partner.with_suffix("")
    )
    labels = read_labels(pair.reference, duration=duration, recording=recording, **(reading or {}))
    if labels.checked is not None and not len(labels.checked):
        _log.warning("%s: nothing in it is checked, so none of it counts", pair.reference)
    if selection.start or selection.end:
        last = np.nextafter(selection.end or 1e9, 0)
        labels = replace(labels, checked=labels.stretches(last).clip(min=selection.start))
    return labels


def _merged(labels: Labels, distance: float) -> Labels:
    return replace(labels, times=merge_close(labels.times, distance))


def _is_copy(pair: Pair, labels: Labels, found: Times) -> bool:
    """Redirected or copied output bears no stamp, so only its times can tell what it is."""
    reference = counted(labels)
    if len(reference) < _LEAST_FOR_A_COPY or isinstance(pair, LabelledPair):
        return False
    return same_onsets(reference, np.sort(counted(labels, found))) and not written_as(pair.reference)


def _score(name: str, given: Sequence[tuple[Pair, Labels, Times]], window: float, merge: float) -> Evaluation:
    if copies := [pair.reference for pair, labels, found in given if _is_copy(pair, labels, found)]:
        _log.warning(
            "%s%s: holds the same onsets as %s; if it is unedited detector output, the score means nothing",
            copies[0],
            f" and {len(copies) - 1} more" * (len(copies) > 1),
            name,
        )
    items = [(pair, counted(_merged(labels, merge)), counted(labels, found)) for pair, labels, found in given]
    matchings = [(pair, match_onsets(truth, found, window=window, merge=0)) for pair, truth, found in items]
    windows = sorted({*_WINDOWS, window})
    curves = (window_curve(truth, found, windows, merge=0) for _, truth, found in items)
    return Evaluation(name, matchings, pool_curves(curves))
