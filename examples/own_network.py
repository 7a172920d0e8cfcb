"""Register a recurrent network, train it, compare it with `superflux`, and export it.

Usage: python examples/own_network.py
It needs the [train] extra, and trains for seconds on synthetic sounds. For real use, start from a config
with `data.path` and thousands of steps.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor, nn

import torchonset
from torchonset.evaluation import score_onsets
from torchonset.train import FusionConfig, train_fusion

RATE = 44100


class Recurrent(nn.Module):
    def __init__(self, inputs: list[int], outputs: dict[str, int], width: int) -> None:
        super().__init__()
        # The frames that it reads on each side. A GRU forgets, and training checks that it does so in time.
        self.before, self.after = 200, 0
        self.memory = nn.GRU(sum(inputs), width, batch_first=True)
        self.onset = nn.Linear(width, outputs["onset"])

    def forward(self, inputs: list[Tensor]) -> dict[str, Tensor]:
        return {"onset": self.onset(self.memory(torch.cat(inputs, -1))[0])}


torchonset.register_network("recurrent", Recurrent)

if __name__ == "__main__":
    model = {"architecture": "recurrent", "options": {"width": 16}, "lookahead": 1}
    config = FusionConfig(
        model=model | {"inputs": [{"module": "flux", "options": {"bands": 24, "window": 0.0232}}]},
        data={"hours": 0},
        synthetic={"hours": 0.02, "kinds": {"hits": 1, "beats": 1}},
        optimiser={"steps": 100, "batch_size": 16, "crop": 1, "learning_rate": 0.05},
        trainer={"validate_every": 100, "workers": 0},
    )
    time, truth = torch.arange(4 * RATE) / RATE, torch.arange(0.25, 4, 0.5)
    plucks = torch.sin(2 * torch.pi * 440 * time) * torch.exp(-12 * ((time - 0.25) % 0.5)) * (time >= 0.25)
    with TemporaryDirectory() as folder:
        checkpoint, exported = Path(folder, "recurrent.safetensors"), Path(folder, "recurrent.pt")
        train_fusion(config, checkpoint, report=print)
        own = torchonset.create_detector(checkpoint=checkpoint)
        for name, method in {"recurrent": own, "superflux": "superflux"}.items():
            found = torchonset.detect(plucks, RATE, method=method)
            print(f"F of {name}: {score_onsets(truth, found).f_measure:.2f}")
        # The checkpoint only names the network. The exported file contains it, and needs no torchonset.
        torchonset.export_model(exported, checkpoint=checkpoint, times=True)
        _, onsets, times = torch.jit.load(exported)(plucks[None])
        print(f"F of the export: {score_onsets(truth, times[onsets]).f_measure:.2f}")
