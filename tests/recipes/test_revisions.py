"""Revision 1 of each rule-based method is the one that stored heads were trained on."""

import json
from pathlib import Path

import pytest
import torch

from torchonset import TorchonsetError, create_detector
from torchonset.core.phrase import synthesise_phrase

# What version 0.1.0 gave for this sound: its curves' shape and mean size, and its onsets' frames.
RELEASED = json.loads((Path(__file__).parents[1] / "stored" / "v1" / "methods.json").read_text())["methods"]
SOUND = torch.from_numpy(synthesise_phrase()[0][100_000:160_000])


@torch.no_grad()
@pytest.mark.parametrize("case", RELEASED, ids=lambda case: " ".join([case["method"], *case["options"]]))
def test_revision_1_is_the_released_method(case):
    detector = create_detector(case["method"], revision=1, **case["options"])
    curves = detector.local(SOUND[None])[0]
    assert list(curves.shape) == case["shape"] and detector.threshold == case["threshold"]
    assert curves[20:-20].abs().mean() == pytest.approx(case["size"], rel=2e-3)
    assert detector.pick(detector(SOUND)).nonzero()[:, 0].tolist() == case["onsets"]


def test_the_defaults_keep_the_released_thresholds_which_stored_tables_hold():
    for case in RELEASED:
        if not case["options"]:
            assert create_detector(case["method"]).threshold == case["threshold"], case["method"]


@pytest.mark.parametrize("method", ["hfc", "superflux", "fusion", "adaptive"])
@pytest.mark.parametrize("revision", [0, 3, "1", True])
def test_an_unknown_revision_is_refused(method, revision):
    with pytest.raises(TorchonsetError, match="revision must be from 1 to 2"):
        create_detector(method, revision=revision)
