"""The engine for one machine.

An accelerator gets one pipeline and many decoders. A CPU gets a pipeline for each core, since these
small operations gain little from torch's threads.
"""

import math
import os
import pickle
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path

import torch

from torchonset.core.devices import resolve_device
from torchonset.corpus.remote import RemotePipeline, pack_pipeline
from torchonset.detector import Detector
from torchonset.inference.decoders import Decoders
from torchonset.inference.groups import FileGroup, Group
from torchonset.inference.models import placed
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.results import GroupOutcomes
from torchonset.inference.settings import Settings
from torchonset.parallel.threads import Merged, Shared
from torchonset.parallel.worker import can_fork

_MOST_DECODERS = 16
_GROUPS_AHEAD = 4


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def run_local(
    detector: Detector, settings: Settings, groups: Sequence[FileGroup]
) -> Generator[GroupOutcomes, None, None]:
    """The outcomes of `groups` as they are completed.

    This process runs one of the pipelines, so a small job never waits for others that have to import torch.
    """
    device = resolve_device(settings.device)
    detector = placed(detector, device)
    pipelines, decoders = plan_processes(device, settings, len(groups))
    shared = Shared(groups)
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        own = stack.enter_context(closing(Pipeline(detector, settings, Decoders(decoders))))
        remotes = []
        # A detector that cannot be sent to another process still runs in this one.
        with suppress(pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            packed = pack_pipeline(detector, replace(settings, device="cpu"), 1) if pipelines > 1 else b""
            remotes = [stack.enter_context(closing(RemotePipeline(packed))) for _ in range(pipelines - 1)]
        if settings.threads == 1 and not settings.compile and can_fork():
            with suppress(OSError):  # those that are left start afresh
                for remote in remotes:
                    remote.fork()
        lanes = [_lane(remote, shared) for remote in remotes]
        others = stack.enter_context(closing(Merged(lanes, _GROUPS_AHEAD * pipelines)))
        remaining = len(groups)
        for done in own.run(shared):
            for outcomes in filter(None, (done, *others.items(wait=False))):
                remaining -= 1
                yield outcomes
        rest = others.items()
        yield from (next(rest) for _ in range(remaining))


def plan_processes(device: torch.device, settings: Settings, groups: int) -> tuple[int, int]:
    """How many pipelines, and how many decoders for each."""
    if settings.workers == 0:
        return 1, 0
    if device.type == "cpu":
        return max(min(settings.workers or usable_cores() // settings.threads, groups), 1), 1
    return 1, max(min(settings.workers or min(usable_cores() - 1, _MOST_DECODERS), groups), 1)


def _lane(pipeline: RemotePipeline, groups: Iterable[Group]) -> Iterator[GroupOutcomes]:
    try:
        pipeline.start()
    except Exception:  # it has taken no work yet, so the others do its share
        return
    for group in groups:
        yield from pipeline.outcomes([group])
