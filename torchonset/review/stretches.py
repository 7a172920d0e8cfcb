"""The checked stretches that fine-tuning uses: a part to train on, and one that is held out to score on."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from torchonset import evaluation
from torchonset.errors import UsageError
from torchonset.evaluation.scoring import DEFAULT_MERGE, DEFAULT_WINDOW
from torchonset.inference.analysis import analyse_file
from torchonset.io.annotations import Labels, write_labels
from torchonset.io.audio import AudioReader, Selection
from torchonset.review.model import Model

_LEAST_ONSETS, _HELD_SHARE = 5, 0.2
# Scoring more than this would only lengthen the wait.
_MOST_HELD_SECONDS = 120.0
_ONSETS_A_RUN, _MOST_RUNS = 100, 10
_COPY_RATE = 44_100


class Stretch(NamedTuple):
    """A checked `part` of a recording, at the review's channel and speed, with the labels of the whole."""

    audio: Path
    part: Selection
    labels: Labels

    @property
    def inside(self) -> Labels:
        return self.labels.select(self.part.covers(self.labels.times))

    @property
    def onsets(self) -> np.ndarray:
        """The times of its labels, with those of one chord counted once."""
        return evaluation.merge_close(self.inside.onsets, DEFAULT_MERGE / self.part.slow)


def hold_out(stretches: Sequence[Stretch], needs_classes: bool = False) -> tuple[list[Stretch], ...]:
    """Divide stretches into parts to train on, and parts with a fifth of the onsets to score on.

    The onsets are split into up to ten runs, and the end of each run is held out, so that the held-out
    part is spread over the files. Cuts fall between onsets.

    Example:
        >>> training, held = hold_out([Stretch(Path("a.wav"), Selection(0, 11), Labels(np.arange(1, 11)))])
        >>> training[0].part.end, held[0].onsets.tolist()
        (8.5, [9.0, 10.0])
    """
    if (count := sum(len(stretch.onsets) for stretch in stretches)) < _LEAST_ONSETS:
        raise UsageError(f"fine-tuning needs {_LEAST_ONSETS} or more checked onsets, and there are {count}")
    seconds = sum(((part.end or 0) - part.start) * part.slow for _, part, _ in stretches)
    share, is_held = min(_HELD_SHARE, _MOST_HELD_SECONDS / seconds), np.zeros(count, bool)
    for run in np.array_split(is_held, min(math.ceil(count / _ONSETS_A_RUN), _MOST_RUNS)):
        run[-max(round(share * len(run)), 1) :] = True
    parts: tuple[list[Stretch], list[Stretch]] = [], []
    for stretch in stretches:
        onsets, part, labels = stretch.onsets, stretch.part, stretch.inside
        # Training would take an onset with no class for a sound that belongs to none.
        unnamed = labels.times if labels.classes is None else labels.times[labels.classes == ""]
        if needs_classes and len(unnamed):
            raise UsageError(f"{stretch.audio.name}: the checked onset at {unnamed[0]:.3f} s needs a class")
        held, is_held = np.split(is_held, [len(onsets)])
        turns = np.flatnonzero(np.diff(held)) + 1
        edges: list[Any] = [part.start, *((onsets[turns - 1] + onsets[turns]) / 2).tolist(), part.end]
        for (start, end), side in zip(pairwise(edges), np.split(held, turns), strict=True):
            parts[int(side.any())].append(stretch._replace(part=replace(part, start=start, end=end)))
    return parts


def f_measure(model: Model, stretches: Sequence[Stretch], progress: Callable[[], None]) -> float:
    """Score a model on stretches, with the sound around them as context. Its classes must be right too."""
    total = evaluation.Score()
    for stretch in stretches:
        analysis = analyse_file(model.detector, stretch.audio, selection=stretch.part, progress=progress)
        found, labels = analysis.onsets(model.threshold, min_gap=model.min_gap), stretch.inside
        window, merge = np.divide([DEFAULT_WINDOW, DEFAULT_MERGE], stretch.part.slow)
        if model.detector.classes:
            total = sum(evaluation.score_classes(labels, found, window=window, merge=merge).values(), total)
        else:
            total += evaluation.score_onsets(labels.onsets, found.times, window=window, merge=merge)
    return total.f_measure


def write_manifest(stretches: Sequence[Stretch], folder: Path) -> Path:
    """Write labels that mark just these stretches as checked, and a manifest that pairs them with audio."""
    plain = [_as_plain_file(each, folder / f"{number}.wav") for number, each in enumerate(stretches)]
    rows: list[tuple[object, object]] = [("audio", "annotation")]
    for (audio, labels), parts in groupby(plain, lambda each: (each.audio, each.labels)):
        checked = np.array([[each.part.start, each.part.end] for each in parts])
        write_labels(path := folder / f"labels-{len(rows)}.onsets", replace(labels, checked=checked))
        rows.append((audio, path))
    with (folder / "manifest.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return folder / "manifest.csv"


def _as_plain_file(stretch: Stretch, path: Path) -> Stretch:
    """Copy one channel or a slowed stretch to `path`, as training reads the mix at its own speed."""
    if stretch.part.channel is None and stretch.part.slow == 1:
        return stretch
    with soundfile.SoundFile(path, "w", _COPY_RATE, 1, "FLOAT") as file:
        for block in AudioReader(stretch.audio, _COPY_RATE, stretch.part):
            file.write(block)
    labels, in_copy = stretch.inside, stretch.part.relative_times
    ends = None if labels.ends is None else in_copy(labels.ends)
    labels = replace(labels, times=in_copy(labels.times), ends=ends)
    return Stretch(path, Selection(0, file.frames / _COPY_RATE), labels)
