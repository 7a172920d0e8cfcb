"""However recordings are cut into chunks and packed, they get the frames of the whole recording."""

import tracemalloc

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import PHRASE, SAMPLE_RATE, TRUTH, write_clip
from hypothesis import given, settings
from hypothesis import strategies as st

from torchonset import Detector, PeakPicker, create_detector, list_methods
from torchonset.corpus import analyse_file, file_frames
from torchonset.errors import AudioError, TorchonsetError
from torchonset.features import AuditorySpectrogram
from torchonset.fusion.head import FusionHead
from torchonset.fusion.settings import HeadSettings, InputSettings
from torchonset.inference import global_stage, local_stage
from torchonset.inference.analysis import analyse
from torchonset.inference.inputs import AudioInput
from torchonset.inference.many import Analyser
from torchonset.io.audio import load_audio
from torchonset.io.selection import Selection


class Checksum(Detector):
    """A frame's strength depends on every sample that it may see, and on its place in the stride."""

    def __init__(self, before, after, stride, tile=4096):
        super().__init__(8000, 2000, threshold=1e9, picker=PeakPicker(2000), tile=tile)
        self.stride = stride
        self.set_reach(before, after)

    def interior(self, segment):
        size, centre = (self.frames_before + 1 + self.frames_after) * self.hop, self.frames_before * self.hop
        seen = segment.unfold(1, size, self.hop)[
            ..., centre - self.reach_before : centre + self.reach_after + 1
        ]
        sums = (seen * torch.arange(1.0, seen.size(-1) + 1)).sum(-1)
        return (sums + torch.arange(sums.size(1)) % self.stride / 8).unsqueeze(-1)

    def has_network(self):
        return self.stride > 1

    def finish_reach(self):
        return 0, 0


def strengths(detector, inputs, **batching):
    """The strength of each input, from one packed run."""
    outcomes = Analyser(detector, curve_rate=detector.frame_rate, **batching).run(inputs)
    return [torch.from_numpy(outcome.curve) for outcome in outcomes]


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    lengths=st.lists(st.integers(0, 90), min_size=1, max_size=5),
    reach=st.tuples(st.integers(0, 30), st.integers(0, 30)),
    stride=st.integers(1, 3),
    row=st.integers(1, 12),
    batch_size=st.integers(1, 3),
)
def test_any_cutting_gives_each_recording_its_own_frames(lengths, reach, stride, row, batch_size):
    model = Checksum(*reach, stride).eval()
    signals = [torch.arange(length) + 100.0 * at + 1 for at, length in enumerate(lengths)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(local_stage, "ROW_SECONDS", row / 2000)
        patch.setattr(global_stage, "HELD_SECONDS", 0.004)
        patch.setattr("torchonset.detector.warn_of_short_context", lambda model: None)
        packed = strengths(
            model, [AudioInput(each, sample_rate=8000) for each in signals], batch_size=batch_size
        )
        for signal, strength in zip(signals, packed, strict=True):
            assert torch.equal(strength, model(signal))
            assert torch.equal(analyse(model, signal, 8000).strength, model(signal))


@pytest.mark.parametrize("stride", [1, 3, 7])
@pytest.mark.parametrize("start", [4.3, 5.0, 11.9])
def test_a_stretch_begins_on_the_stride(stride, start, monkeypatch):
    monkeypatch.setattr("torchonset.detector.warn_of_short_context", lambda model: None)
    model, signal = Checksum(5, 5, stride), torch.arange(13 * 8000.0) % 101
    part = analyse(model, signal, 8000, selection=Selection(start, start + 0.5))
    assert np.array_equal(part.curve(2000), model(signal)[round(start * 2000) :][:1001])


def test_a_network_at_half_the_rate_gives_the_same_strength_however_it_is_cut(monkeypatch):
    torch.manual_seed(0)
    inputs = (InputSettings("spectrum"), InputSettings("spectrum", {"window": 0.07}, stride=2))
    head = FusionHead(
        HeadSettings(inputs, width=8, dilations=(1, 2, 4), stride=2, gate=4, gate_span=1)
    ).eval()
    torch.nn.init.normal_(head.gate.correct.weight)
    clips = [torch.from_numpy(PHRASE[13_000:][:size]) for size in (441 * 9, 441 * 30 + 5, 100, len(PHRASE))]
    with torch.inference_mode():
        wholes = [head(clip) for clip in clips]
        assert not torch.allclose(head(clips[-1][441:])[200:400], wholes[-1][201:401], atol=1e-4)
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 0.73)
    monkeypatch.setattr(global_stage, "HELD_SECONDS", 0.1)
    packed = strengths(head, [AudioInput(clip, sample_rate=SAMPLE_RATE) for clip in clips], batch_size=2)
    torch.testing.assert_close(packed, wholes)
    torch.testing.assert_close(analyse(head, clips[-1], SAMPLE_RATE).strength, wholes[-1])
    for frame in (431, 500):
        part = analyse(head, clips[-1], SAMPLE_RATE, selection=Selection(frame / 100, frame / 100 + 0.5))
        np.testing.assert_allclose(part.curve(100), wholes[-1][frame:][:51], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", list_methods())
def test_packed_equals_whole(method, monkeypatch):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 1.3)
    detector = create_detector(method)
    # The auditory model filters in blocks, whose seams lie elsewhere in a row than in a whole file.
    tolerance = 2e-3 if any(isinstance(part, AuditorySpectrogram) for part in detector.modules()) else 1e-5
    edges = [(0, 97_020), (0, 0), (13_230, 13_450), (132_300, 163_170), (26_019, 48_069)]
    clips = [torch.from_numpy(PHRASE[first:last]) for first, last in edges]
    packed = strengths(detector, [AudioInput(clip, sample_rate=SAMPLE_RATE) for clip in clips])
    for clip, strength in zip(clips, packed, strict=True):
        with torch.inference_mode():
            whole = detector(clip)
        torch.testing.assert_close(strength, whole, rtol=0, atol=tolerance * max(float(whole.max()), 1))
        assert torch.equal(detector.pick(strength), detector.pick(whole))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["superflux", "learned", "spectral-flux"])
def test_a_recording_that_is_too_long_to_hold_has_the_same_strength(method, monkeypatch):
    detector = create_detector(method)
    seconds = 8 + 2.2 * sum(detector.finish_reach() or [0]) / detector.frame_rate
    sound = np.resize(PHRASE, round(seconds * SAMPLE_RATE))
    whole = analyse(detector, sound, SAMPLE_RATE).strength
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 2)
    monkeypatch.setattr(global_stage, "HELD_SECONDS", 1)
    torch.testing.assert_close(analyse(detector, sound, SAMPLE_RATE).strength, whole, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_long_file_is_streamed_and_does_not_drift(tmp_path):
    path, detector, chunks = write_clip(tmp_path / "long.wav", 240), create_detector("superflux"), []
    tracemalloc.start()
    analysis = analyse_file(detector, path, progress=lambda: chunks.append(1))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 240 * SAMPLE_RATE * 4 / 2 and len(chunks) > 4
    repeats = analysis.onsets().times.reshape(40, -1) - len(PHRASE) / SAMPLE_RATE * np.arange(40)[:, None]
    assert np.abs(repeats - repeats[0]).max() < 1e-5
    assert np.abs(repeats[-1, :, None] - TRUTH).min(0).max() < 0.03


@pytest.mark.parametrize("method", ["superflux", "spectral-flux"])
@pytest.mark.parametrize(("rate", "zeros"), [(44_100, 0.1), (44_100, 30), (16_000, 2), (96_000, 0.5)])
def test_the_step_to_silence_that_lasts_to_the_end_is_no_onset(method, rate, zeros, tmp_path, monkeypatch):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 1)
    monkeypatch.setattr(global_stage, "HELD_SECONDS", 1)
    detector, time = create_detector(method), np.arange(round(1.8 * rate)) / rate
    cut_off = 0.5 * np.cos(2 * np.pi * 220 * time) * (time > 0.5)
    click = np.append(cut_off * np.exp(-20 * (time - 0.5).clip(0)), 0.5)
    for sound, onsets in [(cut_off, [0.5]), (click, [0.5, 1.8])]:
        soundfile.write(tmp_path / "a.wav", padded := np.pad(sound, (0, round(zeros * rate))), rate, "FLOAT")
        for source in ((padded, rate), (tmp_path / "a.wav",)):
            found = analyse(detector, *source).onsets()
            assert found.times == pytest.approx(onsets, abs=0.02) and found.duration == len(padded) / rate


def test_file_frames(tmp_path):
    path, detector = write_clip(tmp_path / "take.wav", 2, rate=48000), create_detector("superflux")
    frames, extent = file_frames(detector, path)
    assert extent == (88200, 48000, 2.0)
    torch.testing.assert_close(frames, detector.frames(torch.from_numpy(load_audio(path, 44100).samples)))
    for function in (file_frames, analyse_file):
        with pytest.raises(AudioError, match=r"gone\.wav: no such file"):
            function(detector, tmp_path / "gone.wav")


SIGNAL = torch.arange(4000.0) % 101


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError(),
        RuntimeError("MPS backend out of memory"),
        RuntimeError("Invalid buffer size: 9 GB"),
        RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
        RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED"),
        RuntimeError("cuDNN error: CUDNN_STATUS_NOT_INITIALIZED"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("GET was unable to find an engine to execute this computation"),
    ],
)
def test_running_out_of_memory_shrinks_the_batch(monkeypatch, error):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 0.0285)
    detector, inputs = Checksum(6, 5, 2), [AudioInput(SIGNAL, sample_rate=8000)]
    expected, tiled, sizes, room = detector(SIGNAL), detector.tiled, [], 2

    def cramped(batch):
        sizes.append(len(batch))
        if len(batch) > room:
            raise error
        return tiled(batch)

    detector.tiled = cramped
    assert torch.equal(strengths(detector, inputs, batch_size=8)[0], expected)
    assert sizes[:3] == [8, 4, 2] and max(sizes[3:]) == 2
    room = 0
    with pytest.raises(TorchonsetError, match="out of memory, even for one row"):
        strengths(detector, inputs, batch_size=8)


def test_a_compiled_model_sees_one_shape(monkeypatch):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 0.0285)
    detector, shapes = Checksum(6, 5, 2), []
    monkeypatch.setattr(torch, "compile", lambda model, **_: lambda x: shapes.append(x.shape) or model(x))
    (strength,) = strengths(detector, [AudioInput(SIGNAL, sample_rate=8000)], compile=True, batch_size=4)
    assert torch.equal(strength, detector(SIGNAL))
    assert len(shapes) > 1 and len(set(shapes)) == 1


@pytest.mark.parametrize("method", list_methods())
def test_a_batch_never_waits_for_an_accelerator(method):
    # The meta device raises on anything that would have to wait for a value.
    stage = local_stage.LocalStage(create_detector(method).to("meta"))
    frames = stage(torch.zeros(stage.layout.samples(stage.layout.frames), device="meta"))
    assert len(frames) / stage.model.frame_rate == pytest.approx(16 * 20, abs=1)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("batching", [{}, {"batch_size": 2}, {"compile": True}])
def test_cuda_agrees_with_the_cpu(batching):
    inputs = [AudioInput(np.resize(PHRASE, n * SAMPLE_RATE), sample_rate=SAMPLE_RATE) for n in (100, 1, 2)]
    there = strengths(create_detector("superflux").cuda(), inputs, **batching)
    torch.testing.assert_close(there, strengths(create_detector("superflux"), inputs), rtol=0, atol=1e-2)
