"""Running the tasks of a job on its engine."""

from collections.abc import Generator, Iterable, Iterator

from torchonset.corpus.local import run_locally
from torchonset.corpus.tasks import Job, Report, Task
from torchonset.corpus.workers import NumberedReport


def run_tasks(job: Job, tasks: Iterable[Task]) -> Generator[NumberedReport, None, None]:
    """Do tasks on the job's engine. The reports come as from `run_locally`."""
    if job.settings.engine == "local":
        return run_locally(job, tasks)
    from torchonset.corpus.on_ray import run_on_ray

    return run_on_ray(job, tasks)


def in_order(reports: Iterable[NumberedReport]) -> Iterator[Report]:
    """Yield the reports of tasks 0, 1, 2 and so on, each as soon as all before it have come."""
    early: dict[int, Report] = {}
    due = 0
    for number, report in reports:
        early[number] = report
        while due in early:
            yield early.pop(due)
            due += 1
