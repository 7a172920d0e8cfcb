"""Live streams: the same onsets as on the whole recording, promptly and in bounded memory."""

import gc
import itertools
import math
import os
import selectors
import shutil
import subprocess
import sys
import tracemalloc
from io import BufferedReader, BytesIO, TextIOWrapper
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from torchonset import TorchonsetError, create_detector
from torchonset.api import analyse
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.errors import AudioError, UsageError
from torchonset.fusion.head import FusionHead, HeadSettings, save_head
from torchonset.fusion.inputs import INPUTS, InputSettings
from torchonset.io.audio import conform, load_audio
from torchonset.stream.onset_stream import OnsetStream
from torchonset.stream.resampler import create_resampler
from torchonset.strength.curve import CurveDetector

# It starts in the middle of a note, and ends soon after another begins.
SAMPLES = synthesise_phrase()[0][20_000:82_000]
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


def assert_streams_like_a_file(method, samples, rate=SAMPLE_RATE):
    analysis = whole_file(OnsetStream(rate, method=method).detector, samples, rate)
    threshold = low_threshold(analysis)
    expected = analysis.onsets(threshold).times
    assert len(expected) >= 3
    found = feed(OnsetStream(rate, method=method, threshold=threshold), samples, [rate // 100])
    np.testing.assert_allclose(found, expected, **CLOSE)


def random_head(*inputs, causal=True, **settings):
    torch.manual_seed(0)
    head = FusionHead(HeadSettings(inputs, causal=causal, **settings), detectors=create_detector)
    with torch.no_grad():
        head.train()(torch.from_numpy(SAMPLES))  # moves the batch norms off their initial statistics
    return head.eval()


@pytest.mark.parametrize("method", LIVE_METHODS)
@pytest.mark.parametrize("rate", [44100, 48000, 16000])
def test_equals_the_whole_file(method, rate):
    assert_streams_like_a_file(method, conform(SAMPLES, SAMPLE_RATE, rate).samples, rate)


@pytest.mark.skipif("TORCHONSET_DATA" not in os.environ, reason="needs recordings in TORCHONSET_DATA")
@pytest.mark.parametrize("method", LIVE_METHODS)
def test_equals_the_whole_file_on_a_recording(method):
    path = min(Path(os.environ["TORCHONSET_DATA"], "boeck").glob("*.ogg"))
    assert_streams_like_a_file(method, load_audio(path, SAMPLE_RATE).samples[: 8 * SAMPLE_RATE])


@pytest.mark.parametrize("method", LIVE_METHODS)
@pytest.mark.parametrize("rate", [44100, 48000])
def test_block_size_changes_nothing(method, rate):
    samples = SAMPLES[:30_000]
    detector = OnsetStream(rate, method=method).detector
    stream = OnsetStream(rate, method=detector, threshold=low_threshold(whole_file(detector, samples, rate)))
    expected = feed(stream, samples, [len(samples)])
    assert len(expected)
    for sizes in ([64], [1, 0, 2, 1000, 37], [4096]):
        stream.reset()
        np.testing.assert_array_equal(feed(stream, samples, sizes), expected)


class OwnCombine(FusionHead):
    def combine(self, curves, valid):
        return super().combine(curves, valid)


@pytest.mark.parametrize(("lookahead", "kind"), [(0, FusionHead), (2, FusionHead), (1, OwnCombine)])
def test_a_gated_head_equals_the_whole_file(lookahead, kind):
    head = random_head(InputSettings("spectrum"), gate=4, lookahead=lookahead, dilations=(1,))
    torch.nn.init.normal_(head.gate.correct.weight)
    head.__class__ = kind
    assert_streams_like_a_file(head, SAMPLES * np.geomspace(1, 1e-3, len(SAMPLES), dtype=np.float32))


@pytest.mark.parametrize("method", ["learned-online", "superflux"])
@pytest.mark.parametrize("min_level", [-14, -26])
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
    for length in [0, 1, 600, *range(6400, 9000, 260)]:
        stream.reset()
        expected = whole_file(stream.detector, SAMPLES[:length]).onsets(0).times
        np.testing.assert_allclose(feed(stream, SAMPLES[:length]), expected, rtol=0, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("module", [*INPUTS, "superflux"])
def test_a_head_streams_with_any_input(module, monkeypatch):
    if module in ("auditory", "hps"):  # the rounding of a block FFT depends on where the block lies
        monkeypatch.setitem(CLOSE, "atol", 1e-3)
    short = InputSettings("spectrum", {"window": 0.01, "bands": 13, "lookahead": 0.004}, channels=(3, 5))
    assert_streams_like_a_file(random_head(short, InputSettings(module), width=12, dilations=(3,)), SAMPLES)


@pytest.mark.parametrize(("lookahead", "pool"), [(0, 1), (3, 5), (60, 99)])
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


@pytest.mark.parametrize("rate", [44100, 48000, 16000])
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


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 32000, 44101, 48000, 96000, 384000])
@pytest.mark.parametrize("length", [0, 3, 150, 9001])
def test_the_resampler_equals_that_of_files(rate, length):
    noise = np.random.default_rng(0).normal(0, 0.2, length).astype(np.float32)
    resample = create_resampler(rate, SAMPLE_RATE)
    parts = [resample(block, False) for block in np.split(noise, [1, 90, 91, 500, 4000])]
    found = np.concatenate([*parts, resample(noise[:0], True)])
    np.testing.assert_allclose(found, conform(noise, rate, SAMPLE_RATE).samples, rtol=0, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned-online", "superflux"])
def test_memory_stays_flat(method):
    stream = OnsetStream(48000, method=method, threshold=0)

    def held_after(blocks):
        for block in SAMPLES[: 480 * blocks].reshape(-1, 480):
            stream.push(block)
        gc.collect()
        # The interpreter keeps the names of attributes that C code has looked up, up to a limit.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = held_after(60), held_after(120)
    finally:
        tracemalloc.stop()
    assert after - before < 4000  # one block of samples is 1,920 bytes


def test_channels_integers_tensors_and_min_gap():
    stereo = (np.stack([SAMPLES, 0.5 * SAMPLES]) * 2**15).astype(np.int16)
    stream = OnsetStream(SAMPLE_RATE, method="superflux", channels=2, min_gap=0.2)
    analysis = whole_file(stream.detector, stereo)
    expected = analysis.onsets(min_gap=0.2).times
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


@pytest.fixture
def run_stream(monkeypatch, capsys):
    def run(data, line="", code=0):
        monkeypatch.setattr(sys, "stdin", TextIOWrapper(BufferedReader(BytesIO(data))))
        assert main(["stream", "--method", "superflux", *line.split()]) == code
        printed = capsys.readouterr()
        return [float(time) for time in printed.out.split()], printed.err

    return run


def superflux_onsets(samples, rate=SAMPLE_RATE):
    return whole_file(create_detector("superflux", online=True), samples, rate).onsets().times


@pytest.mark.parametrize(
    ("encoding", "subtype"),
    [
        ("u8", "PCM_U8"),
        ("s16le", "PCM_16"),
        ("s24le", "PCM_24"),
        ("s32le", "PCM_32"),
        ("f32le", "FLOAT"),
        ("f64le", "DOUBLE"),
    ],
)
def test_command_reads_each_encoding(run_stream, encoding, subtype):
    file, layout = BytesIO(), {"format": "RAW", "subtype": subtype, "endian": "LITTLE"}
    soundfile.write(file, SAMPLES[:30_000, None] * [1, 0.5, 0.8], 48000, **layout)
    data = file.getvalue()
    expected = superflux_onsets(
        soundfile.read(BytesIO(data), samplerate=48000, channels=3, **layout)[0].T, 48000
    )
    assert len(expected)
    np.testing.assert_allclose(run_stream(data, f"-e {encoding} -c 3 -r 48000")[0], expected, **CLOSE)


def test_command_refuses_bad_input(run_stream):
    assert run_stream(b"") == ([], "")
    assert "not raw PCM" in run_stream(b"RIFF" + bytes(40), code=1)[1]
    assert "unknown encoding" in run_stream(b"", "-e mp3", code=2)[1]
    assert "cannot stream" in run_stream(b"", "-m learned", code=2)[1]
    times, message = run_stream(SAMPLES.tobytes() + b"\0", "-e f32le", code=1)
    assert "middle of a sample" in message
    np.testing.assert_allclose(times, superflux_onsets(SAMPLES), **CLOSE)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ffmpeg") or os.name != "posix", reason="needs ffmpeg and POSIX pipes")
def test_command_prints_while_its_input_is_open(tmp_path):
    soundfile.write(tmp_path / "take.flac", SAMPLES, SAMPLE_RATE)
    decode = ["ffmpeg", "-v", "error", "-i", tmp_path / "take.flac", "-f", "s16le", "-"]
    command = [sys.executable, "-m", "torchonset", "stream", "-m", "superflux"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as process:
        subprocess.run(decode, stdin=subprocess.DEVNULL, stdout=process.stdin, check=True)
        with selectors.DefaultSelector() as selector:
            selector.register(process.stdout, selectors.EVENT_READ)
            assert selector.select(120)
        printed = process.communicate()[0]
    assert process.returncode == 0
    expected = superflux_onsets(load_audio(tmp_path / "take.flac", SAMPLE_RATE).samples)
    np.testing.assert_allclose(np.array(printed.split(), float), expected, **CLOSE)
