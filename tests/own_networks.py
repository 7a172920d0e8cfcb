"""Causal networks as a user would write them, for the tests of streams and exports."""

import torch
from torch import nn

from torchonset.core.past import pad_frames
from torchonset.fusion.head import FusionHead
from torchonset.fusion.inputs import InputSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.networks.registry import register_network


class Recurrent(nn.Module):
    """A GRU and an LSTM, whose memory has faded after the stated context."""

    before, after = 40, 0

    def __init__(self, inputs, outputs):
        super().__init__()
        self.first = nn.GRU(sum(inputs), 8, batch_first=True)
        self.second = nn.LSTM(8, outputs["onset"], batch_first=True)

    def forward(self, inputs):
        frames = torch.cat(inputs, -1)
        return {"onset": 8 * self.second(self.first(frames)[0])[0] + frames[..., 6:7] - frames[..., 5:6]}


class Padding(nn.Module):
    """A convolution that gets its past from `pad_frames`."""

    before, after, keeps_past = 4, 0, True

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer = nn.Conv1d(sum(inputs), outputs["onset"], 3, dilation=2)

    def forward(self, inputs):
        return {"onset": self.layer(pad_frames(torch.cat(inputs, -1).mT, self.before, dim=-1)).mT}


def causal_head(architecture, *more_inputs, **settings):
    """An untrained head on one of the networks above, which is the same on every call."""
    register_network(architecture, {"recurrent": Recurrent, "padding": Padding}[architecture])
    torch.manual_seed(0)
    inputs = (InputSettings("spectrum", {"bands": 12, "window": 0.02}), *more_inputs)
    return FusionHead(HeadSettings(inputs, architecture=architecture, causal=True, **settings)).eval()
