"""Onset strength from the phase of the STFT."""

from torch import Tensor

from torchonset.core.filters import delay, moving_max, moving_mean
from torchonset.strength.novelty import Novelty, frame_count
from torchonset.strength.recording import BandEvents


class ZeroCrossings(BandEvents):
    """Rising zero crossings of the phase slope, each valued at its steepness (Holzapfel 2010, III-A).

    Args:
        frame_rate: Frames per second.
        level: A crossing counts if the slope passes `-level` before it and `level` after it.
        span: Seconds on each side in which it must do so.
        softness: If above 0, both decisions become sigmoids of this width.
        graded: A crossing needs no rise after it, and counts by how far it dips under `-level` before it.
            The slope of a note that is held stays near 0 once its start has passed.

    Example:
        >>> import torch
        >>> slope = torch.tensor([0.0, -0.5, -0.25, 0.25, 0.5, 0.0]).view(1, -1, 1)
        >>> ZeroCrossings(175)(slope).flatten()
        tensor([0., 0., 0., 1., 0., 0.])
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        level: float = 0.1,
        span: float = 0.05,
        softness: float = 0.0,
        graded: bool = False,
    ) -> None:
        reach = frame_count(span, frame_rate)
        super().__init__(level, max(reach, 2), reach)
        self.reach, self.softness, self.graded = reach, softness, graded

    def step(self, values: Tensor) -> Tensor:
        return (values / self.softness).sigmoid() if self.softness > 0 else (values > 0).to(values.dtype)

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        positive = self.step(bands)
        crossing = (positive - delay(positive, 1)).relu()
        dip = moving_max(-bands, self.reach, 0) - level
        rise = moving_max(bands, 0, self.reach) - level
        swing = dip.relu() if self.graded else self.step(dip) * self.step(rise)
        steepness = (delay(bands, -1) - delay(bands, 2)).relu()
        return (crossing * swing * steepness).sum(-1, keepdim=True)


class DeviationRise(Novelty):
    """How far each bin's phase deviation rises above its recent mean (after Bello 2005, eq. 9).

    It reads a `BinDeviations`. Bins are weighted by the root of their magnitude, as an empty bin's
    phase is noise. The plain deviation would not do: so weighted, it merely follows the level.

    Args:
        frame_rate: Frames per second.
        past: Seconds over which the mean is taken.

    Example:
        >>> import torch
        >>> louder = torch.tensor([[1.0, 0.5]] * 20 + [[9.0, 0.5]])  # a magnitude and its deviation
        >>> unsteady = torch.tensor([[1.0, 0.5]] * 20 + [[1.0, 2.5]])
        >>> [round(DeviationRise(175)(bins)[-1].item(), 3) for bins in (louder, unsteady)]
        [0.0, 2.0]
    """

    def __init__(self, frame_rate: float, *, past: float = 0.04) -> None:
        super().__init__(before=frame_count(past, frame_rate))
        self.average = moving_mean(self.before - 1, 0)

    def forward(self, features: Tensor) -> Tensor:
        magnitudes, deviations = features.chunk(2, -1)
        rise = (deviations - delay(self.average(deviations), 1)).relu()
        return (rise * magnitudes.sqrt()).sum(-1, keepdim=True)
