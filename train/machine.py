"""Fitting a run to its machine: the accelerator, Slurm's tasks, and the loader's workers."""

import os
import shutil
from pathlib import Path
from typing import Any

import loky
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from torchonset.core.devices import resolve_device
from torchonset.errors import UsageError

from .config import Trainer
from .data.cache import Cache

_MOST_WORKERS = 8
_SHARED_MEMORY = Path("/dev/shm")


def loader_workers(settings: Trainer, accelerator: str, devices: int = 1, batch_bytes: int = 0) -> int:
    """Choose how many processes load for each of the `devices`, within the cores and the shared memory.

    On the CPU there are none, as they would only take cores from the network.
    """
    if settings.workers is not None or accelerator == "cpu":
        return settings.workers or 0
    workers = min(_MOST_WORKERS, loky.cpu_count() // devices - 1)
    if batch_bytes and _SHARED_MEMORY.is_dir():
        # Each worker holds two batches there, and the trainer up to two more. Docker gives it only 64 MB.
        batches = shutil.disk_usage(_SHARED_MEMORY).free // (devices * batch_bytes)
        workers = min(workers, batches // 2 - 1)
    return max(int(workers), 0)


def cache_for(folder: str | os.PathLike[str], settings: Trainer, accelerator: str | None = None) -> Cache:
    """Set up the cache for a run on this `accelerator`, or by default on a GPU if there is one.

    Features are a large part of a step on the CPU, so they are kept. Another device computes them as it goes.
    """
    # Nothing is run on a GPU here, so that a trainer may still fork.
    accelerator = accelerator or ("gpu" if torch.cuda.device_count() or torch.mps.is_available() else "cpu")
    keeps_features = accelerator == "cpu" if settings.cache_features is None else settings.cache_features
    return Cache(Path(folder), loader_workers(settings, accelerator), keeps_features)


def _slurm_options(devices: int | list[int] | str) -> dict[str, Any]:
    """Tell Lightning who starts the processes. It takes every task of a Slurm job for a started one."""
    if "SLURM_NTASKS" not in os.environ or "TORCHELASTIC_RUN_ID" in os.environ:
        return {}
    # Only `srun` sets this. A batch script runs once, however many tasks its job has.
    tasks, nodes = (int(os.environ.get(f"SLURM_STEP_NUM_{name}", 1)) for name in ("TASKS", "NODES"))
    if tasks == 1:
        return {"plugins": [LightningEnvironment()]}
    count = len(devices) if isinstance(devices, list) else devices
    if "SLURM_NTASKS_PER_NODE" not in os.environ or (isinstance(count, int) and count * nodes != tasks):
        raise UsageError(
            f"srun started {tasks} tasks, and trainer.devices is {devices}; start one task, or give Slurm's"
            " --ntasks-per-node the number of devices"
        )
    return {"num_nodes": nodes}


def hardware_options(settings: Trainer) -> dict[str, Any]:
    """Give the keywords of Lightning's trainer that say where it runs."""
    options = settings.model_dump(include={"accelerator", "devices", "strategy", "precision"})
    # Lightning's own choice would take a GPU that the driver cannot run. But a trial starts CUDA on the first
    # GPU, and the process can then no longer fork. So a run that asks for other devices is left to Lightning.
    if settings.accelerator == "auto" and settings.devices == 1:
        options["accelerator"] = resolve_device("auto").type
    return options | _slurm_options(settings.devices)
