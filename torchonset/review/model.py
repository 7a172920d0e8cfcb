"""A model that a review uses, and the peaks that it finds in a recording."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchonset.detector import Detector
from torchonset.evaluation.scoring import DEFAULT_WINDOW
from torchonset.inference.analysis import Analysis
from torchonset.io.annotations import Labels
from torchonset.review.edits import Peaks, distances, sounds_by_time

# As shares of the detector's own threshold: the lowest one on offer, and how near to it a peak is in doubt.
_LOWEST, _DOUBT = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class Model:
    """A detector with its picking options, as `detect` takes them.

    Attributes:
        checkpoint: The file of its weights, if they are not the shipped ones.
        scores: What a review measured when it tuned this model.
    """

    detector: Detector
    threshold: float | None = None
    min_gap: float | None = None
    checkpoint: Path | None = None
    scores: dict[str, Any] | None = None

    @cached_property
    def identity(self) -> str:
        """The method and a digest of its weights, whatever their names and order. Saved labels hold it."""
        weights = (tensor.cpu().numpy().tobytes() for tensor in self.detector.state_dict().values())
        digest = hashlib.sha256(repr(self.detector.threshold).encode() + b"".join(sorted(weights)))
        return f"{self.detector.name}-{digest.hexdigest()[:8]}"

    @property
    def title(self) -> str:
        return self.checkpoint.name if self.checkpoint else self.detector.name

    @property
    def lowest(self) -> float:
        """The lowest threshold that the page offers."""
        return min(_LOWEST * self.detector.threshold, self.threshold or np.inf)


class Detection(NamedTuple):
    """A model's analysis of one version of a recording.

    Attributes:
        stamp: Tells at a glance whether the recording has been replaced.
        digest: That of the recording's contents, which saved labels hold.
    """

    model: Model
    analysis: Analysis
    stamp: str
    digest: str

    @property
    def duration(self) -> float:
        """In the recording's own seconds, whatever the speed of the analysis."""
        return self.analysis.duration / self.analysis.selection.slow

    @property
    def window(self) -> float:
        """The seconds within which two times stand for the same sound."""
        return DEFAULT_WINDOW / self.analysis.selection.slow


@lru_cache(maxsize=4)
def pick_peaks(detection: Detection, threshold: float | None) -> Peaks:
    """Find the onsets for a threshold, and all weaker peaks. With None, each class has its own threshold."""
    model, detector = detection.model, detection.model.detector
    # Picked twice, as a weak peak can hide a strong one that follows it closely.
    every = detection.analysis.onsets(model.lowest, min_gap=model.min_gap)
    strong = detection.analysis.onsets(threshold, min_gap=model.min_gap)
    limits = dict(zip(detector.classes, detector.class_thresholds, strict=True)) if threshold is None else {}
    sounds: dict[float, Mapping[str, float | None]] = {}
    strengths, is_near = {}, {}
    for onsets in (every, strong):
        # Where several classes have a peak at once, the strongest comes last, and so stands for them.
        for at in onsets.strengths.argsort():
            time = float(onsets.times[at].round(6))
            name = "" if onsets.labels is None else str(onsets.labels[at])
            sounds[time], strengths[time] = {name: None}, float(onsets.strengths[at])
            limit = limits.get(name, strong.threshold)
            is_near[time] = abs(strengths[time] - limit) < _DOUBT * min(limit, detector.threshold)
    found, near = np.unique(strong.times.round(6)), np.array(sorted(filter(is_near.get, is_near)))
    # A weak peak beside an onset stands for the same sound.
    doubtful = near[np.isin(near, found) | (distances(near, found) > detection.window)]
    sounds |= sounds_by_time(Labels.from_onsets(strong))
    return Peaks(found, doubtful, np.union1d(found, doubtful), sounds, strengths)
