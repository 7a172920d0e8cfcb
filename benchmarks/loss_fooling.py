"""How easily `OnsetLoss` is fooled: the share of the loss that a faint change to a steady tone removes.

The target is the same tone, struck three times. Adam optimises a change of limited energy, sample by sample.
"""

import argparse

import support

# isort: split
import torch

from torchonset import OnsetLoss

ONSETS = [0.4, 0.8, 1.2]
LEVELS = (-34, -20)


def tone_and_notes(hertz: float = 220.0) -> tuple[torch.Tensor, torch.Tensor]:
    time = torch.arange(round(1.6 * support.RATE)) / support.RATE
    tone = 0.2 * sum(torch.sin(2 * torch.pi * hertz * n * time) / n for n in range(1, 7))
    age = time % 0.4
    return tone, 2 * tone * (1 - torch.exp(-age / 0.002)) * torch.exp(-5 * age)


def removed(method: str | None, levels=LEVELS, times: bool = False, steps: int = 150) -> list[float]:
    """For each of `levels`, in dB against the tone, the largest share of the loss that any step removed."""
    loss, (tone, notes) = OnsetLoss(method, reduction="none"), tone_and_notes()
    tone, notes = tone.expand(len(levels), -1), notes.expand(len(levels), -1)
    goal = {"onsets": [[0.0, *ONSETS]] * len(levels)} if times else {"target": notes}
    budget = tone.norm(dim=1, keepdim=True) * 10 ** (torch.tensor(levels)[:, None] / 20)
    change = 1e-4 * torch.randn(tone.shape, generator=torch.Generator().manual_seed(0))
    optimiser = torch.optim.Adam([change.requires_grad_()], 1e-3)
    best = start = loss(tone, **goal)
    for _ in range(steps):
        losses = loss(tone + change, **goal)
        best = torch.minimum(best, losses.detach())
        optimiser.zero_grad()
        losses.sum().backward()
        optimiser.step()
        with torch.no_grad():
            change *= (budget / change.norm(dim=1, keepdim=True)).clamp(max=1)
    return (1 - best / start).tolist()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["default", "learned", "superflux"])
    support.print_table(
        ["method", *(f"{goal}, {level} dB" for goal in ("waveform", "times") for level in LEVELS)],
        (
            [name, *(share for times in (False, True) for share in removed(method, times=times))]
            for name in parser.parse_args().methods
            for method in [None if name == "default" else name]
        ),
    )
