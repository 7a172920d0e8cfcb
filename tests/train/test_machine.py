"""A run fits its machine: the GPU that works, the cores, the shared memory, and Slurm's tasks."""

import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from training_support import command

from torchonset.cli import main
from torchonset.core import devices
from torchonset.train import FusionConfig, fusion_task, load_config, loop, machine
from torchonset.train.config import Trainer


@pytest.fixture
def two_gpus(monkeypatch):
    """Neither works. Gives the GPUs that were tried, and the keywords that Lightning's trainer got."""
    tried, made = [], {}
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: pytest.fail("CUDA was started before Lightning"))
    monkeypatch.setattr(
        devices, "_cuda_fault", lambda device: tried.append(device) or "the driver is too old"
    )
    monkeypatch.setattr(lightning, "Trainer", lambda **settings: made.update(settings))
    devices._best_device.cache_clear()
    yield tried, made
    devices._best_device.cache_clear()


@pytest.mark.parametrize(("wanted", "accelerator"), [("1", "cpu"), ("[1]", "auto"), ("2", "auto")])
def test_a_broken_gpu_is_passed_over_unless_devices_are_asked_for(folder, two_gpus, wanted, accelerator):
    loop.make_trainer(
        load_config(FusionConfig, "tiny.yaml", ["trainer.accelerator=auto", f"trainer.devices={wanted}"]),
        Path("a"),
    )
    tried, made = two_gpus
    assert (bool(tried), made["accelerator"]) == (accelerator == "cpu", accelerator)


def test_a_task_for_a_users_trainer_starts_no_gpu(folder, two_gpus):
    task = fusion_task(
        load_config(FusionConfig, "tiny.yaml", ["data.path=data", "trainer.workers=0"]), "cache"
    )
    assert task.crops.pools and not two_gpus[0]


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="needs Linux")
@pytest.mark.parametrize(("megabytes", "workers"), [(64, 2), (16, 0), (4096, 8)])
def test_the_workers_batches_fit_into_the_shared_memory(folder, monkeypatch, megabytes, workers):
    settings = ["data.path=data", "optimiser.batch_size=12", "trainer.cache_features=false"]
    task = fusion_task(load_config(FusionConfig, "tiny.yaml", settings), "cache")
    task.trainer = lightning.Trainer(accelerator="cpu", logger=False)
    monkeypatch.setattr(type(task), "device", torch.device("mps"))
    monkeypatch.setattr(machine.loky, "cpu_count", lambda: 64)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=megabytes << 20))
    loader, batch = task.train_dataloader(), task.crops[0, 0, 1]
    assert loader.num_workers == workers
    assert not workers or (workers * loader.prefetch_factor + 2) * batch.audio[0].nbytes <= megabytes << 20


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="needs CPU affinity")
def test_there_are_no_more_workers_than_cores_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: {0, 1, 2, 3})
    assert machine.loader_workers(Trainer(), "cuda") <= 3
    assert machine.loader_workers(Trainer(), "cuda", devices=2) <= 1
    assert machine.loader_workers(Trainer(workers=6), "cuda") == 6


def in_slurm(monkeypatch, **variables):
    for name, value in {"PROCID": 0, "LOCALID": 0, "NODEID": 0, **variables}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def test_a_batch_script_with_eight_tasks_trains_as_one_process(folder, monkeypatch):
    in_slurm(monkeypatch, NTASKS=8)
    assert main(command("out", "optimiser.steps=1")) == 0 and Path("out.safetensors").exists()


@pytest.mark.parametrize("more", [{}, {"NTASKS_PER_NODE": 8}])
def test_tasks_of_srun_that_are_not_one_for_each_device_get_a_message(folder, monkeypatch, capsys, more):
    in_slurm(monkeypatch, NTASKS=8, STEP_NUM_TASKS=8, **more)
    assert main(command("out", "trainer.devices=2")) == 2
    assert "srun started 8 tasks, and trainer.devices is 2" in capsys.readouterr().err


def test_srun_may_start_a_task_for_each_device_of_several_nodes(folder, monkeypatch):
    in_slurm(monkeypatch, NTASKS=4, STEP_NUM_TASKS=4, STEP_NUM_NODES=2, NTASKS_PER_NODE=2)
    trainer = loop.make_trainer(load_config(FusionConfig, "tiny.yaml", ["trainer.devices=2"]), folder)
    assert (trainer.world_size, trainer.num_nodes) == (4, 2)
