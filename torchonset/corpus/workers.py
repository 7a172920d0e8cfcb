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
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import cloudpickle
import loky
import torch

from torchonset.corpus.tasks import Job, Report, Task
from torchonset.errors import TorchonsetError

# What an engine yields: each report as soon as it is ready, with the number of its task.
Reports = Generator[tuple[int, Report], None, None]

# In a worker, the job that it was started for.
_job: Job


def usable_cores() -> int:
    """Count the cores that this process may use, within its affinity, its container and its Slurm job."""
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return min(loky.cpu_count(), int(granted) if granted.isdecimal() else sys.maxsize)


def run_in_workers(job: Job, tasks: Iterator[tuple[int, Task]], count: int) -> Reports:
    """Do the tasks in `count` processes, or in this one if it may have none or the model cannot be sent."""
    # A fork starts at once and shares torch's memory. It is safe if no other thread can be holding a lock,
    # and if the child computes with one thread.
    is_plain = job.settings.threads == 1 and not job.settings.compile
    fork = sys.platform == "linux" and threading.active_count() == 1 and is_plain
    if multiprocessing.current_process().daemon or not (fork or _can_be_sent(job)):
        yield from ((number, job.do(task)) for number, task in tasks)
        return
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(number: int, task: Task) -> tuple[int, Report]:
        worker = idle.get()
        try:
            return number, worker.run(task)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(count) as threads, ExitStack() as stack:
        for _ in range(count):
            idle.put(stack.enter_context(closing(Worker(job, fork))))
        running = {threads.submit(run, *each) for each in islice(tasks, 2 * count)}
        while running:
            done, running = wait(running, return_when=FIRST_COMPLETED)
            yield from (future.result() for future in done)
            running |= {threads.submit(run, *each) for each in islice(tasks, len(done))}


class Worker:
    """A process that holds a job's models. It has a pool to itself, since a crash breaks a whole pool."""

    def __init__(self, job: Job, fork: bool = False) -> None:
        self._job, self._is_closed = job, False
        self._start(fork)

    def run(self, task: Task) -> Report:
        """Do a task. One crash may have come from outside, but the next shows the recording at fault."""
        if isinstance(result := self._attempt(task), Report):
            return result
        with TemporaryDirectory() as folder:
            task = replace(task, note=(note := Path(folder, "decoding")), crashes={})
            note.touch()
            while isinstance(result := self._attempt(task), str):
                if (position := note.read_text()) in task.crashes:
                    raise TorchonsetError(f"worker processes keep dying ({result}); --workers 0 starts none")
                task.crashes[position] = result
                note.write_text("")
        return result

    def close(self) -> None:
        self._is_closed = True
        self._pool.shutdown(kill_workers=not self._last.done())

    def _start(self, fork: bool) -> None:
        # Pickled here, the model goes whole, also if its class comes from a notebook.
        arguments = self._job if fork else cloudpickle.dumps(replace(self._job)), os.getpid()
        context = multiprocessing.get_context("fork") if fork else None
        self._pool = loky.ProcessPoolExecutor(1, context=context, initializer=_prepare, initargs=arguments)
        self._last = self._pool.submit(int)
        if fork:
            self._last.result()  # This pool's threads are then at rest when the next worker is forked.

    def _attempt(self, task: Task) -> Report | str:
        """Give the task's report, or else how the process died."""
        try:
            self._last = self._pool.submit(_do, task)
            return self._last.result()
        except loky.process_executor.TerminatedWorkerError as death:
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
    # Ctrl-C and a scheduler's signal reach every process of the group, and the parent answers them for all.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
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
