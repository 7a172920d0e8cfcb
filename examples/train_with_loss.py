"""Train a small model through `OnsetLoss`: it learns to give compressed notes their attacks back.

Usage: python examples/train_with_loss.py
"""

import torch
from torch import nn
from torch.nn import functional as F

import torchonset
from torchonset.evaluation import Score, score_onsets

RATE, HOP = 16000, 160


def clips(count):
    """Repeated notes: as played, after heavy compression, and their onset times. Each clip lasts 2 s."""
    time = torch.arange(2 * RATE) / RATE
    onsets = F.pad((0.2 + 0.15 * torch.rand(count, 5)).cumsum(1), [1, 0])
    age = time - onsets[..., None]
    envelope = ((age / 0.005).clamp(0, 1) * (-8 * age.relu()).exp()).sum(1)
    pitch = 200 + 300 * torch.rand(count, 1)
    tone = 0.2 * sum(torch.sin(2 * torch.pi * n * pitch * time) / n for n in (1, 2, 3))
    return tone * envelope, tone * envelope**0.05, onsets


class Expander(nn.Module):
    """Sets a gain every 10 ms, from the changes of the level around it."""

    def __init__(self):
        super().__init__()
        self.network = nn.Sequential(
            nn.Conv1d(1, 16, 9, padding=4), nn.ReLU(), nn.Conv1d(16, 1, 21, padding=10)
        )

    def forward(self, waveform):
        level = (F.max_pool1d(waveform.abs()[:, None], HOP) + 1e-4).log()
        change = 10 * level.diff(prepend=level[..., :1])
        gain = 2 * self.network(change).sigmoid()
        return waveform * F.interpolate(gain, scale_factor=HOP, mode="linear")[:, 0]


def f_measure(waveforms, onsets):
    """By a detector that the loss does not use."""
    found = [torchonset.detect(waveform, RATE, method="superflux") for waveform in waveforms.detach()]
    return sum(map(score_onsets, onsets.numpy(), found), Score()).f_measure


torch.manual_seed(0)
model, loss = Expander(), torchonset.OnsetLoss(sample_rate=RATE)
optimiser = torch.optim.Adam(model.parameters(), 0.01)
_, unseen, unseen_onsets = clips(10)
print(f"F before training: {f_measure(model(unseen), unseen_onsets):.3f}")

for _ in range(60):
    played, compressed, _ = clips(2)
    optimiser.zero_grad()
    loss(model(compressed), played).backward()
    optimiser.step()

print(f"F after training: {f_measure(model(unseen), unseen_onsets):.3f}")
