"""The engine for a cluster, on Ray Data. Each actor reads its own tasks, so no audio passes the driver."""

import logging
import math
import os
import pickle
import socket
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

from torchonset.corpus.engines.child import ChildPipeline, pack_pipeline
from torchonset.corpus.groups import CorpusTask, TaskResults, read_groups
from torchonset.corpus.inputs import InputOptions
from torchonset.corpus.results import Result
from torchonset.errors import TorchonsetError, UsageError, import_extra
from torchonset.inference.settings import Settings
from torchonset.io.selection import Selection
from torchonset.parallel.threads import Merged

if TYPE_CHECKING:
    from torchonset.core.framewise import Framewise

_MOST_BLOCKS = 5000
# Ray Data needs all its items at once, so an endless iterable is taken in rounds.
_ROUND_INPUTS, _ROUND_BYTES = 1_000_000, 512 << 20
_DECODERS_PER_GPU = 8
_CONNECT_SECONDS = 10


class _Actor:
    """Holds one model, in a child process: Ray would retry for ever a task that kills the actor itself."""

    def __init__(self, packed: bytes, options: InputOptions, selection: Selection, at_once: int) -> None:
        self._pipeline = ChildPipeline(packed)
        self._options, self._selection, self._at_once = options, selection, at_once

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        tasks = [task for block in batch["tasks"] for task in pickle.loads(bytes.fromhex(block))]
        try:
            reply: object = list(self._run(dict(tasks)))
        except (TorchonsetError, OSError) as error:
            reply = error
        return {"reply": [pickle.dumps(reply).hex()]}

    def _run(self, tasks: Mapping[int, CorpusTask]) -> Iterator[tuple[int, list[Result]]]:
        read = (
            (at, *group) for at in tasks for group in read_groups(tasks[at], self._options, self._selection)
        )
        results: list[Result] = []
        with closing(Merged([read], self._at_once)) as ahead:
            groups = ahead.items()
            while some := list(islice(groups, self._at_once)):
                outcomes = dict(self._pipeline.outcomes(enumerate(audio for *_, audio in some)))
                for index, (number, planned, _) in enumerate(some):
                    results += planned.results(outcomes[index])
                    if planned.is_last:
                        if part := tasks[number].part:
                            part.write((tasks[number].inputs[each.item.input], each) for each in results)
                        yield number, results
                        results = []


def run_on_ray(
    model: "Framewise", settings: Settings, tasks: Iterable[CorpusTask], options: InputOptions
) -> Generator[TaskResults, None, None]:
    """A batch for each task, with its `part` written. Ray hands the work of a lost actor to another."""
    rounds = _rounds(tasks)
    if not (first := next(rounds, None)):
        return
    with _connection(settings.address) as ray:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        actors, cpus, gpus = plan_actors(nodes, settings)
        decoders = max(cpus - 1, 1) if gpus else 1
        at_once = 4 * decoders if gpus else 1
        packed = pack_pipeline(model, replace(settings, device="cuda" if gpus else "cpu"), decoders)
        arguments = packed, replace(options, folder=Path.cwd()), settings.selection, at_once
        for numbered in chain([first], rounds):
            # A GPU needs several groups at once. An archive or a part holds them, but other tasks are one.
            least = min(at_once, max(len(numbered) // (4 * actors), 1))
            step, pairs = max(least, math.ceil(len(numbered) / _MOST_BLOCKS)), list(numbered.items())
            # As text, because NumPy's byte strings lose their trailing zeros.
            blocks = [
                {"tasks": pickle.dumps(pairs[at : at + step]).hex()} for at in range(0, len(pairs), step)
            ]
            replies = ray.data.from_items(blocks, override_num_blocks=len(blocks)).map_batches(
                _Actor,
                fn_constructor_args=arguments,
                batch_size=None,
                compute=ray.data.ActorPoolStrategy(
                    size=min(actors, len(blocks)), max_tasks_in_flight_per_actor=2
                ),
                num_cpus=cpus,
                num_gpus=gpus,
            )
            for batch in replies.iter_batches(batch_size=None, prefetch_batches=0):
                for reply in (pickle.loads(bytes.fromhex(text)) for text in batch["reply"]):
                    if isinstance(reply, Exception):
                        raise reply
                    yield from (
                        TaskResults(number, numbered.pop(number), results, True) for number, results in reply
                    )


def _rounds(tasks: Iterable[CorpusTask]) -> Iterator[dict[int, CorpusTask]]:
    numbered: dict[int, CorpusTask] = {}
    count = held = 0
    for number, task in enumerate(tasks):
        numbered[number] = task
        count += len(task.inputs)
        held += sum(item.size for item in task.inputs if item.audio)
        if count >= _ROUND_INPUTS or held >= _ROUND_BYTES:
            yield numbered
            numbered, count, held = {}, 0, 0
    if numbered:
        yield numbered


def plan_actors(nodes: Sequence[Mapping[str, float]], settings: Settings) -> tuple[int, int, int]:
    """How many actors nodes with these resources get, and the CPUs and GPUs of each.

    An actor must fit on one node, or Ray would wait for a larger one for ever.
    """
    sizes = [(int(node.get("CPU", 0)), int(node.get("GPU", 0))) for node in nodes]
    cards = sum(gpus for _, gpus in sizes)
    if settings.device == "cuda" and not cards:
        raise UsageError("the Ray cluster has no GPU")
    if cards and settings.device != "cpu":
        share = min(cpus // gpus for cpus, gpus in sizes if gpus)
        return min(settings.workers or cards, cards), min(share, _DECODERS_PER_GPU + 1), 1
    threads = settings.threads
    room = sum(cpus // threads for cpus, _ in sizes)
    if not room:
        most = max((cpus for cpus, _ in sizes), default=0)
        raise UsageError(f"the Ray cluster's largest node has {most} CPUs, and an actor needs {threads}")
    return min(settings.workers or room, room), threads, 0


@contextmanager
def _connection(address: str | None) -> Iterator[Any]:
    """Ray, connected. A connection that the caller had already is used, and left open."""
    ray = import_extra("ray", "ray")
    import_extra("ray.data", "ray")
    with ExitStack() as stack:
        if not ray.is_initialized():
            stack.callback(ray.shutdown)
            if address:
                _join(ray, address)
            else:
                stack.enter_context(private_cluster())
                ray.init("local", include_dashboard=False, logging_level=logging.ERROR, log_to_driver=False)
        context = ray.data.DataContext.get_current()
        stack.enter_context(
            patch.multiple(context, enable_progress_bars=False, print_on_execution_start=False)
        )
        logger = logging.getLogger("ray.data")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        yield ray


@contextmanager
def private_cluster() -> Iterator[None]:
    """Ray nodes started in this block stay on loopback, and report to nobody."""
    environment = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    # Even with the dashboard and usage reports off, Ray starts a server that probes the metadata
    # addresses of three clouds. No option prevents that, and nothing here needs the server. As these two
    # names are private, pyproject.toml caps Ray at the last version that they were tested with.
    with (
        patch.dict(os.environ, environment),
        patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False),
        patch("ray._private.node.Node.start_api_server"),
    ):
        yield


def _join(ray: Any, address: str) -> None:
    host, _, port = address.rpartition(":")
    if address != "auto" and not (host and port.isdecimal() and int(port) < 1 << 16 and "//" not in host):
        raise UsageError(f"the address must be auto or the head node's HOST:PORT, not {address!r}")
    try:
        if address != "auto":
            # Ray itself keeps trying for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or " ".join(str(error).split())
        raise UsageError(f"cannot join a Ray cluster at {address}: {cause}") from error
