"""The default form of each rule-based method finds no onsets in steady noise, but does find a hit in it."""

from functools import cache

import numpy as np
import pytest
import torch
from sounds import CLICKS, RATE, errors, placed

from torchonset import OnsetLoss, create_detector, detect
from torchonset.methods import METHODS

RULE_BASED = [name for name, method in METHODS.items() if method.rule_based]
shipped = cache(create_detector)


def hiss(decibels, seconds, *, tilt=0.0, fade=0.0):
    """Noise of this RMS level, whose magnitudes fall with the frequency to the power `tilt`."""
    size = seconds * RATE
    spectrum = np.fft.rfft(np.random.default_rng(abs(decibels)).standard_normal(size))
    samples = np.fft.irfft(spectrum * np.fft.rfftfreq(size, 1 / RATE).clip(20) ** -tilt)
    ramp = np.minimum(np.arange(1, size + 1) / (fade * RATE + 1), 1)
    return (samples * ramp * 10 ** (decibels / 20) / samples.std()).astype(np.float32)


NOISES = {
    "faint white": hiss(-70, 10),
    "loud pink": hiss(-20, 3, tilt=0.5),
    "faded in": hiss(-40, 3, fade=0.5),
    "a short clip": hiss(-12, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", [*RULE_BASED, "adaptive"])
def test_hiss_has_no_onset_but_its_start(method):
    # `energy` has no gate, as docs/methods.md says, and scales by the noise's start.
    noises = {name: each for name, each in NOISES.items() if (method, name) != ("energy", "faded in")}
    found = {name: detect(samples, RATE, method=shipped(method)).tolist() for name, samples in noises.items()}
    assert all(len(times) <= 1 and sum(times) < 0.5 for times in found.values()), found


@pytest.mark.parametrize("method", ["spectral-flux", "complex-domain", "phase-deviation", "ica", "superflux"])
def test_a_lone_hit_in_hiss_is_found(method):
    found = detect(hiss(-50, 3, fade=0.5) + placed(CLICKS["burst"], [2.0], 3), RATE, method=shipped(method))
    assert errors(found, [2.0]) < 0.025 and (found > 2.05).sum() == 0


def test_the_printed_form_stays_as_printed():
    assert len(detect(NOISES["a short clip"], RATE, method="phase-deviation", paper=True, threshold=0.01)) > 3


def test_a_loss_has_a_gradient_where_a_model_gives_only_noise():
    estimate = torch.from_numpy(NOISES["loud pink"]).requires_grad_()
    (gradient,) = torch.autograd.grad(OnsetLoss("spectral-flux")(estimate, onsets=[2.0]), estimate)
    assert gradient[round(1.95 * RATE) : round(2.05 * RATE)].any()
