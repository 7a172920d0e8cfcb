"""How loud a recording is, and making power spectra independent of that."""

import torch
from torch import Tensor, nn

from torchonset.core.filters import FrameFilter
from torchonset.core.framewise import Feature


class RelativeLevel(nn.Module):
    """Divide band powers by their mean from 0.4 s before each frame to `after` seconds after it.

    The result does not change with gain, until the total power nears 85 dB below a full-scale sine.
    Shape: `(..., frames, bands)`, in and out.
    """

    def __init__(self, frame_rate: float, *, after: float = 0.1) -> None:
        super().__init__()
        self.before, self.after = round(0.4 * frame_rate), round(after * frame_rate)
        rise = torch.hann_window(2 * self.before + 2)[1 : self.before + 2]
        fall = torch.hann_window(2 * self.after + 2)[self.after + 2 :]
        taps = torch.cat([rise, fall])
        self.average = FrameFilter(taps / taps.sum(), self.after)
        self.floor = 10 ** (-85 / 10)

    def forward(self, power: Tensor) -> Tensor:
        return power / (self.average(power.sum(-1, keepdim=True)) + self.floor)


class FrameLevel(Feature):
    """Bels by which the hop after each frame lies above silence: `(..., time)` -> `(..., frames, 1)`.

    Silence is 100 dB below full scale. A constant offset does not count.
    """

    def __init__(self, sample_rate: int, frame_rate: float) -> None:
        super().__init__(sample_rate, frame_rate, tile=512)
        self.channels, self.gain = 1, 1e10 / self.hop
        self.set_reach(0, self.hop)

    def interior(self, segment: Tensor) -> Tensor:
        hops = segment.unflatten(1, [-1, self.hop])[:, :-1]
        swing = torch.linalg.vector_norm(hops - hops.mean(-1, keepdim=True), dim=-1, keepdim=True)
        return (1 + swing.square() * self.gain).log10()
