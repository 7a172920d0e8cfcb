"""Detectors that need a mean over the whole recording before their curve, as some papers specify."""

import torch
from torch import Tensor

from torchonset.core.framewise import Feature
from torchonset.core.picking import masked_mean
from torchonset.strength.curve import CurveDetector
from torchonset.strength.novelty import Novelty
from torchonset.strength.picking import CurveSettings


class BandEvents(Novelty):
    """A novelty that finds events in bands, and keeps those that pass a level.

    Args:
        level: The level, unless a `RecordingLevelDetector` measures it.
        before: How many frames back it looks.
        after: How many frames ahead it looks.

    Example:
        >>> class Loud(BandEvents):
        ...     def events(self, bands, level):
        ...         return (bands - level).relu().sum(-1, keepdim=True)
        >>> Loud(1.0)(torch.tensor([[[0.5], [3.0]]])).flatten()
        tensor([0., 2.])
    """

    def __init__(self, level: float, before: int = 0, after: int = 0) -> None:
        super().__init__(before, after)
        self.level = level

    def bands(self, features: Tensor) -> Tensor:
        """The part that needs no level: `(batch, frames, channels)` -> `(batch, frames, bands)`."""
        return features

    def size(self, bands: Tensor) -> Tensor:
        """What is averaged over a recording to get the level."""
        return bands.abs()

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        """`(batch, frames, bands)` -> `(batch, frames, 1)`."""
        raise NotImplementedError

    def forward(self, features: Tensor) -> Tensor:
        return self.events(self.bands(features), features.new_full([1], self.level))


class RecordingLevelDetector(CurveDetector):
    """A `CurveDetector` whose novelty gets its level from the whole recording.

    The global stage therefore keeps every band, and needs that much more memory.

    Args:
        feature: Waveform to frames.
        novelty: Those frames to bands, and the bands to the curve.
        picking: The curve to onsets.

    Example:
        >>> from torchonset.features import PhaseSlope
        >>> from torchonset.strength.phase import ZeroCrossings
        >>> RecordingLevelDetector(PhaseSlope(), ZeroCrossings(175), CurveSettings(1.0)).curve_count
        14
    """

    def __init__(self, feature: Feature, novelty: BandEvents, picking: CurveSettings) -> None:
        super().__init__(feature, novelty, picking)
        self.curve_count = novelty.bands(torch.zeros(1, 1, feature.channels)).size(-1)

    def curves(self, features: Tensor) -> Tensor:
        return self.novelty.bands(features)  # type: ignore[operator]

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        level = masked_mean(self.novelty.size(curves), valid)  # type: ignore[operator]
        events = self.novelty.events(curves, level)  # type: ignore[operator]
        # Cleared past the end, where an item of a padded batch has frames that it lacks alone.
        return self.normalised(self.conditioned(events * valid.unsqueeze(-1)), valid)


class AbsoluteBaselineDetector(CurveDetector):
    """A `CurveDetector` whose baseline follows the curve's distance from its mean (Bello 2005, eq. 21).

    Args:
        feature: Waveform to frames.
        novelty: Those frames to the curve.
        picking: The curve to onsets.

    Example:
        >>> from torchonset.features import Spectrogram
        >>> from torchonset.strength.flux import Flux
        >>> AbsoluteBaselineDetector(Spectrogram(), Flux(175), CurveSettings(1.0))(torch.zeros(2520)).shape
        torch.Size([11])
    """

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        curve = curves[..., 1:]
        if self.baseline.kind != "fixed":
            centred = (curve - masked_mean(curve, valid)) * valid.unsqueeze(-1)
            baseline = centred.abs() - self.baseline.subtract(centred.abs())
            curves = torch.cat([centred - baseline, curve], -1)
        return self.normalised(curves, valid)
