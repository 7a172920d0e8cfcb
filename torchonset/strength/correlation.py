"""Warping-compensated correlation (Zhu 2014, section II-B.4)."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.filters import delay, moving_max
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count

SUB_BANDS = 3


class InverseCorrelation(Novelty):
    """How unlike its neighbours each log-frequency spectrum is (eq. 10).

    Correlations are taken in three sub-bands and multiplied.

    Args:
        frame_rate: Frames per second.
        span: Seconds on each side within which frames are neighbours.
        warp: Each pair of frames may first slide by this many channels, which is what vibrato does.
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
        self,
        frame_rate: float,
        *,
        span: float = 0.035,
        warp: int = 1,
        depth: float | None = None,
        releases: float = 1.0,
    ) -> None:
        lags, compression = frame_count(span, frame_rate), Compression(frame_rate, depth)
        reach = lags + max(compression.reach, 1)
        super().__init__(reach, reach)
        self.lags, self.warp, self.compression, self.releases = lags, warp, compression, releases
        self.sub_bands = SUB_BANDS

    def directions(self, bands: Tensor) -> Tensor:
        """Vectors whose products are the correlations: `(..., sub-bands, channels)`, in and out."""
        return bands / (bands * bands).sum(-1, keepdim=True).sqrt()

    def forward(self, magnitudes: Tensor) -> Tensor:
        # The floor makes silence a flat spectrum, which is like itself.
        bands = (self.compression(magnitudes) + 1e-5).unflatten(-1, [self.sub_bands, -1])
        unit = self.directions(bands)
        total = torch.ones_like(magnitudes[..., :1])
        for lag in range(1, self.lags + 1):
            earlier = F.pad(delay(unit.flatten(-2), lag), [self.warp, self.warp])
            warped = [
                (unit * earlier[..., shift : shift + magnitudes.size(-1)].view_as(unit)).sum(-1)
                for shift in range(2 * self.warp + 1)
            ]
            similarity = (torch.stack(warped).relu() + 1e-6).log().mean(-1, keepdim=True).amax(0).exp()
            total = total + similarity + delay(similarity, -lag)
        novelty = ((2 * self.lags + 1) / total - 1.001).relu()
        level = bands.flatten(-2).sum(-1, keepdim=True)
        growth = moving_max(level, 0, self.lags) / delay(moving_max(level, self.lags - 1, 0), 1).clamp(
            min=1e-6
        )
        return novelty * (self.releases + (1 - self.releases) * (10 * (growth - 1)).sigmoid())
