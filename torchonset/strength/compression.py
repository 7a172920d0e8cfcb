"""Logarithmic compression against the loudest sound nearby."""

from torch import Tensor, nn

from torchonset.core.filters import moving_max
from torchonset.strength.novelty import frame_count


class Compression(nn.Module):
    """`log(1 + x / floor)`, so that soft notes count like loud ones, but the noise between them does not.

    Shape: `(..., frames, bands)`, in and out.

    Args:
        frame_rate: Frames per second.
        depth: Decibels from the largest value within 0.1 s down to the floor. With None, the
            magnitudes stay linear.

    Example:
        >>> import torch
        >>> Compression(100, depth=20)(torch.tensor([[1.0, 0.1, 0.0]])).round(decimals=1)
        tensor([[2.4000, 0.7000, 0.0000]])
    """

    def __init__(self, frame_rate: float, depth: float | None) -> None:
        super().__init__()
        self.reach = 0 if depth is None else frame_count(0.1, frame_rate)
        self.ratio = 10 ** (-(depth or 0) / 20)

    def floor(self, magnitudes: Tensor) -> Tensor:
        """`(..., frames, bands)` -> `(..., frames, 1)`."""
        return self.ratio * moving_max(magnitudes.amax(-1, keepdim=True), self.reach, self.reach) + 1e-5

    def forward(self, magnitudes: Tensor) -> Tensor:
        return magnitudes if self.reach == 0 else (1 + magnitudes / self.floor(magnitudes)).log()

    def change(self, now: Tensor, earlier: Tensor) -> Tensor:
        """The compressed difference of two frames under one floor, so that a moving floor is no change."""
        if self.reach == 0:
            return now - earlier
        floor = self.floor(now)
        return ((now + floor) / (earlier + floor)).log()

    def audibility(self, magnitudes: Tensor) -> Tensor:
        """Near 1 well above the floor, and near 0 well below it."""
        return magnitudes / (magnitudes + self.floor(magnitudes))
