"""A user's own network, cue and training loop."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import RATE
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, WeightedRandomSampler
from training_support import command

import torchonset
from torchonset.cli import main
from torchonset.methods import METHODS
from torchonset.networks.registry import NETWORKS
from torchonset.train import FusionConfig, OnsetDataset, load_config

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_network.py"
OWN = "model.architecture=own"
pytestmark = pytest.mark.slow


class Own(nn.Module):
    """Reads the frames next to a frame. With `leak`, training teaches it to read all others too."""

    def __init__(self, inputs, outputs, leak=False):
        super().__init__()
        self.before = self.after = 1
        self.layer = nn.Conv1d(sum(inputs), outputs["onset"], 3, padding=1)
        self.leak = nn.Parameter(torch.zeros(1), requires_grad=leak)

    def forward(self, inputs):
        logits = self.layer(torch.cat(inputs, -1).mT).mT
        return {"onset": logits + 100 * self.leak * logits.mean(1, keepdim=True)}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(NETWORKS, "own", Own)
    monkeypatch.setitem(NETWORKS, "recurrent", None)  # so that the example's is removed afterwards


def test_the_example_trains_compares_and_exports(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    scores = dict(re.findall(r"F of (.*): (\S+)", capsys.readouterr().out))
    assert scores.keys() == {"recurrent", "superflux", "the export"}
    assert float(scores["recurrent"]) == float(scores["the export"]) > 0.9
    assert len(EXAMPLE.read_text().splitlines()) < 60


def test_it_cross_validates_and_fine_tunes_but_neither_grows_nor_merges(folder, capsys):
    assert main([*command("unused", OWN, "optimiser.steps=2"), "-o", "folds", "--cross-validate", "2"]) == 0
    assert "fold 1" in capsys.readouterr().out
    start = "folds/fold-0.safetensors"
    assert (
        main(
            command("tuned", f"init={start}", "model=null", "optimiser.steps=1", "teacher.checkpoint=learned")
        )
        == 0
    )
    assert isinstance(torchonset.create_detector(checkpoint="tuned.safetensors").network, Own)
    for settings in ([f"init={start}"], ["init=learned", OWN]):
        assert main(command("grown", *settings)) == 1
        assert "only the convolutional network can grow" in capsys.readouterr().err
    assert main(["train", "merge", "learned", start, "-o", "both.safetensors"]) == 2
    assert "only convolutional networks can be merged" in capsys.readouterr().err


def test_a_network_that_learns_to_read_past_its_context_is_kept_and_refused(folder, capsys):
    assert main(command("out", OWN, "model.options={leak: true}")) == 1
    assert "reads more frames than its stated context" in capsys.readouterr().err
    assert Path("out.safetensors").exists()


def test_the_run_says_that_the_weights_of_an_input_are_not_trained(folder, monkeypatch, capsys):
    class Filter(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Conv1d(1, 2, 441, 441, 220)

        def forward(self, waveform):
            return self.layer(waveform[:, None]).abs().mT

    monkeypatch.setitem(METHODS, "filter", None)
    torchonset.register_method(
        "filter", torchonset.Cue(Filter(), sample_rate=RATE, frame_rate=100, context=0.01)
    )
    assert main(command("out", "model.inputs=[{module: filter}]", "optimiser.steps=1")) == 0
    assert "the weights of the input 'filter' are not trained" in capsys.readouterr().err


@pytest.mark.parametrize("teacher", ["null", "{checkpoint: learned}"])
def test_the_dataset_gives_audio_or_features_with_the_same_targets(folder, teacher):
    settings = ["data.path=data", "model.stride=2", "model.gate=2", f"teacher={teacher}"]
    config = load_config(FusionConfig, "tiny.yaml", [*settings, "data.augmentation={mix: 0, room: 0}"])
    audio, features = (OnsetDataset(config, "cache", features=each) for each in (False, True))
    assert len(audio) == len(features) == len(audio.chances) == 5 and len(audio.validation) == 1
    clip = audio[0]
    assert clip["audio"].shape == (8 * RATE,) and clip["targets"].shape == clip["weights"].shape == (801, 1)
    peaks = audio.head.picker(clip["targets"][:, 0], 0.5).nonzero().numpy() / 100
    found = torchonset.detect(clip["audio"], RATE).numpy()
    assert len(peaks) > 3 and np.median(np.abs(peaks - found).min(1)) < 0.015
    torch.testing.assert_close(features[0]["targets"], clip["targets"][:800], atol=2e-3, rtol=0)
    sampler = WeightedRandomSampler(features.chances, 4)
    (batch,) = DataLoader(features, 4, sampler=sampler)
    logits = features.head.logits(batch["features"])
    F.binary_cross_entropy_with_logits(logits, batch["targets"], batch["weights"]).backward()
    assert features.head.network.trunk.output.weight.grad.any()
