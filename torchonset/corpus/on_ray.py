"""The engine for a cluster. Each task goes to a node, which reads for itself, so no audio passes the driver.

Tasks are submitted a little ahead of what the cluster can hold, which lets an autoscaler add nodes.
"""

import logging
import os
import pickle
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle
import ray
import torch

from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job, Output, Report, Task
from torchonset.corpus.workers import Reports, Worker, usable_cores
from torchonset.errors import UsageError, first_sentence

# One core cannot decode as fast as a GPU analyses, so up to this many tasks share one.
_MOST_TASKS_ON_A_GPU = 8
_LEAST_AHEAD, _CONNECT_SECONDS, _STORE_BYTES = 16, 10, 512 << 20

# Ray uses a process for many tasks, which then share the model.
_unpickled = lru_cache(maxsize=1)(pickle.loads)


def run_on_ray(job: Job, tasks: Iterable[Task]) -> Reports:
    """Do tasks on a cluster. What goes to a local path is handed back, and written here."""
    settings, waiting = job.settings, enumerate(tasks)
    running: dict[Any, tuple[int, Task, bool]] = {}
    with _connection(settings.address) as can_grow:
        gpus = gpu_share([node["Resources"] for node in ray.nodes() if node["Alive"]], settings, can_grow)
        sent = ray.put(cloudpickle.dumps(job.with_settings(device="cuda" if gpus else "cpu")))
        call = ray.remote(num_cpus=settings.threads, num_gpus=gpus, max_calls=0)(_on_node)

        def submit(number: int, task: Task, again: bool) -> None:
            result = call.options(max_retries=3 * again).remote(sent, task, Path.cwd(), again)
            running[result] = number, task, again

        try:
            while True:
                most = settings.workers or 2 * int(ray.cluster_resources().get("CPU", 0)) + _LEAST_AHEAD
                for number, task in islice(waiting, max(most - len(running), 0)):
                    submit(number, task, again=False)
                if not running:
                    return
                for result in ray.wait(list(running), timeout=5)[0]:
                    number, task, again = running.pop(result)
                    if report := _report_of(result, task, again):
                        yield number, report
                    else:
                        submit(number, task, again=True)
        finally:
            for unfinished in running:
                ray.cancel(unfinished, force=True)


def _on_node(pickled: bytes, task: Task, folder: Path, again: bool) -> Report:
    """Do a task in Ray's process or, after that has died, in a child, which finds the recording at fault."""
    job = _unpickled(pickled)
    torch.set_num_threads(job.settings.threads)
    with suppress(OSError):  # The driver's folder matters only to inputs with relative paths.
        os.chdir(folder)
    if not task.output.is_shared:
        # A node that does see the driver's folder still skips the recordings that are done.
        (stand_in := Output()).keeps = task.output.keeps  # type: ignore[method-assign]
        task = replace(task, output=stand_in)
    if not again:
        return job.do(task)
    with closing(Worker(job)) as worker:
        return worker.run(task)


def _report_of(result: Any, task: Task, is_last_try: bool) -> Report | None:
    """Fetch a node's report, and write what it handed back. There is none if its process was lost."""
    try:
        report = ray.get(result)
    except ray.exceptions.RayTaskError as error:
        raise error.cause from None
    except ray.exceptions.RayError as error:
        if is_last_try:
            raise OSError(f"Ray lost a task several times ({type(error).__name__})") from error
        return None
    if not task.output.is_shared:
        outcomes, report = report.results, Report(passed=report.passed)
        task.output.write(outcomes, report)
    return report


def gpu_share(nodes: Sequence[Mapping[str, float]], settings: Settings, can_grow: bool) -> float:
    """Choose the share of a GPU that a task takes, and check that some node can hold a task."""
    cores = [node.get("CPU", 0) // settings.threads for node in nodes]
    tasks = [count // node["GPU"] for count, node in zip(cores, nodes, strict=True) if node.get("GPU")]
    on_gpu = settings.device == "cuda" or (bool(tasks) and settings.device == "auto")
    if not (tasks if on_gpu else any(cores)):
        lack = "the Ray cluster has no " + ("GPU" if on_gpu else f"node with {settings.threads} or more CPUs")
        if not can_grow:
            raise UsageError(lack)
        logging.getLogger("torchonset").warning(f"{lack} yet, so the run waits for more nodes")
    return on_gpu / max(min([*tasks, _MOST_TASKS_ON_A_GPU]), 1)


@contextmanager
def _connection(address: str | None) -> Iterator[bool]:
    """Connect, and tell whether the cluster may get more nodes. The caller's own connection is left open."""
    if ray.is_initialized():
        yield True
        return
    options: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ExitStack() as stack:
        stack.callback(ray.shutdown)
        if not address:
            stack.enter_context(private_cluster())
            # Ray itself would take all the cores of the node, and a third of its memory.
            options |= {"num_cpus": usable_cores(), "object_store_memory": _STORE_BYTES}
        try:
            ray.init(_reachable(address) if address else "local", include_dashboard=False, **options)
        except Exception as error:  # Ray raises a plain Exception if a busy machine starts too slowly.
            action = f"join a Ray cluster at {address}" if address else "start Ray"
            cause = getattr(error, "strerror", None) or first_sentence(error)
            raise UsageError(f"cannot {action}: {cause}") from error
        yield bool(address)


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


def _reachable(address: str) -> str:
    """Give an address back if something listens there. Ray itself would keep trying for many minutes."""
    host, _, port = address.rpartition(":")
    if address != "auto":
        if not (host and port.isdecimal() and int(port) < 1 << 16 and "//" not in host):
            raise ValueError("give auto, or the head node's HOST:PORT")
        socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
    return address
