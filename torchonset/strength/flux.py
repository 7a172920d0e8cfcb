"""Spectral flux: how much the magnitudes rise."""

from torch import Tensor

from torchonset.core.filters import delay, moving_max, safe_sqrt
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count


class Flux(Novelty):
    """The summed rise of each band (Holzapfel 2010, eq. 4; Benetos 2010, eq. 20).

    Args:
        frame_rate: Frames per second.
        span: Seconds over which the rise is taken; one frame at the least.
        depth: Magnitudes are compressed to this many decibels, as by `Compression`; None leaves them
            linear.
        spread: Compare with the largest of this many neighbours on each side, which hides vibrato.
        squared: Square each rise, for the spectral difference of Bello (2005, eq. 5).
        bands: Read only this many channels, from the first.

    Example:
        >>> step = torch.tensor([1.0, 1.0, 3.0, 2.0]).view(1, -1, 1)
        >>> Flux(100, squared=True)(step).flatten()
        tensor([1., 0., 4., 0.])
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        span: float = 0.0,
        depth: float | None = None,
        spread: int = 0,
        squared: bool = False,
        bands: int | None = None,
    ) -> None:
        lag, compression = frame_count(span, frame_rate), Compression(frame_rate, depth)
        super().__init__(max(lag, compression.reach), compression.reach)
        self.lag, self.compression, self.spread, self.squared = lag, compression, spread, squared
        self.bands = bands or 1 << 30

    def forward(self, magnitudes: Tensor) -> Tensor:
        return self.rise(magnitudes[..., : self.bands])

    def rise(self, magnitudes: Tensor) -> Tensor:
        earlier = delay(widened(magnitudes, self.spread), self.lag)
        rise = self.compression.change(magnitudes, earlier).relu()
        return (rise * rise if self.squared else rise).sum(-1, keepdim=True)


class RelativeRise(Novelty):
    """The Euclidean norm of the magnitudes' rise, as a share of the loudest frame's norm nearby.

    Nothing is compressed, so a change 30 dB under the sound around it moves the curve by a few hundredths.

    Args:
        frame_rate: Frames per second.
        span: Seconds over which the rise is taken.
        nearby: Seconds on each side in which the loudest frame is sought.

    Example:
        >>> step = torch.tensor([1.0, 1.0, 4.0, 2.0]).view(1, -1, 1)
        >>> RelativeRise(100, span=0.01)(step).flatten().round(decimals=2)
        tensor([0.2500, 0.0000, 0.7500, 0.0000])
    """

    def __init__(self, frame_rate: float, *, span: float = 0.03, nearby: float = 0.5) -> None:
        lag, reach = frame_count(span, frame_rate), frame_count(nearby, frame_rate)
        super().__init__(max(lag, reach), reach)
        self.lag = lag

    def forward(self, magnitudes: Tensor) -> Tensor:
        rise = (magnitudes - delay(magnitudes, self.lag)).relu()
        level = safe_sqrt(magnitudes.square().sum(-1, keepdim=True))
        # The floor, 60 dB under full scale, keeps near-silence from counting as sound.
        loudest = moving_max(level, self.after, self.after) + 1e-3
        return safe_sqrt(rise.square().sum(-1, keepdim=True)) / loudest


def widened(bands: Tensor, spread: int) -> Tensor:
    """Each band's maximum with its neighbours.

    Args:
        bands: `(..., bands)`. The result has the same shape.
        spread: How many neighbours on each side.

    Example:
        >>> widened(torch.tensor([0.0, 0.0, 1.0, 0.0]), 1)
        tensor([0., 1., 1., 1.])
    """
    return moving_max(bands.unsqueeze(-1), spread, spread).squeeze(-1) if spread > 0 else bands
