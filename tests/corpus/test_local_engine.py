"""The corpus engine: groups, workers and their crashes."""

import pickle
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from corpus_support import (
    contents,
    exact,
    install_faults,
    run,
    write_clip,
    write_clips,
)

from torchonset import create_detector, list_methods
from torchonset.corpus import detect_many, groups
from torchonset.corpus.engines import local
from torchonset.corpus.engines.child import ChildPipeline, pack_pipeline
from torchonset.errors import UsageError
from torchonset.inference import batches, pieces
from torchonset.inference.decoders import Decoders
from torchonset.inference.settings import Settings

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="the faults are POSIX signals")


@pytest.fixture(scope="module")
def superflux():
    return create_detector("superflux")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "nope"}, "unknown method"),
        ({"engine": "dask"}, "unknown engine"),
        ({"address": "auto"}, "needs the ray engine"),
        ({"workers": -1}, "workers must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"threshold": float("nan")}, "threshold must be"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_wrong_options_raise_before_iteration(options, cause):
    with pytest.raises(UsageError, match=cause):
        detect_many([], **options)


@posix_only
@pytest.mark.slow
def test_a_file_that_kills_its_decoder_costs_only_itself(tmp_path, monkeypatch):
    faults = install_faults(tmp_path, monkeypatch)
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 100)
    paths = write_clips(tmp_path, ["a.wav", "kills-decoder.wav", "poison.wav", "d.wav"])
    results = run(paths, workers=1)
    assert (faults / "kills-decoder.wav").exists()
    assert str(results.pop(2).error) == f"{paths.pop(2)}: crashed its decoder (signal SIGSEGV)"
    assert [result.error for result in results] == [None] * 3 and exact(results) == exact(run(paths))


@pytest.mark.skipif(sys.platform != "linux", reason="forks only on Linux")
@pytest.mark.slow
def test_the_command_forks_its_workers_and_they_give_the_same_bits(tmp_path, monkeypatch):
    names = ["0-waits-for-gate.wav", "1.wav", "2.wav", "3-opens-gate.wav"]
    write_clips(tmp_path / "in", names)
    install_faults(tmp_path, monkeypatch)
    code = """
import os, sys, torchonset.cli, torchonset.corpus.groups as groups
groups.MAX_FILES, forks = 1, []
os.register_at_fork(after_in_parent=lambda: forks.append(1))
for workers in "21":
    torchonset.cli.main(["detect", "in", "-o", workers, "-m", "hfc", "--device", "cpu", "--workers", workers])
print(len(forks))
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).stdout == b"1\n"
    assert len(contents(tmp_path / "2")) == 5 and contents(tmp_path / "2") == contents(tmp_path / "1")


@posix_only
@pytest.mark.slow
def test_two_workers_give_the_same_bits_in_order_though_one_is_killed(tmp_path, monkeypatch):
    faults = install_faults(tmp_path, monkeypatch)
    monkeypatch.setattr(groups, "MAX_FILES", 2)
    # This process is held up in the first group until the other worker has reached the last.
    names = ["waits-for-gate.wav", "b.wav", "c.wav", "kills-parent.wav", "e.wav", "opens-gate.wav"]
    paths = write_clips(tmp_path, names)
    results = run(paths, workers=2)
    assert (faults / "kills-parent.wav").exists()
    assert exact(results) == exact(run(paths))


@posix_only
@pytest.mark.slow
def test_a_worker_that_keeps_dying_fails_its_group_alone():
    pipeline = ChildPipeline(b"csys\nexit\n.")  # sys.exit, pickled
    pipeline.run = lambda groups: ChildPipeline.run(pipeline, 3)
    ((number, (error,)),) = pipeline.outcomes([(7, [Path("huge.wav")])])
    assert number == 7 and str(error).startswith("huge.wav: its worker died twice (exit code 3)")


@pytest.mark.parametrize("method", list_methods())
@pytest.mark.slow
def test_a_detector_that_is_sent_to_a_worker_gives_the_same_bits(method, tmp_path):
    detector, paths = create_detector(method), [write_clip(tmp_path / "a.wav", 0.7)]
    threads = torch.get_num_threads()
    served = pickle.loads(pack_pipeline(detector, Settings(threshold=0.0, device="cpu", threads=threads), 0))
    ((_, (onsets,)),) = filter(None, served([(0, paths)]))
    expected = run(paths, detector, threshold=0.0, threads=threads)[0].onsets
    assert len(onsets.times) and onsets.strengths.tobytes() == expected.strengths.tobytes()


@pytest.mark.slow
def test_leaving_the_iterator_early_ends_its_processes_and_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(groups, "MAX_FILES", 1)
    started, popen = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    threads, torch_threads = set(threading.enumerate()), torch.get_num_threads()
    results = detect_many([write_clip(tmp_path / "a.wav")] * 30, method="superflux", device="cpu", workers=2)
    assert len(next(results).onsets.times) and not torch.is_inference_mode_enabled()
    results.close()
    for thread in set(threading.enumerate()) - threads:
        thread.join(10)
        assert not thread.is_alive()
    assert started and all(process.poll() is not None for process in started)
    assert torch.get_num_threads() == torch_threads


@pytest.mark.slow
def test_one_long_file_is_spread_over_the_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "_LONG_BYTES", 0)
    monkeypatch.setattr(pieces, "_LONG_SECONDS", 2)
    started = []
    monkeypatch.setattr(
        local, "Decoders", lambda count, compute: started.append((count, compute)) or Decoders(0)
    )
    for seconds in (3, 1):
        assert len(run([write_clip(tmp_path / "a.wav", seconds)], workers=3)[0].onsets.times)
    assert started == [(3, True), (1, False)]
