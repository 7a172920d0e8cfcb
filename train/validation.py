"""Scoring a head on held-out audio, with the same code that `detect` runs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np

from torchonset.detector import Detector
from torchonset.evaluation import Score, score_classes
from torchonset.evaluation.sweep import Curve, plateau_middle, pool_curves, sweep_thresholds
from torchonset.inference.analysis import Analysis, analyse
from torchonset.io.annotations import Labels
from torchonset.io.audio import Audio
from torchonset.io.selection import WHOLE, Selection

from .config import Data
from .data.cache import CachedClip
from .data.recordings import Recording
from .synthesis.clips import CLASS, CLIP_SECONDS, IGNORED, RATE

_THRESHOLDS = np.arange(0.15, 0.76, 0.025).round(3).tolist()
# With fewer held-out examples, a class's best threshold is luck, and that of all classes is safer.
_LEAST_EXAMPLES = 10


class Example(NamedTuple):
    """Audio with its labels, and the part of it that they are for."""

    audio: Audio | Path
    labels: Labels
    selection: Selection = WHOLE

    def analysed(self, detector: Detector) -> Analysis:
        return analyse(detector, self.audio, selection=self.selection)


def as_example(source: Recording | CachedClip, classes: Sequence[str] = ()) -> Example:
    """Make an example of a recording, or of a clip whose onsets are numbered by these `classes`."""
    if isinstance(source, CachedClip):
        onsets = source.onsets[source.onsets[:, CLASS] != IGNORED]
        names = [classes[int(number)] if number >= 0 else "" for number in onsets[:, CLASS]]
        labels = Labels(onsets[:, 0].clip(0), classes=np.array(names))
        return Example(Audio(source.samples().astype(np.float32), RATE, CLIP_SECONDS), labels)
    stretch = WHOLE if source.start is None else Selection(source.start, source.start + source.duration)
    return Example(source.audio, source.checked_labels(), stretch)


def score_head(head: Detector, sources: Sequence[Any], data: Data, calibrate: bool) -> dict[str, Any]:
    """Measure a head's F on recordings or clips: at its thresholds, or with `calibrate` at the best ones.

    Returns:
        The "threshold", and as "score" the pooled F. Each set's F stands under its name. For a head with
        classes, the score is the mean F of those that occur, which "classes" holds by name, and
        "class_thresholds" lists the threshold of each.
    """
    levels = _THRESHOLDS if calibrate else sorted({head.threshold, *head.class_thresholds})
    curves: dict[str, Curve] = defaultdict(lambda: dict.fromkeys(levels, Score()))
    for source in sources:
        example, name = as_example(source, head.classes), getattr(source, "set", "")
        analysis, window = example.analysed(head), data.settings_of(name).window
        if not head.classes:
            curve = sweep_thresholds([(example.labels, analysis)], levels, window=window)
            curves[name] = pool_curves([curves[name], curve])
        for level in levels if head.classes else []:
            for label, score in score_classes(example.labels, analysis.onsets(level), window=window).items():
                curves[label][level] += score
    pooled = pool_curves(curves[name] for name in head.classes or list(curves))
    best = plateau_middle(pooled) if calibrate else head.threshold
    if not head.classes:
        by_set = {name: curve[best].f_measure for name, curve in curves.items() if name}
        return by_set | {"score": pooled[best].f_measure, "threshold": best}
    thresholds, measures = [], {}
    for name, level in zip(head.classes, head.class_thresholds, strict=True):
        examples = curves[name][best].hits + curves[name][best].misses
        if calibrate:
            level = plateau_middle(curves[name], 0.005) if examples >= _LEAST_EXAMPLES else best
        thresholds.append(level)
        if examples:
            measures[name] = curves[name][level].f_measure
    mean_f = mean(measures.values() or [0.0])
    return {"score": mean_f, "threshold": best, "class_thresholds": thresholds, "classes": measures}
