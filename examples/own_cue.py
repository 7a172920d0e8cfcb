"""Add a cue of your own, train a head on it, and export the head. Needs the [train] extra.

Usage: python examples/own_cue.py FOLDER
"""

import sys
from pathlib import Path

import torch
from torch import nn
from torch.nn import functional as F

import torchonset
from torchonset.train import FusionConfig, train_fusion

RATE = 16000


class BandRise(nn.Module):
    """How much the level of each of eight bands has risen in 20 ms: `(batch, frames, 8)`."""

    def __init__(self):
        super().__init__()
        self.register_buffer("window", torch.hann_window(512))

    def forward(self, waveform):
        windows = F.pad(waveform, [256, 256]).unfold(1, 512, 160)
        power = torch.view_as_real(torch.fft.rfft(windows * self.window)).square().sum(-1)
        level = (1 + 100 * power[..., :128]).log().unflatten(-1, [8, 16]).mean(-1)
        return (level - F.pad(level, [0, 0, 2, -2])).relu()


# A frame reads half a window ahead, and two hops more behind.
cue = torchonset.Cue(BandRise(), sample_rate=RATE, frame_rate=100, context=(0.036, 0.016), threshold=2)
torchonset.register_method("band-rise", cue)

if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))

    # Seconds of training on synthetic sounds. For real use, give `data.path` and thousands of steps.
    config = FusionConfig(
        model={"inputs": [{"module": "band-rise", "channels": [8]}], "width": 16, "dilations": [1, 2]},
        data={"hours": 0},
        synthetic={"hours": 0.04, "kinds": {"tones": 1, "hits": 1}},
        optimiser={"steps": 120, "batch_size": 8},
        trainer={"validate_every": 120, "workers": 0},
    )
    train_fusion(config, folder / "head.safetensors", report=print)

    # The checkpoint names the cue. The exported file contains it, and needs neither it nor torchonset.
    torchonset.export_model(
        folder / "head.pt", checkpoint=folder / "head.safetensors", sample_rate=RATE, times=True
    )
    time = torch.arange(2 * RATE) / RATE
    plucks = (
        0.3 * torch.sin(2 * torch.pi * 440 * time) * torch.exp(-12 * ((time - 0.25) % 0.5)) * (time >= 0.25)
    )
    _, onsets, times = torch.jit.load(folder / "head.pt")(plucks[None])
    print("Plucks at 0.25, 0.75, 1.25 and 1.75 s are found at:", *(f"{each:.3f}" for each in times[onsets]))
