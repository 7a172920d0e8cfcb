"""Warping-compensated correlation (Zhu 2014, section II-B.4)."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.filters import delay, moving_max
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count


class InverseCorrelation(Novelty):
    """How unlike its neighbours each log-frequency spectrum is (eq. 10).

    Correlations are taken in three sub-bands and multiplied. Each pair of frames may first slide by a
    channel, which is what vibrato does.

    Args:
        frame_rate: Frames per second.
        span: Seconds on each side within which frames are neighbours.
        depth: Magnitudes are compressed to this many decibels, as by `Compression`; None leaves them
            linear.
        releases: A frame that is fading counts only this much.

    Example:
        >>> spectra = torch.zeros(1, 60, 30)
        >>> spectra[:, :30, 0::10] = spectra[:, 30:, 5::10] = 1
        >>> InverseCorrelation(175)(spectra)[0, 10:50].argmax().item() + 10 in (29, 30)
        True
    """

    def __init__(
        self, frame_rate: float, *, span: float = 0.035, depth: float | None = None, releases: float = 1.0
    ) -> None:
        lags, compression = frame_count(span, frame_rate), Compression(frame_rate, depth)
        reach = lags + max(compression.reach, 1)
        super().__init__(reach, reach)
        self.lags, self.compression, self.releases = lags, compression, releases

    def directions(self, bands: Tensor) -> Tensor:
        """Normalise `(..., sub-bands, channels)`, so that the products of two are their correlations."""
        return bands / (bands * bands).sum(-1, keepdim=True).sqrt()

    def forward(self, magnitudes: Tensor) -> Tensor:
        # The floor makes silence a flat spectrum, which is like itself.
        bands = (self.compression(magnitudes) + 1e-5).unflatten(-1, [3, -1])
        unit = self.directions(bands)
        total = torch.ones_like(magnitudes[..., :1])
        for lag in range(1, self.lags + 1):
            earlier = F.pad(delay(unit.flatten(-2), lag), [1, 1])
            warped = [
                (unit * earlier[..., shift : shift + magnitudes.size(-1)].view_as(unit)).sum(-1)
                for shift in range(3)
            ]
            similarity = (torch.stack(warped).relu() + 1e-6).log().mean(-1, keepdim=True).amax(0).exp()
            total = total + similarity + delay(similarity, -lag)
        novelty = ((2 * self.lags + 1) / total - 1.001).relu()
        level = bands.flatten(-2).sum(-1, keepdim=True)
        earlier_level = delay(moving_max(level, self.lags - 1, 0), 1).clamp(min=1e-6)
        growth = moving_max(level, 0, self.lags) / earlier_level
        return novelty * (self.releases + (1 - self.releases) * (10 * (growth - 1)).sigmoid())
