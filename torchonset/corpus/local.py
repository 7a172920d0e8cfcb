"""The engine for one machine: this process alone, a worker for each core, or an accelerator."""

from collections.abc import Generator, Iterable, Sequence
from itertools import chain, islice

import torch

from torchonset.core.placement import checked_device
from torchonset.corpus.loader import run_with_loader
from torchonset.corpus.tasks import Job, Task
from torchonset.corpus.workers import NumberedReport, run_in_workers, usable_cores

MOST_READERS = 16


def run_locally(job: Job, tasks: Iterable[Task]) -> Generator[NumberedReport, None, None]:
    """Do tasks on this machine, and yield each report with its task's number as soon as it is ready.

    An iterator of tasks is read only a little ahead. Without any task, nothing is started.
    """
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


def reader_count(cores: int) -> int:
    """Give the number of processes that read for an accelerator, on a machine with so many cores."""
    return max(min(cores - 1, MOST_READERS), 1)
