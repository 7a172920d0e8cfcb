"""Live streams: the same onsets as on the whole recording, promptly and in bounded memory."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from own_networks import causal_head

from torchonset import OnsetStream, TorchonsetError, create_detector, detect
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.errors import AudioError, UsageError
from torchonset.fusion.head import FusionHead, save_head
from torchonset.fusion.inputs import INPUTS, InputSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.inference.analysis import analyse
from torchonset.io.audio import conform, load_audio
from torchonset.methods import create_rule_based
from torchonset.strength.curve import CurveDetector

# It starts in the middle of a note, and ends soon after another begins.
SAMPLES = synthesise_phrase()[0][20_000:70_000]
LIVE_METHODS = ["learned-online", "superflux", "complexflux"]
# Rounding differs between one frame and many, and moves the interpolated times a little.
CLOSE = {"rtol": 0, "atol": 2e-5}


def feed(stream, samples, sizes=(441,)):
    found, start = [], 0
    for size in itertools.cycle(sizes):
        if start >= samples.shape[-1]:
            return torch.cat([*found, stream.finish()]).numpy()
        found.append(stream.push(samples[..., start : start + size]))
        start += size


def whole_file(detector, samples, rate=SAMPLE_RATE):
    return analyse(detector, conform(samples, rate, detector.sample_rate))


def low_threshold(analysis):
    """One that gives onsets with any weights, and that no frame's strength lies on."""
    levels = analysis.strength.unique()
    return float(levels[int(0.8 * len(levels)) :][:2].mean())


def assert_streams_like_a_file(detector, samples, rate=SAMPLE_RATE, tolerance=2e-5):
    analysis = whole_file(detector, samples, rate)
    threshold = low_threshold(analysis)
    expected = analysis.onsets(threshold).times
    assert len(expected) >= 3
    found = feed(OnsetStream(rate, method=detector, threshold=threshold), samples, [rate // 100])
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def random_head(*inputs, causal=True, **settings):
    torch.manual_seed(0)
    head = FusionHead(HeadSettings(inputs, causal=causal, **settings), detectors=create_rule_based)
    with torch.no_grad():
        head.train()(torch.from_numpy(SAMPLES))  # moves the batch norms off their initial statistics
    return head.eval()


def online(method):
    return create_detector(method) if method == "learned-online" else create_detector(method, online=True)


def superflux_onsets(samples, rate=SAMPLE_RATE):
    return whole_file(online("superflux"), samples, rate).onsets().times


@pytest.mark.parametrize("method", LIVE_METHODS)
def test_equals_the_whole_file(method):
    assert_streams_like_a_file(online(method), SAMPLES)


@pytest.mark.parametrize(
    ("method", "rate"),
    [
        ("learned-online", 16000),
        ("complexflux", 48000),
        *(("superflux", each) for each in (8000, 22050, 44101, 96000)),
    ],
)
def test_equals_the_whole_file_at_another_rate(method, rate):
    # A file is resampled by soxr, whose filter differs a little.
    samples = conform(SAMPLES, SAMPLE_RATE, rate).samples
    expected = detect(samples, rate, method=online(method))
    assert len(expected) >= 3
    np.testing.assert_allclose(feed(OnsetStream(rate, method=method), samples), expected, rtol=0, atol=5e-4)


@pytest.mark.slow
def test_equals_the_whole_file_on_a_recording(data):
    samples = load_audio(min((data / "boeck").glob("*.ogg")), SAMPLE_RATE).samples[: 4 * SAMPLE_RATE]
    assert_streams_like_a_file(online("learned-online"), samples)


@pytest.mark.parametrize(("method", "rate"), [("learned-online", 48000), ("superflux", 22050)])
def test_block_size_changes_nothing(method, rate):
    samples, stream = SAMPLES[: rate // 2], OnsetStream(rate, method=method, threshold=0)
    expected = feed(stream, samples, [len(samples)])
    assert len(expected)
    for sizes in ([64], [1, 0, 2, 1000, 37], [4096]):
        stream.reset()
        np.testing.assert_array_equal(feed(stream, samples, sizes), expected)


@pytest.mark.parametrize("architecture", ["recurrent", "padding"])
def test_a_network_of_a_user_streams(architecture):
    assert_streams_like_a_file(causal_head(architecture, lookahead=1), SAMPLES, tolerance=1e-4)


def test_each_onset_has_its_class():
    head = causal_head("padding", classes=("tak", "dum\tdum"))
    head.class_thresholds = whole_file(head, SAMPLES).outputs["classes"].quantile(0.7, 0).tolist()
    expected = whole_file(head, SAMPLES).onsets()
    assert set(expected.labels) == {"tak", "dum\tdum"}
    stream = OnsetStream(SAMPLE_RATE, method=head)
    found = [*zip(stream.push(SAMPLES).tolist(), stream.labels, strict=True)]
    found += zip(stream.finish().tolist(), stream.labels, strict=True)
    times, labels = zip(*sorted(found), strict=True)
    assert list(labels) == list(expected.labels)
    np.testing.assert_allclose(times, expected.times, **CLOSE)


@pytest.mark.parametrize("gains", [(1, -1), (-0.8, 1), (1, 0), (1, 1, -1, -1), (1, -1, 1)])
def test_an_inverted_or_silent_channel_loses_no_onset(gains):
    channels = np.outer(gains, SAMPLES).astype(np.float32)
    expected = superflux_onsets(channels)
    assert len(expected) == len(superflux_onsets(SAMPLES)) > 2
    stream = OnsetStream(SAMPLE_RATE, method="superflux", channels=len(gains))
    np.testing.assert_allclose(feed(stream, channels), expected, rtol=0, atol=1e-3)


def test_the_state_does_not_grow():
    stream = OnsetStream(48000, method="superflux", threshold=0, min_level=-60)
    sizes = []
    for _ in range(3):
        stream.push(SAMPLES[:24_000])
        sizes.append(len(pickle.dumps(stream)))
    assert max(sizes) - min(sizes) < 100


class OwnCombine(FusionHead):
    def combine(self, curves, valid):
        return super().combine(curves, valid)


@pytest.mark.parametrize(("lookahead", "kind"), [(0, FusionHead), (2, FusionHead), (1, OwnCombine)])
def test_a_gated_head_equals_the_whole_file(lookahead, kind):
    head = random_head(InputSettings("spectrum"), gate=4, lookahead=lookahead, dilations=(1,))
    torch.nn.init.normal_(head.gate.correct.weight)
    head.__class__ = kind
    assert_streams_like_a_file(head, SAMPLES * np.geomspace(1, 1e-3, len(SAMPLES), dtype=np.float32))


@pytest.mark.parametrize(
    ("method", "min_level"), [("learned-online", -14), ("superflux", -14), ("superflux", -26)]
)
def test_min_level_keeps_the_notes_that_reach_it_also_by_a_slow_attack(method, min_level):
    time, levels = np.arange(SAMPLE_RATE // 2) / SAMPLE_RATE, np.array([-8, -32, -20, -8, -32])
    shapes = [np.exp(-25 * time), np.minimum(0.4 + 10 * time, 1) * np.exp(-25 * (time - 0.06).clip(0))]
    tone = sum(np.sin(2 * np.pi * 330 * n * time) / n for n in range(1, 9))
    notes = [10 ** (level / 20) * tone / tone.max() * shapes[n in (2, 3)] for n, level in enumerate(levels)]
    samples = np.concatenate([0 * time, *notes]).astype(np.float32)
    every = feed(OnsetStream(SAMPLE_RATE, method=method, min_gap=0.2), samples)
    np.testing.assert_allclose(every, 0.5 + 0.5 * np.arange(5), atol=0.02)
    kept = feed(OnsetStream(SAMPLE_RATE, method=method, min_gap=0.2, min_level=min_level), samples)
    np.testing.assert_array_equal(kept, every[levels > min_level])


def test_a_mono_stream_takes_the_columns_of_an_audio_callback():
    stream = OnsetStream(SAMPLE_RATE, method="superflux")
    found = [stream.push(block[:, None]) for block in np.split(SAMPLES, [1, 1, 500, 30_000])]
    np.testing.assert_allclose(torch.cat([*found, stream.finish()]), superflux_onsets(SAMPLES), **CLOSE)


@pytest.mark.parametrize("method", ["learned-online", "superflux"])
def test_any_ending_equals_the_whole_file(method):
    stream = OnsetStream(SAMPLE_RATE, method=method, threshold=0)
    # The ends close in on the note at sample 6,460.
    for length in [0, 1, 600, *range(6400, 9000, 370)]:
        stream.reset()
        expected = whole_file(stream.detector, SAMPLES[:length]).onsets(0).times
        np.testing.assert_allclose(feed(stream, SAMPLES[:length]), expected, rtol=0, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("module", [*INPUTS, "superflux"])
def test_a_head_streams_with_any_input(module):
    # The rounding of a block FFT depends on where the block lies.
    tolerance = 1e-3 if module in ("auditory", "hps") else 2e-5
    short = InputSettings("spectrum", {"window": 0.01, "bands": 13, "lookahead": 0.004}, channels=(3, 5))
    head = random_head(short, InputSettings(module, channels=(4,)), width=12, dilations=(3,))
    assert_streams_like_a_file(head, SAMPLES[:30_000], tolerance=tolerance)


@pytest.mark.parametrize(("lookahead", "pool"), [(3, 5), (60, 99)])
def test_a_head_streams_with_shared_summed_and_pooled_inputs(lookahead, pool):
    inputs = (
        InputSettings("flux", summed=True, pool=pool),
        InputSettings("spectrum", channels=(4,), pool=pool),
    )
    assert_streams_like_a_file(random_head(*inputs, frame_rate=175, lookahead=lookahead), SAMPLES)


def test_any_causal_detector_streams():
    class Doubled(CurveDetector):
        def local(self, waveform):
            return 2 * super().local(waveform)

    detector = create_detector("superflux", online=True)
    detector.__class__ = Doubled
    assert_streams_like_a_file(detector, SAMPLES)


@pytest.mark.parametrize("rate", [48000, 16000])
def test_learned_online_reports_within_50_ms(rate):
    samples = conform(SAMPLES, SAMPLE_RATE, rate).samples
    stream, size = OnsetStream(rate, threshold=0), rate // 100
    delays = [
        (start + size) / rate - time
        for start in range(0, len(samples) - size, size)
        for time in stream.push(samples[start : start + size]).tolist()
    ]
    assert len(delays) > 3
    assert max(delays) <= 0.05


def test_channels_integers_tensors_and_min_gap():
    stereo = (np.stack([SAMPLES, 0.5 * SAMPLES]) * 2**15).astype(np.int16)
    stream = OnsetStream(SAMPLE_RATE, method="superflux", channels=2, min_gap=0.4)
    analysis = whole_file(stream.detector, stereo)
    expected = analysis.onsets(min_gap=0.4).times
    assert 1 < len(expected) < len(analysis.onsets().times)
    np.testing.assert_allclose(feed(stream, torch.from_numpy(stereo)), expected, **CLOSE)


def test_a_refused_block_changes_nothing():
    stream = OnsetStream(SAMPLE_RATE, method="superflux")
    expected = feed(stream, SAMPLES)
    assert stream.finish().tolist() == []
    with pytest.raises(UsageError, match="has finished"):
        stream.push(SAMPLES)
    stream.reset()
    first = stream.push(SAMPLES[:22_050]).numpy()
    with pytest.raises(AudioError, match=r"block from 0.500 s: samples are NaN"):
        stream.push(np.array([0.0, math.nan]))
    with pytest.raises(AudioError, match=r"shape \(time,\), not \(441, 2\)"):
        stream.push(np.zeros((441, 2)))
    np.testing.assert_array_equal([*first, *feed(stream, SAMPLES[22_050:])], expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "learned"}, "learned cannot stream.*learned-online, superflux"),
        ({"method": "spectral-flux"}, "spectral-flux cannot stream"),
        ({"method": "nonesuch"}, "unknown method"),
        ({"sample_rate": 44.1}, "whole numbers"),
        ({"sample_rate": 0}, "outside the limits"),
        ({"channels": 0}, "outside the limits"),
        ({"threshold": math.nan}, "finite"),
    ],
)
def test_wrong_settings(options, message):
    with pytest.raises(UsageError, match=message):
        OnsetStream(**{"sample_rate": SAMPLE_RATE, **options})


def test_own_checkpoints_stream_if_they_are_causal(tmp_path):
    path = tmp_path / "own.safetensors"
    head = random_head(InputSettings("spectrum"))
    save_head(head, path, {})
    analysis = whole_file(head, SAMPLES)
    threshold = low_threshold(analysis)
    found = feed(OnsetStream(SAMPLE_RATE, checkpoint=path, threshold=threshold), SAMPLES)
    np.testing.assert_allclose(found, analysis.onsets(threshold).times, **CLOSE)
    save_head(random_head(InputSettings("spectrum"), causal=False), path, {})
    with pytest.raises(TorchonsetError, match=r"own.safetensors cannot stream"):
        OnsetStream(SAMPLE_RATE, checkpoint=path)
