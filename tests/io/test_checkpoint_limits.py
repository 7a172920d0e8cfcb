"""A checkpoint's settings cannot make a model of any size, whatever kind of model it is."""

import pytest
import torch
from torch import nn

from torchonset.core.checkpoint import Checkpoint, load_model, write_checkpoint
from torchonset.core.framewise import Framewise
from torchonset.errors import CheckpointError

SETTINGS = {"width": 4, "depth": 2, "dilation": 2, "frame_rate": 100.0, "window": 512}


class Model(Framewise):
    def __init__(self, settings):
        super().__init__(44_100, settings["frame_rate"], tile=512)
        width = settings["width"]
        self.layers = nn.ModuleList(nn.Linear(width, width) for _ in range(settings["depth"]))
        self.window = torch.hann_window(settings["window"]) * torch.arange(settings["window"])
        self.set_reach(settings["dilation"] * self.hop, 0)


def load(path, **changes):
    write_checkpoint(path, Checkpoint("test", SETTINGS | changes, Model(SETTINGS).state_dict()))
    return load_model(path, "test", Model)


def test_sound_settings_are_loaded(tmp_path):
    assert load(tmp_path / "a", dilation=5000, window=1_000_000).reach_before == 5000 * 441


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        *(({"width": width}, "far larger than the weights") for width in (30_000, 10**9)),
        ({"depth": 10**8}, "far larger than the weights"),
        ({"window": 10**10}, "far larger than the weights"),
        *(({"dilation": dilation}, "over the limit of 120 s") for dilation in (10**5, 10**12)),
        *(({"frame_rate": rate}, "frame_rate must be from 1") for rate in (1e-6, 20_000, float("nan"))),
        ({"inputs": [{"options": {"bands": 10**6}}]}, "bands must be from 0 to 4,096"),
        ({"max_frequency": 1e-6}, "max_frequency must be from 20"),
    ],
)
def test_absurd_settings_are_refused(tmp_path, changes, cause):
    with pytest.raises(CheckpointError, match=cause):
        load(tmp_path / "a", **changes)
