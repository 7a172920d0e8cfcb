"""The shape that all single-cue detectors share: feature, novelty curve, baseline, normalisation."""

import torch
from torch import Tensor, nn

from ..detector import Detector
from ..errors import UsageError
from ..filters import delay
from ..framewise import Feature
from ..picking import Baseline, PeakPicker, masked_deviation, masked_mean


class Novelty(nn.Module):
    """Feature frames to a curve that peaks at onsets: `(batch, frames, channels)` -> `(batch, frames, 1)`.

    It looks `before` frames back and `after` frames ahead.
    """

    def __init__(self, before: int = 0, after: int = 0) -> None:
        super().__init__()
        self.before, self.after = before, after


class CurveDetector(Detector):
    """A detector that picks the peaks of one novelty curve.

    `normalise` is "z-score" (Holzapfel 2010), "max" (the largest deviation from the mean; Bello 2005)
    or "none". `lag` is how many seconds late the curve peaks; it is removed.
    """

    def __init__(
        self,
        feature: Feature,
        novelty: Novelty,
        baseline: Baseline,
        *,
        threshold: float,
        normalise: str,
        lag: float = 0.0,
        picker: PeakPicker | None = None,
    ) -> None:
        picker = picker or PeakPicker(feature.frame_rate)
        super().__init__(feature.sample_rate, feature.frame_rate, threshold=threshold, picker=picker)
        if normalise not in ("z-score", "max", "none"):
            raise UsageError(f"normalise must be 'z-score', 'max' or 'none', not {normalise!r}")
        self.feature, self.novelty, self.baseline = feature, novelty, baseline
        self.normalise = normalise
        self.curve_count = 2
        self.lag = round(lag * self.frame_rate)
        self.set_reach(
            feature.reach_before + (novelty.before + baseline.before + max(-self.lag, 0)) * self.hop,
            feature.reach_after + (novelty.after + baseline.after + max(self.lag, 0)) * self.hop,
        )
        self.end_guard = max(
            feature.reach_after + (baseline.smooth.after + self.lag) * self.hop, 2 * self.hop
        )

    def local(self, waveform: Tensor) -> Tensor:
        return self.curves(self.feature(waveform))

    def curves(self, features: Tensor) -> Tensor:
        """The curve above its baseline, and the curve itself for the statistics."""
        smooth = self.baseline.smooth(delay(self.novelty(features), -self.lag))
        return torch.cat([self.baseline.subtract(smooth), smooth], -1)

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        excess, curve = curves[..., :1], curves[..., 1:]
        if self.normalise != "none":
            mean = masked_mean(curve, valid)
            if self.baseline.kind == "fixed":
                excess = excess - mean
            if self.normalise == "max":
                scale = ((curve - mean).abs() * valid.unsqueeze(-1)).amax(1, keepdim=True)
            else:
                scale = masked_deviation(curve, valid)
            # The floor keeps rounding errors in silence from being scaled up into onsets.
            excess = excess / (scale + 1e-6)
        return excess.squeeze(-1).relu()
