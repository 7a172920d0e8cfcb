"""The settings that turn a novelty curve into onsets, and the baseline that they describe."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import FrameFilter, hann_smoother, moving_mean, moving_median
from torchonset.core.picking import PeakPicker
from torchonset.errors import UsageError


@dataclass(frozen=True)
class CurveSettings:
    """How a novelty curve becomes onsets. Times are in seconds.

    Args:
        threshold: The least strength of an onset.
        smoothing: The length of the Hann window that smooths the curve.
        baseline: What is subtracted from it: its moving "median" or "mean", or with "fixed" neither.
        before: How far back the baseline looks.
        after: How far ahead the baseline looks.
        normalise: Divide by the recording's "z-score" or "max" deviation, or by "none".
        lag: How much earlier the curve is moved.
        spacing: A peak is the curve's maximum this far before it and, without `lookahead`, after it.
        lookahead: A peak is the curve's maximum this far after it.
        gap: A peak that follows another within this time is dropped.
        low_pass: Also smooth with a third-order filter at a fifth of the frame rate (Holzapfel 2010, V).
        gain: The factor of the strength. It keeps stored thresholds valid when other settings change.
        ripple: That of the `NoiseGate`, which keeps steady noise from giving onsets. With 0 there is none.

    Example:
        >>> picker = CurveSettings(0.5, spacing=0.02).make_picker(100)
        >>> picker(torch.tensor([0.0, 0.8, 0.0, 0.9, 0.0]), 0.5).nonzero().item()
        3
    """

    threshold: float
    smoothing: float = 0.0
    baseline: str = "median"
    before: float = 0.1
    after: float = 0.1
    normalise: str = "z-score"
    lag: float = 0.0
    spacing: float = 0.03
    lookahead: float | None = None
    gap: float = 0.03
    low_pass: bool = False
    gain: float = 1.0
    ripple: float = 0.0

    def __post_init__(self) -> None:
        if self.baseline not in ("median", "mean", "fixed"):
            raise UsageError(f"baseline must be 'median', 'mean' or 'fixed', not {self.baseline!r}")
        if self.normalise not in ("z-score", "max", "none"):
            raise UsageError(f"normalise must be 'z-score', 'max' or 'none', not {self.normalise!r}")

    def make_picker(self, frame_rate: float) -> PeakPicker:
        after = self.spacing if self.lookahead is None else self.lookahead
        return PeakPicker(frame_rate, before=self.spacing, after=after, gap=self.gap)


class Baseline(nn.Module):
    """Smooths `(..., frames, curves)`, and subtracts their adaptive threshold (Bello 2005, section IV).

    The threshold is a moving median (Bello 2005, eq. 21) or mean (Böck 2013, section 2.3; Zhu 2014, eq. 2).
    """

    def __init__(self, frame_rate: float, settings: CurveSettings) -> None:
        super().__init__()
        self.kind, self.smooth = settings.baseline, hann_smoother(settings.smoothing, frame_rate)
        if settings.low_pass:
            taps = torch.sinc(0.4 * torch.arange(-1.5, 2)) * torch.hamming_window(4, periodic=False)
            smooth = self.smooth.taps.view(1, 1, -1)
            for _ in range(2):  # forwards and backwards, which keeps the peaks in place
                smooth = F.conv1d(smooth, taps.view(1, 1, -1) / taps.sum(), padding=3)
            self.smooth = FrameFilter(smooth.flatten())
        self.mean = moving_mean(round(settings.before * frame_rate), round(settings.after * frame_rate))
        self.before, self.after = self.smooth.before + self.mean.before, self.smooth.after + self.mean.after

    def subtract(self, curves: Tensor) -> Tensor:
        if self.kind == "median":
            return curves - moving_median(curves, self.mean.before, self.mean.after)
        return curves - self.mean(curves) if self.kind == "mean" else curves
