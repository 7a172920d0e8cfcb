"""`OnsetLoss`: what it measures, and that nothing around it changes it."""

import math
import pickle

import numpy as np
import pytest
import torch
from loss_fooling import removed
from sounds import CLICKS, RATE, placed
from torch import nn

from torchonset import OnsetLoss, TorchonsetError, create_detector

TIMES = [0.2, 0.5]


def clicks(times, duration=0.8):
    return torch.from_numpy(placed(CLICKS["burst"], times, duration))


SOUND = clicks(TIMES)


@pytest.mark.parametrize("method", [None, "superflux", "hfc+pitch-yin"])
def test_the_loss_grows_with_the_error(method):
    loss = OnsetLoss(method)
    estimates = [SOUND, clicks([0.2, 0.51]), clicks([0.2, 0.53]), clicks([0.2, 0.65])]
    losses = [float(loss(estimate, SOUND)) for estimate in estimates]
    assert losses[0] == 0 and losses == sorted(set(losses))
    right = loss(SOUND, onsets=TIMES)
    for wrong in ([0.2], [0.2, 0.5, 0.35], [0.2, 0.62], []):
        assert loss(SOUND, onsets=wrong) > right + 0.02


def test_a_fusion_is_the_weighted_mean_of_its_members():
    other = clicks([0.3])
    hfc, energy = (OnsetLoss(name)(SOUND, other) for name in ("hfc", "energy"))
    torch.testing.assert_close(OnsetLoss("hfc:3+energy")(SOUND, other), 0.75 * hfc + 0.25 * energy)


@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_padded_batch_gives_what_each_item_gives_alone(rate):
    loss, short = OnsetLoss(sample_rate=rate, reduction="none"), 15_000
    estimate, target = SOUND.repeat(2, 3, 1).requires_grad_(), clicks([0.25, 0.6]).repeat(2, 3, 1)
    lengths = torch.tensor([len(SOUND), short])
    found = loss(estimate, target, lengths)
    alone = torch.stack([loss(SOUND[:size], target[0, 0, :size]) for size in lengths])
    torch.testing.assert_close(found, alone[:, None].expand(2, 3))
    torch.testing.assert_close(OnsetLoss(sample_rate=rate)(estimate, target, lengths), alone.mean())

    times = [[0.1, 0.7], [0.3]]
    alone = torch.stack([loss(SOUND[:size], onsets=each) for size, each in zip(lengths, times, strict=True)])
    past_the_end = [times[0], [0.3, len(SOUND) / rate - 0.1]]
    padded = torch.tensor([[0.1, 0.7], [0.3, math.nan]])
    for onsets in (times, past_the_end, padded, [np.array(times[0]), torch.tensor(times[1])]):
        by_times = loss(estimate[:, 0], lengths=lengths, onsets=onsets)
        torch.testing.assert_close(by_times, alone)
    (found.sum() + by_times.sum()).backward()
    assert estimate.grad.isfinite().all() and estimate.grad[1].any() and not estimate.grad[1, :, short:].any()


def test_gradients_are_finite_on_silence_and_on_nothing():
    silence = torch.zeros(2, len(SOUND), requires_grad=True)
    loss, lengths = OnsetLoss(), torch.tensor([len(SOUND), 0])
    total = loss(silence, SOUND.repeat(2, 1), lengths) + loss(silence, None, lengths, onsets=[TIMES, []])
    total.backward()
    assert total > 0 and total.isfinite() and silence.grad.isfinite().all()


def test_it_stays_frozen_whatever_its_parent_does():
    detector, other = create_detector("learned").train(), clicks([0.3])
    parent = nn.ModuleDict({"gain": nn.Linear(1, 1), "loss": OnsetLoss(detector)})
    expected = parent["loss"](SOUND, other)
    assert detector.training and all(weight.requires_grad for weight in detector.parameters())

    parent.apply(lambda module: getattr(module, "reset_parameters", lambda: None)())
    parent.train().requires_grad_().half()
    with torch.no_grad():
        for weight in detector.parameters():
            weight.zero_()
    assert list(parent.state_dict()) == ["gain.weight", "gain.bias"]
    assert parent["loss"](SOUND, SOUND) == 0
    with torch.autocast("cpu", torch.bfloat16):
        assert parent["loss"](SOUND, other) == expected > 0
    assert pickle.loads(pickle.dumps(parent))["loss"](SOUND, other) == expected


def test_it_follows_its_input_also_after_a_first_call_in_inference_mode():
    loss, wide = OnsetLoss(sample_rate=48000), SOUND.double()
    with torch.inference_mode():
        assert loss(wide, onsets=[0.3]).dtype == torch.float64
    loss(wide.requires_grad_(), onsets=[0.3]).backward()
    assert wide.grad.any()
    assert loss(SOUND.bfloat16(), SOUND).dtype == torch.float32
    assert loss(SOUND.to("meta"), SOUND.to("meta")).is_meta and loss(SOUND.to("meta"), onsets=TIMES).is_meta


@pytest.mark.slow
def test_a_faint_change_satisfies_superflux_but_not_the_default():
    (default,), (superflux,) = (removed(method, [-34], steps=60) for method in (None, "superflux"))
    assert default < 0.3 and superflux > 0.8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: OnsetLoss()(SOUND), "either a target"),
        (lambda: OnsetLoss()(SOUND, SOUND, onsets=TIMES), "either a target"),
        (lambda: OnsetLoss()(SOUND, TIMES), "times go in `onsets=`"),
        (lambda: OnsetLoss()(SOUND, SOUND[:-1]), "must be a waveform of shape"),
        (lambda: OnsetLoss()(SOUND, onsets=[0.2 * RATE]), "in seconds, from 0 to 0.8"),
        (lambda: OnsetLoss()(SOUND, onsets=[0.2, -1]), "pad with NaN"),
        (lambda: OnsetLoss()(SOUND.repeat(2, 1), onsets=TIMES), "each of 2 waveforms, not of 1"),
        (lambda: OnsetLoss()(SOUND.short(), SOUND), "float samples"),
        (lambda: OnsetLoss(tolerance=25), "in seconds"),
        (lambda: OnsetLoss(reduction="sum"), "'mean' or 'none'"),
        (lambda: OnsetLoss(checkpoint="own.safetensors"), "with a method's name"),
        (lambda: OnsetLoss("nonesuch"), "unknown method"),
    ],
)
def test_wrong_usage(call, message):
    with pytest.raises(TorchonsetError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.standin
def test_it_runs_on_the_device_of_its_input():
    import standin

    loss, other = OnsetLoss(sample_rate=16000), clicks([0.3])
    for goal in ({"target": other}, {"onsets": [0.3]}):
        moved = {
            name: value.to(standin.DEVICE) if name == "target" else value for name, value in goal.items()
        }
        found = loss(SOUND.to(standin.DEVICE), lengths=torch.tensor(30_000), **moved)
        assert found.device == standin.DEVICE
        torch.testing.assert_close(found.cpu(), loss(SOUND, lengths=torch.tensor(30_000), **goal))
