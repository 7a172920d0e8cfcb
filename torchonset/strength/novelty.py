"""The contract of a novelty function, which turns feature frames into one curve."""

from torch import nn


def frame_count(seconds: float, frame_rate: float) -> int:
    """The nearest whole number of frames, but at least one.

    Args:
        seconds: A duration.
        frame_rate: Frames per second.

    Example:
        >>> frame_count(0.05, 100), frame_count(0.0, 100)
        (5, 1)
    """
    return max(round(seconds * frame_rate), 1)


class Novelty(nn.Module):
    """Feature frames to a curve that peaks at onsets: `(batch, frames, channels)` -> `(batch, frames, 1)`.

    Args:
        before: How many frames back it looks.
        after: How many frames ahead it looks.

    Example:
        >>> import torch
        >>> class Loudest(Novelty):
        ...     def forward(self, bands):
        ...         return bands.amax(-1, keepdim=True)
        >>> Loudest()(torch.ones(2, 50, 8)).shape
        torch.Size([2, 50, 1])
    """

    def __init__(self, before: int = 0, after: int = 0) -> None:
        super().__init__()
        self.before, self.after = before, after
