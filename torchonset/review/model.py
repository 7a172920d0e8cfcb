"""The detector that a review uses, and what it finds."""

import hashlib
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.detector import Detector
from torchonset.inference.analysis import Analysis
from torchonset.review.edits import Times

# As shares of the detector's own threshold: the lowest one on offer, and how near to it a peak is in doubt.
_LOWEST, _DOUBT = 0.1, 0.5


class Peaks(NamedTuple):
    """Peaks of the strength. Those that reach the threshold are the onsets that `detect` gives."""

    times: Times
    strengths: NDArray[np.float32]
    is_onset: NDArray[np.bool_]
    is_doubtful: NDArray[np.bool_]

    @property
    def found(self) -> Times:
        return self.times[self.is_onset]


@dataclass(frozen=True, eq=False)
class Model:
    """A detector with its picking options. `checkpoint` holds its weights, if they are not the shipped."""

    detector: Detector
    threshold: float
    min_gap: float | None = None
    checkpoint: Path | None = None

    @cached_property
    def identity(self) -> str:
        """The method and a digest of its weights. Saved labels hold it, so keep it stable."""
        digest = hashlib.sha256(repr(self.detector.threshold).encode())
        for weights in self.detector.state_dict().values():
            digest.update(weights.cpu().numpy().tobytes())
        return f"{self.detector.name}-{digest.hexdigest()[:8]}"

    @property
    def title(self) -> str:
        return self.checkpoint.name if self.checkpoint else self.detector.name

    @property
    def lowest(self) -> float:
        return min(_LOWEST * self.detector.threshold, self.threshold)

    def peaks(self, analysis: Analysis, threshold: float | None) -> Peaks:
        return _peaks(self, analysis, self.threshold if threshold is None else threshold)


@lru_cache(maxsize=4)
def _peaks(model: Model, analysis: Analysis, threshold: float) -> Peaks:
    # Picked twice, as a weak peak can hide a strong one that follows it closely.
    strong, every = (analysis.onsets(level, min_gap=model.min_gap) for level in (threshold, model.lowest))
    is_weak = every.strengths < threshold
    times, order = np.unique(np.append(strong.times, every.times[is_weak]).round(6), return_index=True)
    strengths = np.append(strong.strengths, every.strengths[is_weak])[order]
    is_doubtful = np.abs(strengths - threshold) < _DOUBT * min(threshold, model.detector.threshold)
    return Peaks(times, strengths, order < len(strong.times), is_doubtful)
