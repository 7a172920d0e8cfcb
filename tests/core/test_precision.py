"""Front ends stay in float32 whatever surrounds them, and modules take what `detect` takes."""

from functools import cache

import pytest
import torch
from corpus_support import PHRASE, SAMPLE_RATE
from sounds import phrase_for

from torchonset import TorchonsetError, create_detector, detect, features, list_methods, load_classifier

# Faint, as half precision loses faint powers altogether.
SOUND = 0.02 * torch.from_numpy(PHRASE[5000:35_000])
FEATURES = [name for name in features.__all__ if name != "Feature"]


@cache
def module(name):
    if name in FEATURES:
        return getattr(features, name)(SAMPLE_RATE, 175)
    return load_classifier() if name == "classifier" else create_detector(name)


every_module = pytest.mark.parametrize("name", [*list_methods(), "classifier", *FEATURES])


@pytest.mark.slow
@every_module
@torch.no_grad()
def test_autocast_reaches_networks_alone(name):
    sound = 0.02 * torch.from_numpy(phrase_for(name)[5000:35_000])
    expected = module(name)(sound)
    for dtype in (torch.float16, torch.bfloat16):
        with torch.autocast("cpu", dtype):
            found = module(name)(sound)
        if module(name).has_network():
            torch.testing.assert_close(found, expected, rtol=0, atol=0.05 * float(expected.max()))
        else:
            assert torch.equal(found, expected)


@pytest.mark.parametrize("name", ["learned", "learned-full", "classifier"])
def test_the_inputs_of_a_network_are_not_rounded(name):
    with torch.autocast("cpu", torch.bfloat16):
        found = module(name).prepare(SOUND[None])
    assert all(map(torch.equal, found, module(name).prepare(SOUND[None])))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*list_methods(), *FEATURES])
def test_a_module_built_under_autocast_has_the_same_filters(name):
    with torch.autocast("cpu", torch.bfloat16):
        built = module.__wrapped__(name)
    torch.testing.assert_close(list(built.buffers()), list(module(name).buffers()), rtol=0, atol=0)


def test_detect_takes_no_notice_of_the_callers_autocast():
    with torch.autocast("cpu", torch.float16):
        found = detect(SOUND, SAMPLE_RATE, device="cpu")
    assert len(found) and torch.equal(found, detect(SOUND, SAMPLE_RATE, device="cpu"))


@every_module
@torch.no_grad()
def test_float64_and_arrays_give_what_float32_gives(name):
    assert torch.equal(module(name)(SOUND.double().numpy()), module(name)(SOUND))


def test_gradients_reach_a_float64_waveform_and_a_float64_module_stays_so():
    waveform = SOUND.double().requires_grad_()
    module("superflux")(waveform).sum().backward()
    assert waveform.grad.any()
    assert create_detector("superflux").double()(waveform).dtype == torch.float64


def test_integers_are_refused_with_the_cause():
    with pytest.raises(TorchonsetError, match=r"float samples, not torch\.int16"):
        module("learned")(torch.zeros(100, dtype=torch.int16))
