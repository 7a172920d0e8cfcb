"""SuperFlux (Böck 2013)."""

import torch
from torch import Tensor

from ..features.semitones import OctaveSpectrogram
from ..filters import delay, moving_max
from ..picking import Baseline, PeakPicker
from .curve import CurveDetector, Novelty


class SuperFlux(Novelty):
    def forward(self, bands: Tensor) -> Tensor:
        level = torch.log10(1 + 512 * bands)
        widened = moving_max(level.unsqueeze(-1), 1, 1).squeeze(-1)
        return (level - delay(widened, self.before)).relu().sum(-1, keepdim=True)


def superflux(*, online: bool = False) -> CurveDetector:
    baseline = Baseline(175, kind="mean", before=0.15, after=0.0)
    picker = PeakPicker(175, after=0.0 if online else 0.03)
    detector = CurveDetector(
        OctaveSpectrogram(),
        SuperFlux(2),
        baseline,
        threshold=1.1,
        normalise="none",
        lag=-0.005,
        picker=picker,
    )
    detector.causal = online
    return detector
