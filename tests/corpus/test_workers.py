"""Worker processes, the loader of an accelerator, and their crashes."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from multiprocessing.connection import wait

import cloudpickle
import pytest
import torch
from corpus_support import (
    assert_same_onsets,
    clip_bytes,
    contents,
    exact,
    install_faults,
    run,
    table_rows,
    write_archive,
    write_clip,
    write_clips,
)

from torchonset import create_detector, list_methods
from torchonset.corpus import detect_many, engines, inputs, loader, workers
from torchonset.errors import UsageError

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the faults are signals, and it forks")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "nope"}, "unknown method"),
        ({"engine": "dask"}, "unknown engine"),
        ({"address": "auto"}, "needs the ray engine"),
        ({"workers": -1}, "workers must be"),
        ({"batch_size": 0}, "batch_size must be"),
        ({"threshold": float("nan")}, "threshold must be"),
        ({"curve": float("nan")}, "frames a second"),
        ({"method": "hfc", "only": "kick"}, "has no classes"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_wrong_options_raise_before_iteration(options, cause):
    with pytest.raises(UsageError, match=cause):
        detect_many([], **options)


@linux_only
@pytest.mark.slow
def test_a_file_that_kills_its_decoder_costs_only_itself_and_workers_give_the_same_bits(
    tmp_path, monkeypatch
):
    faults = install_faults(tmp_path, monkeypatch)
    # The first task can end only once the other worker has reached the last.
    names = ["0-waits-for-gate", "1", "2", "3-kills-decoder", "4", "5-poison", "6", "7-opens-gate"]
    write_clips(tmp_path / "in", [f"{name}.wav" for name in names])
    code = "import torchonset.cli as c, torchonset.corpus.inputs as i; i.GROUP_FILES = 2; exit(c.main())"
    command = [
        sys.executable,
        "-c",
        code,
        *["detect", "in", "-m", "hfc", "--device", "cpu", "--workers", "2"],
    ]
    done = subprocess.run([*command, "-o", "all.parquet"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and (faults / "3-kills-decoder.wav").exists()
    error, closing = done.stderr.splitlines()
    assert error == "torchonset: error: in/5-poison.wav: crashed its decoder (SIGSEGV)"
    assert closing.startswith("7 done, 0 skipped, 1 failed")
    (tmp_path / "in" / "5-poison.wav").write_bytes(b"")
    monkeypatch.setattr(inputs, "GROUP_FILES", 2)
    found = [row["times"] for row in table_rows(tmp_path / "all.parquet").values()]
    assert found == [each.onsets and each.onsets.times.tolist() for each in run([tmp_path / "in"], "hfc")]


@linux_only
@pytest.mark.slow
def test_a_member_whose_worker_was_killed_is_tried_again(run, tmp_path, monkeypatch):
    faults = install_faults(tmp_path, monkeypatch)
    # A member is opened by no name, so the fault strikes when the worker notes that it is at the second.
    with (faults / "sitecustomize.py").open("a") as file:
        file.write(
            "import pathlib\nwrite = pathlib.Path.write_text\n"
            "def noting(path, text):\n    write(path, text)\n    text == '1' and os.kill(os.getpid(), 9)\n"
            "pathlib.Path.write_text = noting\n"
            "sys.addaudithook(lambda event, a: event == 'open' and str(a[0]).endswith('s.tar')"
            " and first_time('s.tar') and os.kill(os.getpid(), 9))\n"
        )
    write_archive("s.tar", clip_bytes(3))
    line = "detect s.tar -f parquet -o out --skip-existing --device cpu"
    with monkeypatch.context() as patch:
        patch.setattr(threading, "active_count", lambda: 2)  # A fork would not get the faults.
        assert "s.tar/clip001.wav: crashed its decoder (SIGKILL)" in run(f"{line} --workers 1", 1).err
    assert [bool(row["error"]) for row in table_rows("out").values()] == [False, True, False]
    assert run(line).err.startswith("3 done") and not any(row["error"] for row in table_rows("out").values())


@pytest.mark.slow
def test_every_method_can_be_sent_to_a_worker_and_gives_the_same_bits(tmp_path):
    paths = [write_clip(tmp_path / "a.wav", 0.7)]
    for method in list_methods():
        detector = create_detector(method)
        found = exact(run(paths, pickle.loads(cloudpickle.dumps(detector)), threshold=0.0))
        assert found[0][1] and found == exact(run(paths, detector, threshold=0.0)), method


@pytest.mark.slow
def test_leaving_the_iterator_early_ends_its_processes(tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "GROUP_FILES", 1)
    before, torch_threads = set(multiprocessing.active_children()), torch.get_num_threads()
    results = detect_many([write_clip(tmp_path / "a.wav")] * 30, method="hfc", device="cpu", workers=2)
    assert len(next(results).onsets.times) and not torch.is_inference_mode_enabled()
    started = set(multiprocessing.active_children()) - before
    results.close()
    assert len(started) == 2 and all(wait([each.sentinel], 30) for each in started)
    assert torch.get_num_threads() == torch_threads


@pytest.fixture
def with_loader(monkeypatch):
    """Send every run the way of an accelerator, with the CPU as that."""
    monkeypatch.setattr(
        engines, "run_in_workers", lambda job, tasks, count: loader.run_with_loader(job, dict(tasks), 2)
    )
    monkeypatch.setattr(inputs, "GROUP_FILES", 2)


@linux_only
@pytest.mark.parametrize("shared_bytes", [0, 1 << 60])
def test_loader_workers_give_the_same_table_with_any_shared_memory(
    run, with_loader, monkeypatch, shared_bytes
):
    monkeypatch.setattr(loader, "_SHARED_BYTES_OF_A_WORKER", shared_bytes)
    write_clips("in", ["a.wav", "b.wav", "c.wav"])
    write_archive("in/s.tar", clip_bytes(3) | {"bad.wav": b"text", "a.txt": b""})
    run("detect in --archives -f parquet -o here", 1)
    assert (
        "passed over 1 .txt"
        in run("detect in --archives -f parquet -o loaded --workers 2 --batch-size 2", 1).err
    )
    here, loaded = table_rows("here"), table_rows("loaded")
    assert here.keys() == loaded.keys() and contents("here").keys() == contents("loaded").keys()
    assert all(loaded[key]["times"] == pytest.approx(row["times"], abs=1e-5) for key, row in here.items())


@linux_only
@pytest.mark.slow
def test_a_crash_of_a_loader_worker_loses_nothing(with_loader, tmp_path, monkeypatch):
    paths, parent, read = (
        write_clips(tmp_path, [f"{name}.wav" for name in "abcdefgh"]),
        os.getpid(),
        loader.Task.groups,
    )

    def crashing(task, *arguments):
        if os.getpid() != parent and task.inputs[0].location == paths[2]:
            os.kill(os.getpid(), 9)
        return read(task, *arguments)

    monkeypatch.setattr(loader.Task, "groups", crashing)
    assert_same_onsets(run(paths, "hfc", workers=2), run(paths, "hfc"))


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"])
def test_a_slurm_job_uses_only_the_cores_that_it_was_given(monkeypatch, variable):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    monkeypatch.setenv(variable, "4")
    assert workers.usable_cores() == 4
