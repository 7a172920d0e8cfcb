"""Mapping `Job.do` over tasks: in this process, in a worker for each core, on an accelerator or on Ray."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from itertools import chain, islice

import torch

from torchonset.core.placement import checked_device
from torchonset.corpus.loader import run_with_loader
from torchonset.corpus.tasks import Job, Report, Task
from torchonset.corpus.workers import Reports, run_in_workers, usable_cores

_MOST_READERS = 16


def run_tasks(job: Job, tasks: Iterable[Task]) -> Generator[Report, None, None]:
    """Do tasks on the job's engine, and yield their reports in order. An iterator is read a little ahead."""
    if job.settings.engine == "local":
        reports = _run_locally(job, tasks)
    else:
        from torchonset.corpus.on_ray import run_on_ray

        reports = run_on_ray(job, tasks)
    early, due = {}, 0
    with closing(reports):
        for number, report in reports:
            early[number] = report
            while due in early:
                yield early.pop(due)
                due += 1


def reader_count(cores: int) -> int:
    """Give the number of processes that read for an accelerator, on a machine with so many cores."""
    return min(cores, _MOST_READERS)


def _run_locally(job: Job, tasks: Iterable[Task]) -> Reports:
    settings, numbered = job.settings, enumerate(tasks)
    device = str(checked_device(job.detector or job.classifier, settings.device))  # type: ignore[arg-type]
    job = job if device == settings.device else job.with_settings(device=device)
    earlier_threads = torch.get_num_threads()
    torch.set_num_threads(settings.threads)
    try:
        if settings.workers == 0:
            yield from ((number, job.do(task)) for number, task in numbered)
        elif device == "cpu":
            # These small operations gain little from torch's threads, so each core gets a process.
            first = list(islice(numbered, settings.workers or max(usable_cores() // settings.threads, 1)))
            yield from run_in_workers(job, chain(first, numbered), len(first)) if first else ()
        else:
            readers = settings.workers or reader_count(usable_cores())
            while some := dict(islice(numbered, None if isinstance(tasks, Sequence) else 4 * readers)):
                yield from run_with_loader(job, some, readers)
    finally:
        torch.set_num_threads(earlier_threads)
