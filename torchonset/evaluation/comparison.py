"""Score sets of files: estimates that are already written, or detectors run on the recordings."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import TorchonsetError
from torchonset.evaluation.scoring import Score, merge_close, score_onsets, window_curve
from torchonset.evaluation.sweep import counted, pool_curves, sweep_thresholds, telling_thresholds
from torchonset.io.annotations import read_labels, read_onsets
from torchonset.io.annotations.labels import Labels
from torchonset.io.annotations.pairing import Pair
from torchonset.io.audio import audio_info
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torchonset.detector import Detector
    from torchonset.inference.analysis import Analysis

Times = NDArray[np.float64]
OnError = Callable[[TorchonsetError], None]

_WINDOWS = tuple(milliseconds / 1000 for milliseconds in range(5, 105, 5))


@dataclass(frozen=True)
class Evaluation:
    """One method, or one set of estimates, over many files. The two curves are pooled."""

    name: str
    files: list[tuple[Pair, Score]]
    by_window: dict[float, Score]
    threshold: float | None = None
    by_threshold: dict[float, Score] = field(default_factory=dict)

    @property
    def pooled(self) -> Score:
        return sum((score for _, score in self.files), Score())

    @property
    def best_threshold(self) -> float:
        """Of the thresholds with the best F, the nearest to the one in use."""
        used = self.threshold or 0.0
        return max(self.by_threshold, key=lambda each: (self.by_threshold[each].f_measure, -abs(each - used)))

    def grouped(self, column: str) -> dict[str, Score]:
        """Scores pooled over each value of a manifest's column."""
        groups: dict[str, Score] = {}
        for pair, score in self.files:
            value = pair.tags.get(column) or "unknown"
            groups[value] = groups.get(value, Score()) + score
        return dict(sorted(groups.items()))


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
            truth = _reference(pair, merge, None, selection, reading)
            read.append((pair, truth, read_onsets(pair.partner)))
        except TorchonsetError as error:
            on_error(error)
    return _score(name, read, window)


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
) -> list[Evaluation]:
    """Run every detector on every recording. A failed file is left out for all, so they stay comparable."""
    from torchonset.inference.pipeline import analyse

    done: list[tuple[Pair, Labels, list[Analysis]]] = []
    for pair in pairs:
        try:
            info = audio_info(pair.partner, selection) if each_channel or selection.end else None
            for channel in range(1, info.channels + 1) if info and each_channel else [selection.channel]:
                heard = replace(selection, channel=channel)
                analyses = [analyse(detector, pair.partner, selection=heard) for detector in detectors]
                reached = float(analyses[0].selection.file_times(analyses[0].duration))
                truth = _reference(
                    pair, merge, info.duration if info and selection.end else reached, heard, reading
                )
                done.append(
                    (
                        replace(pair, name=f"{pair.name}.ch{channel}") if each_channel else pair,
                        truth,
                        analyses,
                    )
                )
        except TorchonsetError as error:
            on_error(error)
    evaluations = []
    for index, detector in enumerate(detectors):
        level = detector.threshold if threshold is None else threshold
        found = [(pair, truth, analyses[index].onsets(level).times) for pair, truth, analyses in done]
        labelled = [(truth, analyses[index]) for _, truth, analyses in done]
        curve = sweep_thresholds(
            labelled, sorted({level, *telling_thresholds(labelled)}), window=window, merge=0
        )
        evaluations.append(replace(_score(detector.name, found, window), threshold=level, by_threshold=curve))
    return evaluations


def _reference(
    pair: Pair, merge: float, duration: float | None, selection: Selection, reading: Mapping[str, Any] | None
) -> Labels:
    # An estimate bears the name of its recording.
    recording = (
        pair.partner if duration or has_audio_suffix(pair.partner.name) else pair.partner.with_suffix("")
    )
    labels = read_labels(pair.reference, duration=duration, recording=recording, **(reading or {}))
    if labels.checked is not None and not len(labels.checked):
        logging.getLogger("torchonset").warning(
            "%s: nothing in it is checked, so none of it counts", pair.reference
        )
    if selection.start or selection.end:
        last = np.nextafter(selection.end or 1e9, 0)
        labels = replace(labels, checked=labels.stretches(last).clip(min=selection.start))
    return replace(labels, times=merge_close(labels.times, merge))


def _score(name: str, given: Sequence[tuple[Pair, Labels, Times]], window: float) -> Evaluation:
    items = [(pair, counted(labels), counted(labels, found)) for pair, labels, found in given]
    files = [(pair, score_onsets(truth, found, window=window, merge=0)) for pair, truth, found in items]
    windows = sorted({*_WINDOWS, window})
    return Evaluation(
        name, files, pool_curves(window_curve(truth, found, windows, merge=0) for _, truth, found in items)
    )
