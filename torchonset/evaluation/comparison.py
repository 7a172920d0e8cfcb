"""Score sets of files: estimates that are already written, or detectors run on the recordings."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torchonset.errors import TorchonsetError, UsageError
from torchonset.evaluation import sweep
from torchonset.evaluation.classes import Confusions, count_confusions, score_classes
from torchonset.evaluation.datasets import LabelledPair
from torchonset.evaluation.doubts import doubt_about_labels
from torchonset.evaluation.intervals import Interval, f_interval
from torchonset.evaluation.pairing import Pair
from torchonset.evaluation.scoring import DEFAULT_MERGE, DEFAULT_WINDOW, Matching, Score, match_onsets
from torchonset.io.annotations import Labels, read_labels
from torchonset.io.annotations.choice import same_onsets
from torchonset.io.audio import audio_info
from torchonset.io.files.ledger import written_as
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torchonset.detector import Detector

# A pair of files, the true labels, and what was found.
Compared = tuple[Pair, Labels, Labels]

_WINDOWS = tuple(milliseconds / 1000 for milliseconds in range(5, 105, 5))
# With fewer onsets, a reference and an estimate can agree that closely by chance.
_LEAST_FOR_A_COPY = 3

_log = logging.getLogger("torchonset")


@dataclass(frozen=True)
class Evaluation:
    """The scores of one method, or of one set of estimates, on many files.

    Attributes:
        name: The name of the method, the checkpoint or the estimates.
        matchings: Each file, with its hits, false alarms and misses.
        by_window: The pooled score at each window, in seconds.
        threshold: The threshold that was used, if a detector was run with the same for all of its classes.
        by_threshold: The pooled score at each threshold that was tried.
        by_class: The pooled score of each class, if both the references and the estimates have classes.
        confusions: How often each true class was missed where another was found, by the two names.
    """

    name: str
    matchings: list[tuple[Pair, Matching]]
    by_window: dict[float, Score]
    threshold: float | None = None
    by_threshold: dict[float, Score] = field(default_factory=dict)
    by_class: dict[str, Score] = field(default_factory=dict)
    confusions: Confusions = field(default_factory=Confusions)

    @cached_property
    def files(self) -> list[tuple[Pair, Score]]:
        """List each file with its score."""
        return [(pair, matching.score) for pair, matching in self.matchings]

    @property
    def pooled(self) -> Score:
        """Add up the counts of all files."""
        return sum((score for _, score in self.files), Score())

    @property
    def best_threshold(self) -> float:
        """Find the threshold with the best F. Of several, it is the nearest to the one in use."""
        used = self.threshold or 0.0
        return max(self.by_threshold, key=lambda each: (self.by_threshold[each].f_measure, -abs(each - used)))

    def groups(self, column: str) -> dict[str, "Evaluation"]:
        """Split the files by their value in a manifest's `column`. The parts have no curves."""
        groups: dict[str, Evaluation] = {}
        for pair, matching in self.matchings:
            value = pair.tags.get(column) or "unknown"
            groups.setdefault(value, Evaluation(value, [], {})).matchings.append((pair, matching))
        return dict(sorted(groups.items()))

    def grouped(self, column: str) -> dict[str, Score]:
        """Pool the score of each of `groups`."""
        return {value: group.pooled for value, group in self.groups(column).items()}

    def interval(self, baseline: "Evaluation | None" = None) -> Interval | None:
        """Estimate the 95% interval of the pooled F, or of its difference from that of `baseline`."""
        own = self._by_recording
        if baseline is None:
            return f_interval(list(own.values()))
        if own.keys() != baseline._by_recording.keys():
            raise UsageError(f"{self.name} and {baseline.name} were not scored on the same files")
        return f_interval(list(own.values()), [baseline._by_recording[path] for path in own])

    @cached_property
    def _by_recording(self) -> dict[Path, Score]:
        """Pool the channels of each recording, which are not independent and so are resampled together."""
        scores = sweep.pool_curves({pair.partner.resolve(): score} for pair, score in self.files)
        return dict(sorted(scores.items()))


def raise_error(error: TorchonsetError) -> None:
    """Raise the error. This is the `on_error` of a caller for whom no file may be left out."""
    raise error


def joined(name: str, parts: Sequence[Evaluation]) -> Evaluation:
    """Make one evaluation of several on different files, such as the folds of a cross-validation."""
    matchings = [item for part in parts for item in part.matchings]
    by_window = sweep.pool_curves(part.by_window for part in parts)
    by_class = dict(sorted(sweep.pool_curves(part.by_class for part in parts).items()))
    confusions = sum((part.confusions for part in parts), Confusions())
    return Evaluation(name, matchings, by_window, by_class=by_class, confusions=confusions)


@dataclass(frozen=True)
class Scoring:
    """The settings by which files are read and scored.

    Attributes:
        on_error: Gets the error of a pair that cannot be read, which is then left out.
        selection: The part of each recording that is scored.
        reading: Keywords of `read_labels`, for the references.
        each_channel, threshold: How detectors are run. By default each has its own threshold.
    """

    window: float = DEFAULT_WINDOW
    merge: float = DEFAULT_MERGE
    on_error: Callable[[TorchonsetError], None] = raise_error
    selection: Selection = WHOLE
    reading: Mapping[str, Any] | None = None
    each_channel: bool = False
    threshold: float | None = None


def evaluate_estimates(name: str, pairs: Iterable[Pair], **options: Any) -> Evaluation:
    """Score estimates that are already written. The `options` are those of `Scoring`."""
    scoring, compared = Scoring(**options), []
    for pair in pairs:
        try:
            compared.append((pair, _reference(pair, None, scoring), read_labels(pair.partner)))
        except TorchonsetError as error:
            scoring.on_error(error)
    _warn_of_notes([compared])
    return _score(name, compared, scoring)


def evaluate_detectors(
    models: Sequence["Detector"], pairs: Iterable[Pair], **options: Any
) -> list[Evaluation]:
    """Run every detector on every recording. A failed file is left out for all, so they stay comparable.

    The `options` are those of `Scoring`.
    """
    from torchonset.inference.analysis import analyse

    scoring, done = Scoring(**options), []
    selection, each_channel, threshold = scoring.selection, scoring.each_channel, scoring.threshold
    for pair in pairs:
        try:
            info = audio_info(pair.partner, selection) if each_channel or selection.end else None
            for channel in range(1, info.channels + 1) if info and each_channel else [selection.channel]:
                part = replace(selection, channel=channel)
                analyses = [analyse(detector, pair.partner, selection=part) for detector in models]
                reached = float(analyses[0].selection.file_times(analyses[0].duration))
                labels = _reference(pair, info.duration if info and selection.end else reached, scoring)
                name = f"{pair.name}.ch{channel}" if each_channel else pair.name
                done.append((replace(pair, name=name), labels, analyses))
        except TorchonsetError as error:
            scoring.on_error(error)
    evaluations, compared = [], []
    for index, detector in enumerate(models):
        level = detector.threshold if threshold is None else threshold
        labelled = [(labels, analyses[index]) for _, labels, analyses in done]
        levels = sorted({level, *sweep.distinct_thresholds(labelled, scoring.merge)})
        curve = sweep.sweep_thresholds(labelled, levels, window=scoring.window, merge=scoring.merge)
        compared.append([(*item[:2], Labels.from_onsets(item[2][index].onsets(threshold))) for item in done])
        # By default, each class has a threshold of its own.
        used = threshold if detector.classes else level
        scored = _score(detector.name, compared[-1], scoring)
        evaluations.append(replace(scored, threshold=used, by_threshold=curve))
    _warn_of_notes(compared)
    return evaluations


def _reference(pair: Pair, duration: float | None, scoring: Scoring) -> Labels:
    """Read a pair's true labels, with only the selected stretch marked as checked."""
    if isinstance(pair, LabelledPair):
        return pair.labels
    # An estimate bears the name of its recording.
    is_recording, selection = duration or has_audio_suffix(pair.partner.name), scoring.selection
    recording = pair.partner if is_recording else pair.partner.with_suffix("")
    labels = read_labels(pair.reference, duration=duration, recording=recording, **(scoring.reading or {}))
    if labels.checked is not None and not len(labels.checked):
        _log.warning("%s: nothing in it is checked, so none of it counts", pair.reference)
    if selection.start or selection.end:
        last = np.nextafter(selection.end or 1e9, 0)
        labels = replace(labels, checked=labels.stretches(last).clip(min=selection.start))
    return labels


def _warn_of_notes(compared: Sequence[Sequence[Compared]]) -> None:
    """Name each reference that agrees with none of the methods. One poor method is no reason for doubt."""
    for items in zip(*compared, strict=True):
        doubts = [doubt_about_labels(pair.reference, labels, found.onsets) for pair, labels, found in items]
        if all(doubts):
            _log.warning("%s", doubts[0])


def _is_copy(pair: Pair, labels: Labels, found: Labels) -> bool:
    """Tell whether a reference repeats the estimate, as a copied output does that has no record."""
    truth, guesses = sweep.scored_times(labels, found, merge=0)
    agrees = len(truth) >= _LEAST_FOR_A_COPY and same_onsets(truth, guesses)
    return agrees and not isinstance(pair, LabelledPair) and not written_as(pair.reference)


def _score(name: str, compared: Sequence[Compared], scoring: Scoring) -> Evaluation:
    """Score the pairs as a whole and by class, and warn of references that repeat the estimates."""
    if copies := [item[0].reference for item in compared if _is_copy(*item)]:
        files = f"{copies[0]}" + f" and {len(copies) - 1} more" * (len(copies) > 1)
        caveat = "if it is unedited detector output, the score means nothing"
        _log.warning("%s: holds the same onsets as %s; %s", files, name, caveat)
    window, parts = scoring.window, []
    # Classes are scored only if no file that has onsets lacks them, as the scores would then be partial.
    by_class = all(each.class_names for _, *both in compared for each in both if len(each.times))
    if not by_class and any(labels.class_names and found.class_names for _, labels, found in compared):
        _log.warning("%s: classes are not scored, as some of the files have none", name)
    for pair, labels, found in compared:
        times = sweep.scored_times(labels, found, scoring.merge)
        curve = sweep.window_curve(*times, sorted({*_WINDOWS, window}), merge=0)
        parts.append(Evaluation(name, [(pair, match_onsets(*times, window=window, merge=0))], curve))
        if by_class:
            parts[-1].by_class.update(score_classes(labels, found, window=window, merge=scoring.merge))
            parts[-1].confusions.update(count_confusions(labels, found, window=window, merge=scoring.merge))
    return joined(name, parts)
