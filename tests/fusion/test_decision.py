"""Decision fusion of the methods that a user names."""

import json

import numpy as np
import pytest
import soundfile
import torch
from sounds import RATE, errors

from torchonset import TorchonsetError, create_detector, detect
from torchonset.cli import main
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.resources import shipped_checkpoint
from torchonset.fusion.decision import DecisionFusion

SOUND, TRUTH = synthesise_phrase()[0][: 3 * RATE], synthesise_phrase()[1][:9]


@pytest.mark.parametrize(
    ("method", "options", "frame_rate"),
    [
        ("spectral-flux+pitch-yin", {}, 175),
        ("spectral-flux + pitch-yin", {"paper": True}, 175),
        ("superflux:2+hfc:0.5+wavelet", {}, 100),
        ("hfc+learned", {"checkpoint": shipped_checkpoint("learned")}, 100),
        ("fusion+superflux", {"frame_rate": 150}, 150),
    ],
)
def test_any_methods_find_the_notes_together(method, options, frame_rate):
    detector = create_detector(method, **options)
    found = detect(SOUND, RATE, method=detector)
    assert detector.name == method and detector.frame_rate == frame_rate
    # The phrase's faint noise begins at 0.
    assert (found > 0.1).sum() == len(TRUTH) and errors(found, TRUTH).max() < 0.05


def test_options_go_to_the_members_that_take_them():
    flux, slope = create_detector("spectral-flux+phase-slope", soft=True, baseline="mean").members
    assert slope.feature.soft and flux.baseline.kind == slope.baseline.kind == "mean"


def test_the_heavier_member_decides():
    voting, silent = create_detector("hfc"), create_detector("hfc")
    silent.threshold = 1e6
    found = [
        detect(SOUND, RATE, method=DecisionFusion([voting, silent], weights=w)) for w in ([3, 1], [1, 3])
    ]
    np.testing.assert_allclose(found[0], detect(SOUND, RATE, method="hfc"), atol=0.004)
    assert len(found[1]) == 0


@pytest.mark.slow
def test_a_fusion_with_a_network_scripts_and_has_a_gradient():
    detector, waveform = create_detector("learned+hfc"), torch.from_numpy(SOUND[:RATE]).requires_grad_()
    strength = detector(waveform)
    (gradient,) = torch.autograd.grad(strength.sum(), waveform)
    assert gradient.isfinite().all() and gradient.any()
    torch.testing.assert_close(torch.jit.script(detector)(waveform), strength)


def test_the_command_line_takes_a_fusion(tmp_path, capsys):
    soundfile.write(tmp_path / "take.wav", SOUND, RATE, "FLOAT")
    method, output = "superflux:2+pitch-yin", tmp_path / "take.json"
    assert main(["detect", str(tmp_path / "take.wav"), "-m", method, "-o", str(output)]) == 0
    assert json.loads(output.read_text())["method"] == method
    assert main(["detect", str(tmp_path / "take.wav"), "-m", method]) == 0
    printed = np.array(capsys.readouterr().out.split(), float)
    np.testing.assert_allclose(printed, detect(SOUND, RATE, method=method), atol=1e-3)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("hfc+flux", {}, "unknown method 'flux' in 'hfc\\+flux'"),
        ("hfc+", {}, "unknown method ''"),
        ("hfc:2", {}, "two or more"),
        ("hfc:x+ica", {}, "weight of hfc must be a number"),
        *((f"hfc:{weight}+ica", {}, "above 0") for weight in ("0", "-1", "nan", "inf")),
        ("hfc+adaptive", {}, "adaptive cannot be part"),
        ("hfc+ica", {"online": True}, "takes no 'online'"),
        ("learned+ica", {"checkpoint": "own.safetensors"}, "any of learned, ica"),
        ("learned+hfc", {"frame_rate": 175}, "learned has 100, hfc has 175"),
    ],
)
def test_a_wrong_fusion_is_named(method, options, message):
    with pytest.raises(TorchonsetError, match=message):
        create_detector(method, **options)


def test_each_member_needs_a_weight():
    with pytest.raises(TorchonsetError, match="a weight for each"):
        DecisionFusion([create_detector("hfc")], weights=[1, 2])
