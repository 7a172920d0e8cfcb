"""The engine for one machine. This process reads the inputs, and hands their groups to the pipelines.

An accelerator gets one pipeline and many decoders. A CPU gets a pipeline for each core, since these
small operations gain little from torch's threads.
"""

import math
import os
import pickle
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import torch

from torchonset.core.devices import device_of
from torchonset.core.framewise import Framewise
from torchonset.corpus.engines.child import ChildPipeline, GroupOutcomes, pack_pipeline
from torchonset.corpus.groups import CorpusTask, PlannedGroup, TaskResults, read_groups
from torchonset.corpus.inputs import InputOptions
from torchonset.inference.decoders import Decoders
from torchonset.inference.inputs import Group
from torchonset.inference.models import placed
from torchonset.inference.pieces import is_long
from torchonset.inference.pipeline import Pipeline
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
    model: Framewise, settings: Settings, tasks: Iterable[CorpusTask], options: InputOptions
) -> Generator[TaskResults, None, None]:
    waiting: dict[int, tuple[CorpusTask, PlannedGroup]] = {}

    def groups() -> Iterator[Group]:
        read = ((task, *group) for task in tasks for group in read_groups(task, options, settings.selection))
        for number, (task, planned, audio) in enumerate(read):
            waiting[number] = task, planned
            yield number, audio

    with closing(_run_groups(model, settings, groups())) as completed:
        for number, outcomes in completed:
            task, planned = waiting.pop(number)
            yield TaskResults(number, task, planned.results(outcomes), planned.is_last)


def plan_processes(device: torch.device, settings: Settings, groups: int) -> tuple[int, int]:
    """How many pipelines, and how many decoders for each."""
    if settings.workers == 0:
        return 1, 0
    if device.type == "cpu":
        return max(min(settings.workers or usable_cores() // settings.threads, groups), 1), 1
    return 1, max(settings.workers or min(usable_cores() - 1, _MOST_DECODERS), 1)


def _run_groups(
    model: Framewise, settings: Settings, groups: Iterator[Group]
) -> Generator[GroupOutcomes, None, None]:
    """This process runs one of the pipelines, so a small job never waits for others that import torch."""
    for number, audio in groups:
        if audio:
            break
        yield number, []
    else:
        return
    model = placed(model, settings.device)
    device = device_of(model)
    most, _ = plan_processes(device, settings, 1 << 30)
    first: list[Group] = [(number, audio), *islice(groups, most - 1)]
    pipelines, decoders = plan_processes(device, settings, len(first))
    # Too few files for the cores: cut the long ones into pieces instead.
    in_pieces = pipelines < most and any(len(audio) == 1 and is_long(audio[0]) for _, audio in first)
    if in_pieces:
        pipelines, decoders = 1, most
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_num_threads(settings.threads)
        own = stack.enter_context(closing(Pipeline(model, settings, Decoders(decoders, compute=in_pieces))))
        children = _start_children(model, settings, pipelines - 1, stack)
        if decoders and not in_pieces:
            # The next group is read while the pipelines work. No thread may run before the forks above.
            groups = stack.enter_context(closing(Merged([groups], 1))).items()
        shared = Shared(chain(_emptying(first), groups))
        others = Merged([_serve(child, shared) for child in children], _GROUPS_AHEAD * pipelines)
        stack.callback(others.close)
        for done in own.run(shared):
            yield from filter(None, (done, *others.items(wait=False)))
        for child in children:
            child.close_if_starting()
        yield from others.items()


def _emptying(groups: list[Group]) -> Iterator[Group]:
    """So that their audio is freed once it has been analysed."""
    while groups:
        yield groups.pop(0)


def _start_children(
    model: Framewise, settings: Settings, count: int, stack: ExitStack
) -> Sequence[ChildPipeline]:
    try:
        packed = pack_pipeline(model, replace(settings, device="cpu"), 1) if count else b""
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return []  # a model that cannot be sent to another process still runs in this one
    children = [stack.enter_context(closing(ChildPipeline(packed))) for _ in range(count)]
    if settings.threads == 1 and not settings.compile and can_fork():
        with suppress(OSError):  # those that are left start afresh
            for child in children:
                child.fork()
    return children


def _serve(pipeline: ChildPipeline, groups: Iterable[Group]) -> Iterator[GroupOutcomes]:
    if pipeline.try_to_start():  # if not, it has taken no work yet, and the others do its share
        for group in groups:
            yield from pipeline.outcomes([group])
