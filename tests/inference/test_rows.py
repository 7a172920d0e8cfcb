"""Packing recordings into rows gives the frames of each whole recording."""

import tracemalloc
from collections import ChainMap

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import (
    PHRASE,
    SAMPLE_RATE,
    TRUTH,
    write_clip,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from torchonset import create_detector, list_methods
from torchonset.core.framewise import Framewise
from torchonset.corpus import analyse_file, file_frames
from torchonset.errors import AudioError
from torchonset.features import AuditorySpectrogram
from torchonset.inference import batches
from torchonset.inference.batches import BatchRunner
from torchonset.inference.decoders import Decoders
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioInput
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.scheduling import group_curves
from torchonset.inference.settings import Settings
from torchonset.io.audio import load_audio


@pytest.fixture(scope="module")
def superflux():
    return create_detector("superflux")


class Windows(Framewise):
    """Each frame is all the samples that it may see, so any misplaced sample shows exactly."""

    def __init__(self, before, after, tile):
        super().__init__(8000, 2000, tile=tile)
        self.set_reach(before, after)

    def interior(self, segment):
        size = (self.frames_before + 1 + self.frames_after) * self.hop
        centre = self.frames_before * self.hop
        return segment.unfold(1, size, self.hop)[
            ..., centre - self.reach_before : centre + self.reach_after + 1
        ]


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    lengths=st.lists(st.integers(0, 90), min_size=1, max_size=5),
    before=st.integers(0, 30),
    after=st.integers(0, 30),
    tile=st.integers(1, 12),
    batch_size=st.integers(1, 3),
)
def test_any_packing_gives_each_file_its_own_frames(
    tmp_path_factory, lengths, before, after, tile, batch_size
):
    folder, model = tmp_path_factory.mktemp("rows"), Windows(before, after, tile)
    signals = [torch.arange(length) + 100.0 * at + 1 for at, length in enumerate(lengths)]
    paths = [folder / f"{at}.wav" for at in range(len(signals))]
    for path, signal in zip(paths, signals, strict=True):
        soundfile.write(path, signal.numpy(), 8000, "FLOAT")
    stage = LocalStage(model, Settings(batch_size=batch_size))
    stage.layouts = [stage.layouts[0]._replace(frames=tile)]
    inputs = list(map(AudioInput, paths))
    completed = dict(ChainMap(*group_curves(stage, Decoders(0), [(0, inputs), (1, inputs[::-1])])))
    for file, signal in zip(completed[0] + completed[1], signals + signals[::-1], strict=True):
        assert torch.equal(torch.from_numpy(file.curves.frames), model.frames(signal))


def test_frames_of_digital_silence_are_computed_once(tmp_path):
    model, signal, sizes = Windows(6, 5, tile=1000), torch.zeros(800), []
    signal[[3, 301, 330, 798]] = torch.tensor([1.0, 2.0, 3.0, 4.0])
    soundfile.write(tmp_path / "a.wav", signal.numpy(), 8000, "FLOAT")
    expected, interior = model.frames(signal), model.interior
    file_frames(model, tmp_path / "a.wav")  # the first use also checks the model's context
    model.interior = lambda segment: sizes.append(segment.size(1)) or interior(segment)
    assert torch.equal(file_frames(model, tmp_path / "a.wav")[0], expected) and sum(sizes) < 120


def test_a_model_may_ask_for_less_silence_between_files():
    model = Windows(30, 10, tile=4)
    assert BatchRunner(model, Settings()).layout.between == 8
    model.frames_between = lambda: 3
    assert BatchRunner(model, Settings()).layout.between == 3


@pytest.mark.slow
@pytest.mark.parametrize("method", list_methods())
def test_chunked_equals_whole(method, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "row_frames", lambda framewise: round(1.3 * framewise.frame_rate))
    detector = create_detector(method)
    # The auditory model filters in blocks, whose seams lie elsewhere in a row than in a whole file.
    tolerance = 2e-3 if any(isinstance(part, AuditorySpectrogram) for part in detector.modules()) else 1e-5
    stretches = [(2.2, 0.0), (0.0, 0.0), (0.005, 0.3), (0.7, 3.0), (0.5, 0.59)]
    paths = [write_clip(tmp_path / f"{at}.wav", *stretch) for at, stretch in enumerate(stretches)]
    ((_, analyses),) = filter(None, Pipeline(detector, Settings(), Decoders(0)).analyse([(0, paths)]))
    for path, chunked in zip(paths, analyses, strict=True):
        with torch.inference_mode():
            whole = detector(torch.from_numpy(load_audio(path, detector.sample_rate).samples))
        torch.testing.assert_close(
            chunked.strength, whole, rtol=0, atol=tolerance * max(float(whole.max()), 1)
        )
        assert torch.equal(detector.pick(chunked.strength), detector.pick(whole))


@pytest.mark.slow
def test_a_long_file_is_streamed_and_does_not_drift(tmp_path, superflux):
    path = write_clip(tmp_path / "long.wav", 240)
    tracemalloc.start()
    analysis = analyse_file(superflux, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 240 * SAMPLE_RATE * 4 / 2
    repeats = analysis.onsets().times.reshape(40, -1) - len(PHRASE) / SAMPLE_RATE * np.arange(40)[:, None]
    assert np.abs(repeats - repeats[0]).max() < 1e-5
    assert np.abs(repeats[-1, :, None] - TRUTH).min(0).max() < 0.03


def test_file_frames(tmp_path, superflux):
    path = write_clip(tmp_path / "take.wav", 2, rate=48000)
    frames, extent = file_frames(superflux, path)
    assert extent == (88200, 48000, 2.0)
    torch.testing.assert_close(frames, superflux.frames(torch.from_numpy(load_audio(path, 44100).samples)))
    for function in (file_frames, analyse_file):
        with pytest.raises(AudioError, match=r"gone\.wav: no such file"):
            function(superflux, tmp_path / "gone.wav")
