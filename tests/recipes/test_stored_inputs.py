"""As the input of a stored head, each rule-based method gives the curves that the head was trained on."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from torchonset import TorchonsetError, create_detector
from torchonset.core.phrase import synthesise_phrase
from torchonset.methods import create_rule_based

STORED = Path(__file__).parents[1] / "stored"
# What version 0.3.0 gave a head, by method, revision and option: every second frame, and some of many bands.
CURVES = load_file(STORED / "v3" / "input_curves.safetensors")
SOUND = torch.from_numpy(synthesise_phrase()[0][120_000:150_000])


@torch.no_grad()
@pytest.mark.parametrize("case", CURVES)
def test_the_curves_are_those_of_the_release(case):
    method, revision, *flags = case.split()
    options = {"frame_rate": 175 if method == "ica" else 100} | dict.fromkeys(flags, True)
    curves = create_rule_based(method, revision=int(revision), **options).frames(SOUND).asinh()
    kept = curves[12:-12:2, :: 1 + curves.size(1) // 13 * 4]
    # On another processor, rounding can tip a median or a peak, which changes a few values much.
    assert (kept - CURVES[case]).abs().sum() <= 2e-3 * CURVES[case].abs().sum()


def test_the_defaults_keep_the_released_thresholds_which_stored_tables_hold():
    for case in json.loads((STORED / "v1" / "methods.json").read_text())["methods"]:
        if not case["options"]:
            assert create_detector(case["method"]).threshold == case["threshold"], case["method"]


@pytest.mark.parametrize("revision", [0, 3, "1"])
def test_an_unknown_revision_is_refused(revision):
    with pytest.raises(TorchonsetError, match="of hfc is unknown"):
        create_rule_based("hfc", revision=revision)
