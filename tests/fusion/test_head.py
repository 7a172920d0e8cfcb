"""The head computes the same in training and in use, and its gate hears level over seconds but not gain."""

import pytest
import torch
from torch.nn import functional as F

from torchonset import create_detector
from torchonset.core.context import context_fault
from torchonset.core.phrase import synthesise_phrase
from torchonset.fusion.gate import LevelGate
from torchonset.fusion.head import FusionHead, HeadSettings, build_head, head_settings
from torchonset.fusion.inputs import InputSettings
from torchonset.methods import create_rule_based
from torchonset.networks.layers import ConvLayer
from torchonset.strength.revision import REVISION

PHRASE = torch.from_numpy(synthesise_phrase()[0])
METHODS = ["learned", "learned-full", "learned-open", "learned-online"]


@torch.no_grad()
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("frames", [30, 1000])
def test_a_layer_gives_one_row_what_it_gives_that_row_in_a_batch(causal, frames):
    layer, hidden = ConvLayer(8, 5, 4, 1, causal).eval(), torch.randn(2, frames, 1, 8)
    torch.testing.assert_close(layer(hidden[:1]), layer(hidden)[:1])


@torch.no_grad()
@pytest.mark.parametrize("method", METHODS)
def test_the_logits_of_training_are_those_of_detection(method):
    head, sound = create_detector(method), PHRASE[None, 10_000 : 10_000 + 150 * 441]
    inputs = head.prepare(F.pad(sound, [44100, 44100]), torch.tensor([44100]))
    trained = head.smooth(head.logits(inputs).sigmoid())[:, 100:251, 0]
    torch.testing.assert_close(trained[:, 3:-30], head(sound)[:, 3:-30], rtol=0, atol=2e-3)


@torch.no_grad()
@pytest.mark.parametrize("method", ["learned", "learned-open", "learned-online"])
def test_recordings_that_lie_the_declared_gap_apart_do_not_affect_each_other(method):
    head, quiet = create_detector(method), 0.003 * torch.randn(20 * 441)
    assert head.frames_between() < head.frames_before
    loud, gap = torch.randn(20 * 441), torch.zeros((head.frames_between() + 1) * 441)
    lead = -(21 + head.frames_between()) % head.stride
    row = torch.cat([torch.zeros(lead * 441), loud, gap, quiet, gap, loud])
    together = head.frames(row)[lead + 21 + head.frames_between() :][:21]
    torch.testing.assert_close(together, head.frames(quiet), rtol=1e-3, atol=2e-3)


def at_half_rate(**settings):
    inputs = (InputSettings("spectrum"), InputSettings("spectrum", {"window": 0.07}, stride=2))
    return FusionHead(HeadSettings(inputs, stride=2, width=8, **settings)).eval()


@torch.no_grad()
@pytest.mark.parametrize("frames", [1700, 1701])
def test_with_a_stride_a_batch_gives_what_each_item_gives(frames):
    head, batch = at_half_rate(), torch.randn(3, frames * 441 + 17) * torch.rand(3, frames * 441 + 17) ** 8
    torch.testing.assert_close(head(batch), torch.stack([head(item) for item in batch]), rtol=0, atol=1e-5)


@pytest.mark.parametrize("dilations", [(), (1,), (1, 2, 4, 32)])
def test_with_a_stride_the_stated_context_holds(dilations):
    assert context_fault(at_half_rate(dilations=dilations)) is None


@torch.no_grad()
@pytest.mark.parametrize("gate", [0, 4])
def test_a_head_with_classes_gives_a_strength_for_each_and_for_their_ends(gate):
    head = at_half_rate(classes=("a", "b", "c"), ends=True, gate=gate)
    for each in (head, torch.jit.script(head)):
        outputs = each.outputs(head.frames(PHRASE[None]), torch.tensor([len(PHRASE)]))
        assert outputs["classes"].shape == outputs["ends"].shape == (1, 601, 3)
        torch.testing.assert_close(outputs["classes"].amax(-1), outputs["onset"])
        torch.testing.assert_close(outputs["onset"][0, :500], head(PHRASE)[:500])


@pytest.mark.parametrize("gain", [1, 0.03])
def test_the_gate_measures_how_far_a_sound_lies_under_those_within_seconds_of_it(gain):
    gate, burst = LevelGate(4, 100), torch.sin(torch.arange(4410) * torch.pi * 20 / 441)
    sound = torch.zeros(1, 6 * 44100)
    for second, level in [(0, 1), (2, 0.1), (5, 0.1)]:
        sound[0, second * 44100 :][:4410] = gain * level * burst
    cues = gate.surroundings(gate.level(sound + 0.01), torch.zeros(1))[0]
    torch.testing.assert_close(cues[0], torch.tensor([0.0, 0, 0, 0, 0, 0, 2]), rtol=0, atol=0.01)
    torch.testing.assert_close(cues[200], torch.tensor([0.0, 0, 0, 1, 0, 0, 0]), rtol=0, atol=0.01)
    torch.testing.assert_close(cues[500], torch.zeros(7), rtol=0, atol=0.01)


def test_a_stored_head_keeps_the_revision_of_a_method_that_it_was_trained_on():
    released = {"model": {"inputs": [{"module": "hfc"}, {"module": "flux"}]}, "threshold": 0.5}
    head = build_head(released, create_rule_based)
    assert [item.options for item in head.settings.inputs] == [{"revision": 1}, {}]
    as_released = create_rule_based("hfc", frame_rate=100, revision=1).frames(PHRASE).asinh()
    torch.testing.assert_close(head.features[0](PHRASE), as_released)
    new = FusionHead(HeadSettings((InputSettings("hfc"),)), detectors=create_rule_based)
    assert build_head(head_settings(new), create_rule_based).settings.inputs[0].options == {
        "revision": REVISION
    }
