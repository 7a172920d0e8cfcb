"""Spectral flux: how much the magnitudes rise (Holzapfel 2010, section III-B)."""

from torch import Tensor

from ..features.stft import Spectrogram
from ..filters import positive_difference
from ..picking import Baseline
from .curve import CurveDetector, Novelty


class Flux(Novelty):
    def __init__(self, lag: int = 1) -> None:
        super().__init__(before=lag)

    def forward(self, magnitudes: Tensor) -> Tensor:
        return positive_difference(magnitudes, self.before).sum(-1, keepdim=True)


def spectral_flux() -> CurveDetector:
    baseline = Baseline(175, smoothing=0.051, before=0.046, after=0.046)
    return CurveDetector(Spectrogram(), Flux(), baseline, threshold=0.1, normalise="z-score")
