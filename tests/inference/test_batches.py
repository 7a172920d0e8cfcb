"""Batches of rows, as an accelerator gets them."""

from collections import ChainMap

import numpy as np
import pytest
import torch
from corpus_support import (
    PHRASE,
    assert_same_onsets,
    run,
    write_clip,
    write_clips,
)
from torch.utils._python_dispatch import TorchDispatchMode

from torchonset import create_detector, list_methods
from torchonset.corpus import file_frames
from torchonset.errors import TorchonsetError
from torchonset.inference import batches
from torchonset.inference.batches import BatchRunner
from torchonset.inference.decoders import Decoders
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioInput
from torchonset.inference.scheduling import group_curves
from torchonset.inference.settings import Settings

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(scope="module")
def superflux():
    return create_detector("superflux")


def accelerator_stage(detector, batch_size):
    stage = LocalStage(detector, Settings(batch_size=batch_size))
    stage.runners[0].asynchronous = True
    return stage


@pytest.mark.slow
def test_the_accelerator_plan_gives_the_same_onsets(tmp_path, superflux, monkeypatch):
    """Several decoders feed one pipeline, whose batches mix groups and run one ahead."""
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 100)
    paths = write_clips(tmp_path, [f"{at}.wav" for at in range(8)])
    stage, decoders = accelerator_stage(superflux, 5), Decoders(2)
    completed = dict(ChainMap(*group_curves(stage, decoders, enumerate([AudioInput(p)] for p in paths))))
    decoders.close()
    for number, path in enumerate(paths):
        expected = file_frames(superflux, path)[0]
        np.testing.assert_allclose(completed[number][0].curves.frames, expected, atol=1e-3)


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("method", list_methods())
def test_an_accelerator_batch_takes_a_fixed_number_of_operations_and_no_synchronisation(method):
    # The meta device raises on anything that would have to wait for a value.
    runner = BatchRunner(create_detector(method).to("meta"), Settings())
    counts = set()
    for rows, frames in [(2, 100), (16, 100), (2, 3 * runner.layout.frames)]:
        with Operations() as operations:
            (_,) = runner.submit([np.zeros(runner.layout.samples(frames), np.float32)] * rows)
        counts.add(operations.count)
    assert len(counts) == 1


def test_the_host_waits_once_for_each_batch(tmp_path, superflux, monkeypatch):
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 100)
    calls, start, wait = [], BatchRunner._start, batches.Transfer.wait
    monkeypatch.setattr(BatchRunner, "_start", lambda *args: calls.append("start") or start(*args))
    monkeypatch.setattr(batches.Transfer, "wait", lambda self: calls.append("wait") or wait(self))
    for size in (2, 6):
        path = write_clip(tmp_path / "a.wav", (300 * size - 10) / superflux.frame_rate)
        calls.clear()
        accelerator_stage(superflux, size).run(AudioInput(path))
        assert calls == ["start", "start", "wait", "start", "wait", "wait"]


def test_the_end_of_a_group_leaves_a_batch_running(tmp_path, superflux, monkeypatch):
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 100)
    calls, start, wait = [], BatchRunner._start, batches.Transfer.wait
    monkeypatch.setattr(BatchRunner, "_start", lambda *args: calls.append(1) or start(*args))
    monkeypatch.setattr(batches.Transfer, "wait", lambda self: calls.append(-1) or wait(self))
    stage = accelerator_stage(superflux, 2)
    path = write_clip(tmp_path / "a.wav", 190 / superflux.frame_rate)  # exactly one batch
    completed = filter(None, group_curves(stage, Decoders(0), enumerate([[AudioInput(path)]] * 3)))
    assert [sum(calls) for _ in completed] == [1, 1, 0]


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
def test_running_out_of_memory_shrinks_the_batch(tmp_path, monkeypatch, error):
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 57)
    paths, detector = [write_clip(tmp_path / "a.wav", 6)], create_detector("superflux")
    expected, tiled, sizes, room = run(paths), detector.tiled, [], 2

    def cramped(batch):
        sizes.append(len(batch))
        if len(batch) > room:
            raise error
        return tiled(batch)

    detector.tiled = cramped
    assert_same_onsets(run(paths, detector, batch_size=8), expected)
    assert sizes[:3] == [8, 4, 2] and max(sizes[3:]) == 2
    room = 0
    with pytest.raises(TorchonsetError, match="out of memory, even for one row"):
        run(paths, detector, batch_size=8)


def test_a_compiled_model_sees_one_shape(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "row_frames", lambda framewise: 57)
    shapes = []
    monkeypatch.setattr(torch, "compile", lambda model, **_: lambda x: shapes.append(x.shape) or model(x))
    paths = write_clips(tmp_path, ["a.wav", "b.wav", "c.wav"])
    assert_same_onsets(run(paths, compile=True, batch_size=4), run(paths))
    assert len(shapes) > 1 and len(set(shapes)) == 1


@needs_cuda
@pytest.mark.parametrize("options", [{}, {"batch_size": 2, "workers": 2}, {"compile": True}])
def test_cuda_agrees_with_the_cpu(tmp_path, options):
    paths = [write_clip(tmp_path / "long.wav", 100), *write_clips(tmp_path, ["a.wav", "b.wav"])]
    assert_same_onsets(run(paths, device="cuda", **options), run(paths), atol=1e-3)


@needs_cuda
@pytest.mark.parametrize("mixed_precision", [False, True])
def test_cuda_batches_are_pinned_and_do_not_block(mixed_precision):
    runner = BatchRunner(create_detector("learned").cuda(), Settings(mixed_precision=mixed_precision))
    rows = [PHRASE[: runner.layout.samples(100)]] * 3
    assert runner._stack(rows).is_pinned()
    runner.submit(rows)[0].wait()
    torch.cuda.set_sync_debug_mode("error")
    try:
        (transfer,) = runner.submit(rows)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert np.isfinite(transfer.wait()).all()
