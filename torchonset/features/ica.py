"""Surprise under a conditional ICA model (Bello 2005, section III-B.2; Zhu 2014, section II-B.5)."""

from os import PathLike

import torch
from torch import Tensor

from torchonset.core.checkpoint import load_model
from torchonset.core.filters import FrameFilter
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.core.resources import shipped_checkpoint
from torchonset.features.windows import Decimator, WindowedFeature


def component_cost(components: Tensor, softness: float) -> Tensor:
    """`-log p(s)`, up to a constant, for `p(s) ~ exp(-|s| ** 0.3)` (Zhu 2014, eq. 13). Silence costs 0.

    Args:
        components: Of any shape.
        softness: The width over which the cusp is rounded off, which keeps the gradient finite.

    Example:
        >>> component_cost(torch.tensor([1.0]), 0.0)
        tensor([1.])
    """
    return ((components * components + softness**2).log() * 0.15).exp() - softness**0.3


class IcaSurprise(WindowedFeature):
    """`-log p` of the end of each window given its start (Bello 2005, eq. 17).

    The buffers `whole` and `start` unmix the window and its known part. The log-determinants are constant
    and left out. Shape: `(..., time)` -> `(..., frames, 1)`, as a mean over the unknown samples.

    Args:
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        known: How many samples of a window, after decimation, are its start.

    Example:
        >>> IcaSurprise(175, window=0.01, max_frequency=4000, known=50)(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1])
    """

    whole: Tensor
    start: Tensor

    def __init__(self, frame_rate: float, *, window: float, max_frequency: float, known: int) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, window, max_frequency)
        # The bases are for windows as they are decimated at 175 frames a second. Where the hop does not
        # divide by that factor, the audio is only filtered, and each window then takes every `skip`th sample.
        self.skip = max(Decimator(SAMPLE_RATE, 252, max_frequency).factor // self.decimate.factor, 1)
        reach = 24 * (self.skip - 1)
        taps = torch.sinc(torch.arange(-reach, reach + 1) / self.skip)
        taps = taps * torch.kaiser_window(len(taps), periodic=False, beta=6.5)
        self.low_pass = FrameFilter(taps / taps.sum())
        self.set_reach(self.reach_before + reach, self.reach_after + reach)
        self.register_buffer("whole", torch.eye(self.size // self.skip))
        self.register_buffer("start", torch.eye(known))
        self.known, self.channels = known, 1

    def interior(self, segment: Tensor) -> Tensor:
        filtered = self.low_pass(segment.unsqueeze(-1)).squeeze(-1)
        windows = self.windows(filtered)[..., :: self.skip].contiguous()
        whole = component_cost(windows @ self.whole, 0.01).sum(-1, keepdim=True)
        start = component_cost(windows[..., : self.known] @ self.start, 0.01).sum(-1, keepdim=True)
        return (whole - start) / (self.whole.size(0) - self.known)


def load_ica(frame_rate: float, path: str | PathLike[str] | None = None) -> IcaSurprise:
    """Build the feature with the bases in a checkpoint, or with the shipped ones.

    Args:
        frame_rate: Frames per second.
        path: The checkpoint.

    Example:
        >>> load_ica(175)(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1])
    """
    path = path or shipped_checkpoint("ica")
    return load_model(path, "ica", lambda settings: IcaSurprise(frame_rate, **settings))
