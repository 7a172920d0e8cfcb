"""The engine for a cluster. Each task goes to a node, which reads for itself, so no audio passes the driver.

Tasks are submitted a little ahead of what the cluster can hold, which lets an autoscaler add nodes.
"""

import logging
import os
import pickle
import socket
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle
import ray

from torchonset.corpus.local import run_locally
from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job, Output, Report, Task
from torchonset.corpus.workers import NumberedReport, NumberedTask, usable_cores
from torchonset.errors import UsageError, first_sentence

_CPUS_OF_A_GPU = 9
_LEAST_AHEAD = 16
_CONNECT_SECONDS = 10
_STORE_BYTES = 512 << 20

_log = logging.getLogger("torchonset")


def run_on_ray(job: Job, tasks: Iterable[Task]) -> Generator[NumberedReport, None, None]:
    """Do tasks on a cluster, each node with the local engine. What goes to a local path is written here."""
    numbered = enumerate(tasks)
    for number, task in numbered:
        if not task.is_finished:
            break
        yield number, job.with_settings(device="cpu").do(task)
    else:
        return
    waiting, settings = chain([(number, task)], numbered), job.settings
    with _connection(settings) as can_grow:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        cpus, gpus = plan_resources(nodes, settings, can_grow)
        readers = max(cpus - 1, 1) if gpus else 0
        job = job.with_settings(device="cuda" if gpus else "cpu", workers=readers)
        # If Ray's own process dies, the second try is in a child of it, which finds the recording at fault.
        jobs = [ray.put(cloudpickle.dumps(each)) for each in (job, job.with_settings(workers=readers or 1))]
        call = ray.remote(num_cpus=cpus, num_gpus=gpus, max_calls=0)(_on_node)
        running: dict[Any, tuple[list[NumberedTask], bool]] = {}

        def submit(some: list[NumberedTask], again: bool) -> None:
            sent = [_for_a_node(task) for _, task in some]
            running[call.options(max_retries=3 * again).remote(jobs[again], sent, Path.cwd())] = some, again

        try:
            while True:
                room = ray.cluster_resources().get("GPU" if gpus else "CPU", 0) // (gpus or cpus)
                most = settings.workers or 2 * room + _LEAST_AHEAD
                while len(running) < most and (some := list(islice(waiting, readers or 1))):
                    submit(some, again=False)
                if not running:
                    return
                for done in ray.wait(list(running), timeout=5)[0]:
                    some, again = running.pop(done)
                    if (reports := _reports_of(done, again)) is None:
                        submit(some, again=True)
                    yield from ((some[at][0], _written(some[at][1], report)) for at, report in reports or ())
        finally:
            for unfinished in running:
                ray.cancel(unfinished, force=True)


def _reports_of(done: Any, is_last_try: bool) -> list[NumberedReport] | None:
    """Fetch what a node gave, or None if its process was lost."""
    try:
        return ray.get(done)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        if is_last_try:
            raise OSError(f"Ray lost a task several times ({type(error).__name__})") from error
        return None


def _for_a_node(task: Task) -> Task:
    return task if task.output.is_shared else replace(task, output=_HandedBack(task.output))


class _HandedBack(Output):
    """Stands on a node for an output that the driver writes. A node that sees it skips what is there."""

    def __init__(self, output: Output) -> None:
        self.keeps = output.keeps  # type: ignore[method-assign]


def _on_node(job: bytes, tasks: list[Task], folder: Path) -> list[NumberedReport]:
    with suppress(OSError):  # The driver's folder matters only to inputs with relative paths.
        os.chdir(folder)
    return list(run_locally(_unpickled(job), tasks))


# Ray uses a process for many tasks, which then share the model.
_unpickled = lru_cache(maxsize=1)(pickle.loads)


def _written(task: Task, report: Report) -> Report:
    """Write the results that a node has handed back, if it could not."""
    if task.output.is_shared:
        return report
    written = Report(passed=report.passed)
    task.output.write(task.inputs, (outcome for _, outcome in report.results), written)
    return written


def plan_resources(
    nodes: Sequence[Mapping[str, float]], settings: Settings, can_grow: bool
) -> tuple[int, int]:
    """Choose the CPUs and the GPUs of a task, on a cluster whose nodes have these resources."""
    shares = [int(node.get("CPU", 0) // node["GPU"]) for node in nodes if node.get("GPU", 0) >= 1]
    if settings.device == "cuda" or (shares and settings.device == "auto"):
        needs, fits = (min(*shares or [2], _CPUS_OF_A_GPU), 1), bool(shares)
    else:
        needs, fits = (settings.threads, 0), any(node.get("CPU", 0) >= settings.threads for node in nodes)
    if not fits:
        lack = "no GPU" if needs[1] else f"no node with {needs[0]} CPUs" if needs[0] > 1 else "no CPU"
        if not can_grow:
            raise UsageError(f"the Ray cluster has {lack}")
        _log.warning(f"the Ray cluster has {lack} yet, so the run waits for more nodes")
    return needs


@contextmanager
def _connection(settings: Settings) -> Iterator[bool]:
    """Connect, and tell whether the cluster may get more nodes. The caller's own connection is left open."""
    is_private = not (ray.is_initialized() or settings.address)
    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ExitStack() as stack:
        if not ray.is_initialized():
            stack.callback(ray.shutdown)
        if is_private:
            stack.enter_context(private_cluster())
            # Ray itself would take all the cores of the node, and a third of its memory.
            size = {"num_cpus": usable_cores(), "object_store_memory": _STORE_BYTES}
            ray.init("local", include_dashboard=False, **size, **quiet)
        elif not ray.is_initialized():
            _join(str(settings.address), quiet)
        yield not is_private


@contextmanager
def private_cluster() -> Iterator[None]:
    """Keep the Ray nodes that are started in this block on loopback, and let them report to nobody."""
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


def _join(address: str, options: dict[str, Any]) -> None:
    host, _, port = address.rpartition(":")
    if address != "auto" and not (host and port.isdecimal() and int(port) < 1 << 16 and "//" not in host):
        raise UsageError(f"the address must be auto or the head node's HOST:PORT, not {address!r}")
    try:
        if address != "auto":
            # Ray itself keeps trying for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(address, **options)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or first_sentence(error)
        raise UsageError(f"cannot join a Ray cluster at {address}: {cause}") from error
