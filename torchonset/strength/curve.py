"""The shape that all single-cue detectors share: feature, novelty curve, baseline, normalisation."""

import torch
from torch import Tensor

from torchonset.core.filters import delay
from torchonset.core.framewise import Feature
from torchonset.core.picking import masked_deviation, masked_mean
from torchonset.detector import Detector
from torchonset.strength.noise import NoiseGate
from torchonset.strength.novelty import Novelty
from torchonset.strength.picking import Baseline, CurveSettings

FRAME_RATE = 175.0


class CurveDetector(Detector):
    """A detector that picks the peaks of one novelty curve.

    Args:
        feature: Waveform to frames. It sets the sample rate and the frame rate.
        novelty: Those frames to the curve.
        picking: The curve to onsets.

    Example:
        >>> from torchonset.features import Spectrogram
        >>> from torchonset.strength.flux import Flux
        >>> detector = CurveDetector(Spectrogram(frame_rate=100), Flux(100), CurveSettings(2.0))
        >>> waveform = torch.zeros(44100)
        >>> waveform[22050] = 1
        >>> detector.pick(detector(waveform)).nonzero().item()
        49
    """

    def __init__(self, feature: Feature, novelty: Novelty, picking: CurveSettings) -> None:
        rate = feature.frame_rate
        # Tiles of about a megabyte of features, but long beside the context.
        tile = max(2**18 // feature.channels, 1024)
        picker = picking.make_picker(rate)
        super().__init__(feature.sample_rate, rate, threshold=picking.threshold, picker=picker, tile=tile)
        self.feature, self.novelty, self.normalise = feature, novelty, picking.normalise
        self.baseline = Baseline(rate, picking)
        # Without a baseline there is no ripple around it to go by.
        self.gate = NoiseGate(rate, 0.0 if picking.baseline == "fixed" else picking.ripple)
        self.gain = float(picking.gain)
        self.lag, self.curve_count = round(picking.lag * rate), 2
        self.set_reach(
            feature.reach_before + (novelty.before + self.baseline.before + max(-self.lag, 0)) * self.hop,
            feature.reach_after + (novelty.after + self.baseline.after + max(self.lag, 0)) * self.hop,
        )
        lookahead = feature.reach_after + (self.baseline.smooth.after + self.lag) * self.hop
        self.end_guard = max(lookahead, 2 * self.hop)

    def local(self, waveform: Tensor) -> Tensor:
        return self.curves(self.feature(waveform))

    def curves(self, features: Tensor) -> Tensor:
        """Run the local stage from the features on, for detectors that share them."""
        return self.conditioned(self.novelty(features))

    def conditioned(self, novelty: Tensor) -> Tensor:
        """Return the curve's excess over its baseline, and the curve itself for the statistics."""
        smooth = self.baseline.smooth(delay(novelty, -self.lag))
        return torch.cat([self.baseline.subtract(smooth), smooth], -1)

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        return self.normalised(curves, valid)

    def finish_reach(self) -> tuple[int, int] | None:
        # A subclass that replaces `combine` may read the whole recording.
        is_local = self.normalise == "none" and type(self).combine is CurveDetector.combine
        return (self.gate.reach(), self.gate.reach()) if is_local else None

    def normalised(self, curves: Tensor, valid: Tensor) -> Tensor:
        """Turn what `conditioned` gives into the `(batch, frames)` strength."""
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
            excess = excess / (scale + 1e-8)
        return self.gain * excess.squeeze(-1).relu() * self.gate(curves, valid)
