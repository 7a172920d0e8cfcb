"""Loose labels, unlabelled audio, and growing a trained head."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sounds import RATE
from training_support import PHRASE, TRUTH, command, lay_out

from torchonset import create_detector, detect
from torchonset.cli import main
from torchonset.errors import ConfigError
from torchonset.evaluation import score_onsets
from torchonset.fusion.head import FusionHead, HeadSettings
from torchonset.fusion.inputs import InputSettings
from torchonset.train.growth import grow_from, settings_to_grow
from torchonset.train.synthesis.clips import marks
from torchonset.train.targets import frame_targets


@pytest.mark.parametrize(
    ("slack", "peak", "top"), [(0, 23, 20), (0.02, 23, 23), (0.02, 17, 17), (0.02, 35, 20)]
)
def test_a_label_moves_to_a_peak_within_its_slack_and_no_further(slack, peak, top):
    logits = torch.full((1, 50), -8.0).index_fill(1, torch.tensor(peak), 3.0)
    onsets = torch.from_numpy(marks([0.2, -100], slack=slack)).float()
    targets = frame_targets(onsets[None], logits[..., None], 100)[0].flatten()
    assert targets.argmax() == top and targets[top] > 0.95 and targets[:10].max() < 1e-6


def test_a_teacher_alone_labels_the_unlabelled_audio(tmp_path, monkeypatch):
    lay_out(tmp_path, monkeypatch)
    settings = ["optimiser.steps=150", "optimiser.learning_rate=0.03", "trainer.validate_every=150"]
    settings += ["data.hours=0", "synthetic={hours: 0.003, kinds: {background: 1}}", "threshold=0.4"]
    settings += [
        "teacher={checkpoint: learned, share: 0}",
        "unlabelled={path: data, hours: 0.01, share: 0.8}",
    ]
    assert main([word for word in command("out", *settings) if word not in ("--data", "data")]) == 0
    assert score_onsets(TRUTH[:8], detect("data/0.wav", checkpoint="out.safetensors")).f_measure > 0.8


@torch.no_grad()
@pytest.mark.parametrize("method", ["learned", "learned-online"])
def test_a_grown_head_begins_with_the_strength_of_the_one_that_it_grew_from(method):
    start, waveform = create_detector(method), torch.from_numpy(PHRASE[: 2 * RATE])
    old = start.settings
    inputs = (*old.inputs, InputSettings("group-delay"))
    grown = replace(old, inputs=inputs, width=80, dilations=(*old.dilations, 4), gate=old.gate + 4)
    head = FusionHead(grown).eval()
    grow_from(head, start)
    np.testing.assert_allclose(head(waveform), start(waveform), atol=1e-4)
    with pytest.raises(ConfigError, match="must be this checkpoint's"):
        grow_from(FusionHead(replace(old, width=32)), start)


@torch.no_grad()
@pytest.mark.parametrize(("spectra", "width"), [(0, 128), (2, 192)], ids=["0.1.0", "0.2.0"])
def test_a_config_that_spells_out_an_earlier_learned_full_still_grows_from_it(spectra, width):
    start, waveform = create_detector("learned-full"), torch.from_numpy(PHRASE[: 2 * RATE])
    modules = [*["spectrum"] * 3, "flux", "group-delay", "auditory", "hps", *["spectrum"] * spectra, "mfcc"]
    wanted = HeadSettings(tuple(map(InputSettings, modules)), width=width)
    head = FusionHead(settings_to_grow(wanted, start.settings, is_shipped=True)).eval()
    grow_from(head, start)
    assert head.settings.inputs[-1].module == "mfcc"
    np.testing.assert_allclose(head(waveform), start(waveform), atol=1e-4)


@torch.no_grad()
def test_a_head_at_half_the_rate_begins_with_the_onsets_of_the_one_that_it_grew_from():
    start = create_detector("learned-full")
    head = FusionHead(replace(start.settings, stride=2), threshold=start.threshold).eval()
    grow_from(head, start)
    before, after = (detect(PHRASE[: 2 * RATE], RATE, method=each) for each in (start, head))
    # A slur's broad peak may move by part of a frame, but an attack stays where it is.
    moves = (after - before).abs()
    assert len(moves) > 3 and moves.max() < 0.01 and moves.median() < 0.001
