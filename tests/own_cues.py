"""Modules as a user would write them, for the tests of `Cue`."""

import torch
from torch import nn
from torch.nn import functional as F

from torchonset import Cue


class BandRise(nn.Module):
    """The rise of four bands' levels. It reads `size / 2` samples ahead, and a hop more behind."""

    def __init__(self, hop=160, size=512):
        super().__init__()
        self.hop, self.size = hop, size
        self.register_buffer("window", torch.hann_window(size), persistent=False)
        self.gains = nn.Parameter(torch.ones(4))
        self.dropout = nn.Dropout(0.5)

    def forward(self, waveform):
        windows = F.pad(waveform, [self.size // 2, self.size // 2]).unfold(1, self.size, self.hop)
        power = torch.view_as_real(torch.fft.rfft(windows * self.window)).square().sum(-1)
        level = (1 + power[..., :128]).log().unflatten(-1, [4, 32]).mean(-1)
        return self.dropout(self.gains * (level - F.pad(level, [0, 0, 1, -1])).relu())


def band_rise(hop=160, rate=16000, **options):
    options = {"context": (256 + hop) / rate, "threshold": 0.4} | options
    return Cue(BandRise(hop), sample_rate=rate, frame_rate=rate / hop, **options).eval()
