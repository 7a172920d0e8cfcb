"""A long file that is cut into pieces gives what it gives whole."""

import os
from contextlib import closing

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import PHRASE

from torchonset import create_detector, detect_many
from torchonset.corpus import analyse_file
from torchonset.errors import AudioError
from torchonset.inference import batches, curves, pieces
from torchonset.inference.decoders import Decoders
from torchonset.inference.inputs import AudioInput
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.settings import Settings
from torchonset.io.selection import Selection
from torchonset.parallel.worker import Worker

DETECTOR = create_detector("superflux")


@pytest.fixture(autouse=True)
def short_pieces(monkeypatch):
    for name, value in {"_LONG_SECONDS": 8, "_PIECE_SECONDS": 4, "_LONG_BYTES": 0}.items():
        monkeypatch.setattr(pieces, name, value)
    monkeypatch.setattr(batches, "row_frames", lambda model: round(2.1 * model.frame_rate))


@pytest.fixture
def started(monkeypatch):
    """The first sample of each piece that is decoded in this process."""
    firsts, pack = [], pieces.Piece.pack
    monkeypatch.setattr(pieces.Piece, "pack", lambda self, to: firsts.append(self.first) or pack(self, to))
    return firsts


def write(path, rate=44_100, right=lambda left: 0.5 * left[::-1], seconds=17.3):
    left = np.resize(PHRASE, round(seconds * rate))
    soundfile.write(path, np.stack([left, right(left)], 1), rate)
    return path


def in_pieces(audio, decoders=None, detector=DETECTOR, **options):
    with closing(Pipeline(detector, Settings(**options), decoders or Decoders(0))) as pipeline:
        ((_, (analysis,)),) = filter(None, pipeline.analyse([(0, [audio])]))
    return analysis


def assert_same(found, whole, tolerance=1e-3):
    torch.testing.assert_close(
        found.strength, whole.strength, rtol=0, atol=tolerance * float(whole.strength.max())
    )
    np.testing.assert_allclose(found.onsets().times, whole.onsets().times, atol=1e-5)
    assert found.duration == whole.duration and len(whole.onsets().times) > 5


@pytest.mark.parametrize(
    ("name", "rate", "tolerance"), [("a.flac", 44_100, 0), ("a.flac", 48_000, 1e-3), ("a.wav", 11_025, 1e-3)]
)
def test_pieces_give_the_whole_files_strength(tmp_path, started, name, rate, tolerance):
    path = write(tmp_path / name, rate)
    assert_same(in_pieces(path), analyse_file(DETECTOR, path), tolerance)
    assert len(started) == 4


def test_one_channel_and_its_notes(tmp_path, started):
    path, selection = write(tmp_path / "a.wav"), Selection(channel=2)
    found = in_pieces(AudioInput(path, selection), notes=True)
    whole = analyse_file(DETECTOR, path, selection=selection, notes=True)
    assert_same(found, whole, 0)
    np.testing.assert_allclose(found.note_curves[:, :3], whole.note_curves[:, :3])
    np.testing.assert_allclose(found.onsets().pitches, whole.onsets().pitches, atol=1e-3)
    assert len(started) == 4


def test_a_piece_that_was_mixed_down_wrongly_is_done_again(tmp_path, started, monkeypatch):
    # The second channel counts from the start, though a piece that is read alone finds it silent.
    path = write(tmp_path / "a.wav", right=lambda left: left * (np.arange(len(left)) < 60_000))
    events = Decoders.events
    monkeypatch.setattr(Decoders, "events", lambda self, jobs, stage: events(self, list(jobs), stage))
    assert_same(in_pieces(path), analyse_file(DETECTOR, path), 0)
    assert len(started) == 7


@pytest.mark.slow
@pytest.mark.parametrize("compute", [False, True])
def test_any_number_of_processes_gives_the_same_bits(tmp_path, compute):
    path = write(tmp_path / "a.flac", 48_000, right=lambda left: left * np.linspace(-1, 3, len(left)) / 3)
    assert torch.equal(in_pieces(path, Decoders(2, compute=compute)).strength, in_pieces(path).strength)


def test_damage_in_one_piece_fails_the_file_once(tmp_path):
    path = write(tmp_path / "a.flac")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    error = in_pieces(path)
    assert isinstance(error, AudioError) and str(error).startswith(f"{path}: truncated")
    assert str(in_pieces(AudioInput(path, name="x"))) == str(error).replace(str(path), "x")


def test_only_whole_long_lossless_files_are_cut(tmp_path):
    path = write(tmp_path / "a.wav", 8000)
    assert pieces.is_long(path) and not pieces.is_long(AudioInput(path, Selection(start=1.0)))
    assert not pieces.is_long(write(tmp_path / "short.wav", 8000, seconds=7))
    soundfile.write(tmp_path / "lossy.wav", np.zeros(80_000), 8000, "GSM610")
    assert not pieces.is_long(tmp_path / "lossy.wav") and not pieces.is_long(tmp_path / "gone.wav")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["learned", "superflux"])
def test_a_bounded_global_stage_keeps_only_the_strength(tmp_path, monkeypatch, method):
    detector, path = create_detector(method), write(tmp_path / "a.wav", seconds=100)
    whole, sizes, finish = analyse_file(detector, path), [], detector.finish
    monkeypatch.setattr(curves, "_HELD_SECONDS", 1)
    detector.finish = lambda frames, lengths: sizes.append(frames.size(1)) or finish(frames, lengths)
    assert_same(analyse_file(detector, path), whole, 1e-5)
    assert_same(in_pieces(path, detector=detector), whole, 1e-5)
    assert max(sizes) < 0.65 * len(whole.strength)


@pytest.mark.slow
def test_a_run_over_one_long_file_spreads_it_over_its_workers(tmp_path, monkeypatch):
    path, workers, run = write(tmp_path / "a.flac", 48_000), set(), Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, *job: workers.add(self) or run(self, *job))
    monkeypatch.setattr(batches.BatchRunner, "compute", only_in_workers(batches.BatchRunner.compute))
    (result,) = detect_many(path, method=DETECTOR, device="cpu", workers=2)
    assert len(workers) == 2
    monkeypatch.undo()
    np.testing.assert_allclose(result.onsets.times, analyse_file(DETECTOR, path).onsets().times, atol=1e-5)


def only_in_workers(function):
    parent = os.getpid()
    return lambda *args: function(*args) if os.getpid() != parent else pytest.fail("ran in the main process")
