"""Onset strength from curves that are large at an onset, or that rise there."""

import torch
from torch import Tensor

from torchonset.core.filters import FrameFilter
from torchonset.strength.flux import Flux
from torchonset.strength.novelty import Novelty, frame_count


class Total(Novelty):
    """The sum of the channels.

    Args:
        frame_rate: Frames per second.
        squared: Square the sum, where it is the root of an energy.

    Example:
        >>> Total(100, squared=True)(torch.tensor([[1.0, 2.0]]))
        tensor([[9.]])
    """

    def __init__(self, frame_rate: float, *, squared: bool = False) -> None:
        super().__init__()
        self.squared = squared

    def forward(self, values: Tensor) -> Tensor:
        total = values.sum(-1, keepdim=True)
        return total * total if self.squared else total


class TotalRise(Flux):
    """The rise of the channels' sum. It takes the arguments of `Flux`.

    Example:
        >>> step = torch.tensor([1.0, 1.0, 3.0, 2.0]).view(1, -1, 1)
        >>> TotalRise(100)(step).flatten()
        tensor([1., 0., 2., 0.])
    """

    def forward(self, values: Tensor) -> Tensor:
        return self.rise(values.sum(-1, keepdim=True).relu())


class GaussianSlope(Novelty):
    """An envelope through the derivative of a Gaussian (Zhu 2014, eq. 3).

    Args:
        frame_rate: Frames per second.
        deviation: The Gaussian's, in seconds.
        exponent: The envelope is first raised to this power.

    Example:
        >>> envelope = (torch.arange(100.0) - 49).clamp(0, 2).view(1, -1, 1)
        >>> GaussianSlope(175, exponent=1)(envelope).argmax().item()
        50
    """

    def __init__(self, frame_rate: float, *, deviation: float = 0.015, exponent: float = 2.0) -> None:
        half = frame_count(3 * deviation, frame_rate)
        super().__init__(half, half)
        times = torch.arange(-half, half + 1) / (deviation * frame_rate)
        taps = times * torch.exp(-0.5 * times.square())
        self.slope, self.exponent = FrameFilter(taps / taps.relu().sum()), exponent

    def forward(self, envelope: Tensor) -> Tensor:
        return self.slope((envelope + 1e-5).pow(self.exponent) - 1e-5**self.exponent).relu()
