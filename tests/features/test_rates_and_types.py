"""Modules at other sample rates, in other float types, and with `lengths` of fewer axes."""

import numpy as np
import pytest
import soxr
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchonset import Resampled, create_detector, detect, features, list_methods, load_classifier
from torchonset.core.filters import moving_mean
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.core.picking import peak_positions
from torchonset.core.resampling import Resampler
from torchonset.errors import AudioError, UsageError
from torchonset.fusion.decision import DecisionFusion

PHRASE = synthesise_phrase()[0]
SOUND = torch.from_numpy(PHRASE[10_000:30_000])


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 48000, 96000])
def test_the_resampler_gives_what_files_get(rate):
    for size in (0, 80, 3003):
        noise = (np.random.default_rng(size).normal(0, 0.2, size) * np.hanning(size + 2)[1:-1]).astype("f")
        resampler, expected = Resampler(rate, SAMPLE_RATE), soxr.resample(noise, rate, SAMPLE_RATE)
        found = resampler(torch.from_numpy(noise)[None])[0]
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-3)
        assert resampler.lengths(torch.tensor(size)) == len(expected)


def test_lengths_stay_exact_past_float32():
    assert (
        Resampler(48000, SAMPLE_RATE).lengths(torch.tensor([172_800_001], dtype=torch.int32)) == 158_760_001
    )


@pytest.mark.parametrize(
    ("method", "rate"), [("learned", 16000), ("superflux", 22050), ("hfc", 48000), ("superflux", 44_057)]
)
@torch.no_grad()
def test_a_detector_at_another_rate_gives_the_times_of_detect(method, rate):
    samples, detector = soxr.resample(PHRASE, SAMPLE_RATE, rate), create_detector(method, sample_rate=rate)
    assert detector.sample_rate == rate and detector.resampler.kernel.numel() < 5e6
    strength = detector(samples)
    times = peak_positions(strength, detector.pick(strength).nonzero()[:, 0]) / detector.frame_rate
    assert len(times) > 6
    torch.testing.assert_close(times, detect(samples, rate, method=method), rtol=0, atol=5e-4)


def test_lengths_count_at_the_given_rate_and_gradients_pass():
    detector = create_detector("hfc", sample_rate=16000)
    batch = SOUND.repeat(2, 1).requires_grad_()
    strength = detector(batch, torch.tensor([20_000, 9_001]))
    alone = detector(SOUND[:9_001])
    torch.testing.assert_close(strength[1, : len(alone)], alone, rtol=0, atol=1e-3)
    assert not strength[1, len(alone) :].any()
    strength.sum().backward()
    assert batch.grad[1, :9_001].any() and not batch.grad[1, 9_001:].any()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(detector(SOUND[:9_001]), alone)
    torch.testing.assert_close(torch.jit.script(detector)(SOUND[:9_001]), alone)
    assert detector.to("meta")(batch.to("meta")).shape == strength.shape


def test_a_resampled_detector_shares_its_threshold_and_refuses_what_it_cannot_do():
    detector = Resampled(create_detector("hfc", sample_rate=8000), 16000)
    detector.threshold = 7
    assert (detector.detector.threshold, detector.detector.sample_rate, detector.name) == (7, 44100, "hfc")
    for rate in (0, 16, 16000.5, float("nan"), "16000"):
        with pytest.raises(UsageError, match="whole number of hertz"):
            create_detector("hfc", sample_rate=rate)
    with pytest.raises(AudioError, match="float samples"):
        detector(torch.zeros(100, dtype=torch.int16))
    with pytest.raises(UsageError, match="wrap their fusion"):
        DecisionFusion([detector, detector])


@pytest.fixture
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("method", list_methods())
@torch.no_grad()
def test_the_type_of_a_detector_is_its_own(method, float64_by_default):
    detector = create_detector(method)
    found = detector(SOUND)
    assert torch.get_default_dtype() == torch.float64
    torch.set_default_dtype(torch.float32)
    assert found.dtype == torch.float32 and torch.equal(found, create_detector(method)(SOUND))
    wide = detector.double()(SOUND)
    assert wide.dtype == torch.float64 and torch.equal(wide, detector(SOUND.double()))


@pytest.mark.parametrize("method", ["learned", "spectral-flux"])
def test_detect_takes_a_float64_detector(method):
    expected = detect(SOUND, SAMPLE_RATE, method=method)
    found = detect(SOUND, SAMPLE_RATE, method=create_detector(method).double())
    assert len(found) and torch.allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in features.__all__ if name != "Feature"])
def test_a_feature_follows_the_default_type(name, float64_by_default):
    assert getattr(features, name)()(SOUND[:3000]).dtype == torch.float64
    assert issubclass(getattr(features, name), features.Feature)


@pytest.mark.parametrize("name", ["hfc", "classifier"])
@torch.no_grad()
def test_one_length_serves_all_the_stems_of_an_item(name):
    model = load_classifier() if name == "classifier" else create_detector(name)
    stems, lengths = torch.stack([SOUND, SOUND.flip(0)]).repeat(2, 1, 1), torch.tensor([20_000, 9_000])
    expected = model(stems, torch.tensor([[20_000, 20_000], [9_000, 9_000]]))
    for given in (lengths, lengths[:, None], lengths.tolist(), lengths.repeat_interleave(2)):
        assert torch.equal(model(stems, given), expected)
    assert torch.equal(model(stems, 9_000)[1], expected[1])
    with pytest.raises(UsageError, match=r"lengths of shape \[3\] do not fit a batch of shape \[2, 2\]"):
        model(stems, torch.tensor([1, 2, 3]))


def test_a_frame_filter_gives_the_convolution_a_contiguous_weight():
    weights = []

    class Spy(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), options=None):
            if op is torch.ops.aten.convolution.default:
                weights.append(args[1])
            return op(*args, **(options or {}))

    with Spy():
        moving_mean(2, 2)(torch.ones(2, 30, 8))
    assert [weight.is_contiguous() for weight in weights] == [True]
