"""Worker processes on this machine. One that dies costs no other task, and is replaced."""

import faulthandler
import multiprocessing
import os
import pickle
import queue
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import cloudpickle
import loky
import torch

from torchonset.corpus.tasks import Job, Report, Task
from torchonset.errors import TorchonsetError

# A task or a report, with the number of the task in its run.
NumberedTask = tuple[int, Task]
NumberedReport = tuple[int, Report]

# In a worker, the job that it was started for.
_job: Job


def usable_cores() -> int:
    """Count the cores that this process may use, within its affinity, its container and its Slurm job."""
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(loky.cpu_count(), int(granted) if granted.isdecimal() else sys.maxsize)


def run_in_workers(job: Job, tasks: Iterator[NumberedTask], count: int) -> Iterator[NumberedReport]:
    """Do the tasks in `count` processes, and yield each report when it is ready.

    This process does them itself if it may have no children, or if the model cannot be sent to them.
    """
    # A fork starts at once and shares torch's memory. It is safe if no other thread can be holding a lock,
    # and if the child computes on the CPU with one thread.
    settings = job.settings
    is_plain = settings.threads == 1 and settings.device == "cpu" and not settings.compile
    fork = sys.platform == "linux" and threading.active_count() == 1 and is_plain
    if multiprocessing.current_process().daemon or not (fork or _can_be_sent(job)):
        yield from ((number, job.do(task)) for number, task in tasks)
        return
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(number: int, task: Task) -> NumberedReport:
        worker = idle.get()
        try:
            return number, worker.run(task)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        for _ in range(count):
            idle.put(stack.enter_context(closing(Worker(job, fork))))
        running: set[Any] = set()
        while True:
            running |= {threads.submit(run, *each) for each in islice(tasks, 2 * count - len(running))}
            if not running:
                return
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)


class Worker:
    """A process that holds a job's models. It has a pool to itself, since a crash breaks a whole pool."""

    def __init__(self, job: Job, fork: bool = False) -> None:
        self._job, self._is_closed, self._lock = job, False, threading.Lock()
        self._start(fork)

    def run(self, task: Task) -> Report:
        """Do a task. One crash may have come from outside, but the next shows the recording at fault."""
        if isinstance(result := self._attempt(task), Report):
            return result
        with TemporaryDirectory() as folder:
            task = replace(task, note=(note := Path(folder, "decoding")), crashed={})
            while not all(item.error for item in task.inputs):
                note.write_text("")
                if isinstance(result := self._attempt(task), Report):
                    return result
                if position := note.read_text():
                    task.crashed[int(position)] = result
                else:
                    cause = f"its worker died twice ({result}), perhaps for lack of memory"
                    failed = [replace(item, error=f"{item.source}: {cause}") for item in task.inputs]
                    task = replace(task, inputs=failed)
        if isinstance(result := self._attempt(replace(task, note=None)), Report):
            return result
        raise TorchonsetError(f"worker processes keep dying ({result}); --workers 0 starts none")

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            # An idle process that was not forked takes a while to end, and is not waited for.
            is_busy = not self._last.done()
            self._pool.shutdown(wait=is_busy or self._is_fork, kill_workers=is_busy)

    def _start(self, fork: bool) -> None:
        # Pickled here, the model goes whole, also if its class comes from a notebook.
        job = self._job if fork else cloudpickle.dumps(replace(self._job))
        context = multiprocessing.get_context("fork") if fork else None
        self._pool = loky.ProcessPoolExecutor(
            1, context=context, initializer=_prepare, initargs=(job, os.getpid())
        )
        self._last, self._is_fork = self._pool.submit(int), fork
        if fork:
            self._last.result()  # This pool's threads are then at rest when the next worker is forked.

    def _attempt(self, task: Task) -> Report | str:
        """Give the task's report, or else how the process died."""
        try:
            with self._lock:
                self._last = self._pool.submit(_do, task)
            return self._last.result()
        except loky.process_executor.TerminatedWorkerError as death:
            with self._lock:
                if self._is_closed:
                    raise
                self._start(fork=False)
            # The message holds the exit code, as in "{SIGSEGV(-11)}".
            return next(iter(re.findall(r"\w+(?=\(-\d+\))|EXIT\(\d+\)", str(death))), "no cause known")


def _can_be_sent(job: Job) -> bool:
    with suppress(pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return bool(cloudpickle.dumps(replace(job)))
    return False


def _prepare(job: Job | bytes, parent: int) -> None:
    global _job
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    # Ctrl-C reaches every process of the group, and the parent answers it for all.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _job = pickle.loads(job) if isinstance(job, bytes) else job
    torch.set_num_threads(_job.settings.threads)


def _end_with(parent: int) -> None:
    """End this process when its parent has been killed, so that it writes nothing under a restarted run."""
    while os.getppid() == parent or sys.platform == "win32":
        time.sleep(0.1)
    os._exit(1)


def _do(task: Task) -> Report:
    faulthandler.disable()  # A crash gets one line, and no dump of the stack.
    return _job.do(task)
