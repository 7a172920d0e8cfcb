"""A user's network is chosen by name, checked for its context, and stored without its code."""

import subprocess
import sys

import pytest
import torch
from torch import nn

from torchonset import TorchonsetError, create_detector, detect, register_network
from torchonset.core.phrase import synthesise_phrase
from torchonset.fusion.head import FusionHead, HeadSettings, save_head
from torchonset.fusion.inputs import InputSettings
from torchonset.networks.registry import NETWORKS

PHRASE = torch.from_numpy(synthesise_phrase()[0])


class Window(nn.Module):
    """Reads `size` frames on each side, and states `before` and `after`."""

    def __init__(self, inputs, outputs, size=2, before=2, after=2, name="onset"):
        super().__init__()
        self.before, self.after, self.name = before, after, name
        self.layer = nn.Conv1d(sum(inputs), outputs["onset"], 2 * size + 1, padding=size)

    def forward(self, inputs):
        return {self.name: self.layer(torch.cat(inputs, -1).mT).mT}


@pytest.fixture(autouse=True)
def registered():
    register_network("window", Window)
    yield
    NETWORKS.pop("window", None)


def head(causal=False, stride=1, **options):
    inputs = (InputSettings("spectrum", {"bands": 8}, stride=stride), InputSettings("flux", summed=True))
    return FusionHead(HeadSettings(inputs, architecture="window", options=options, causal=causal)).eval()


@torch.no_grad()
@pytest.mark.parametrize("stride", [1, 3])
def test_a_stored_network_detects_what_it_did(tmp_path, stride):
    own = head(stride=stride, size=3, before=3, after=3)
    save_head(own, tmp_path / "own.safetensors", {})
    torch.testing.assert_close(create_detector(checkpoint=tmp_path / "own.safetensors")(PHRASE), own(PHRASE))
    found = detect(PHRASE, 44100, checkpoint=tmp_path / "own.safetensors", threshold=0.01)
    assert len(found) == own.pick(own(PHRASE), 0.01).sum() > 0


def test_a_checkpoint_names_the_architecture_that_it_lacks(tmp_path):
    save_head(head(), tmp_path / "own.safetensors", {})
    del NETWORKS["window"]
    with pytest.raises(TorchonsetError, match=r"own\.safetensors.*'window'.*register_network"):
        create_detector(checkpoint=tmp_path / "own.safetensors")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"before": 1}, "stated context, `before` = 1"),
        ({"after": 0}, "stated context, `after` = 0"),
        ({"after": None}, "must state its context"),
        ({"name": "beat"}, "'onset' has the shape"),
        ({"colour": 1}, "cannot be built with these options.*colour"),
        ({"causal": True}, "a causal head needs"),
    ],
)
def test_a_network_that_breaks_the_contract_is_refused(options, message):
    with pytest.raises(TorchonsetError, match=message):
        head(**options)


@pytest.mark.parametrize(("name", "build"), [("convolutional", Window), ("own", nn.Linear(1, 1)), ("own", 3)])
def test_only_a_builder_with_a_free_name_can_be_registered(name, build):
    with pytest.raises(TorchonsetError):
        register_network(name, build)


@pytest.mark.slow
def test_an_entry_point_gives_the_command_line_the_architecture(tmp_path):
    save_head(head(), tmp_path / "own.safetensors", {})
    (tmp_path / "plugin.py").write_text(f"import runpy\nWindow = runpy.run_path({__file__!r})['Window']\n")
    (info := tmp_path / "plugin-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: plugin\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[torchonset.networks]\nwindow = plugin:Window\n")
    program = (
        "import torchonset; print(torchonset.create_detector(checkpoint='own.safetensors').network.before)"
    )
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "2\n", done.stderr
