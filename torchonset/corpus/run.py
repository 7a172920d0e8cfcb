"""`Run`: one job's share of the inputs, its tasks, and the sum of their reports."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torchonset.corpus.arrays import Shard, announced
from torchonset.corpus.datasets import keys_are_distinct
from torchonset.corpus.engines import run_tasks
from torchonset.corpus.inputs import Input, divide_inputs, with_status
from torchonset.corpus.tasks import Job, Report, Task
from torchonset.errors import AudioError
from torchonset.io.files.remote import NO_SUCH_FILE
from torchonset.io.files.urls import Location, store_of


@dataclass
class Run:
    """One job's work on the `inputs` of all jobs. `table.write_table` and `folder.write_files` direct it.

    Attributes:
        resume: Keep the results that are current.
        force: Replace whatever is in the way, and keep no copy.
        on_report: Gets the report of each task.
        total: The sum of the reports so far.
        expected: How many recordings fall to this job, if that is known.
    """

    job: Job
    inputs: list[Input]
    shard: Shard
    resume: bool
    force: bool
    on_report: Callable[[Report], None]
    total: Report = field(default_factory=Report)
    expected: int | None = None

    def share(self, jobs: Sequence[int] | None = None) -> list[Input]:
        """Look up this job's inputs. If all fail for one cause, such as wrong credentials, the run ends.

        Args:
            jobs: The job of each input, if they are not dealt out in turn.
        """
        dealt = zip(self.inputs, jobs or self.shard.jobs_of(self.inputs), strict=True)
        own = with_status([item for item, job in dealt if job == self.shard.job])
        causes = {item.error and item.error.removeprefix(item.source) for item in own}
        first = own[0] if len(causes) == 1 else None
        if first and first.error and isinstance(first.location, str) and NO_SUCH_FILE not in first.error:
            raise AudioError(first.error.replace(first.source, store_of(first.location), len(own) > 1))
        if self.resume and (unversioned := [item for item in own if item.status.version == ""]):
            logging.getLogger("torchonset").warning(
                f"{len(unversioned):,} of the inputs, such as {unversioned[0].source}, have no version in"
                " their store, so a change that keeps the size goes unnoticed;"
                " run without --skip-existing to do them again"
            )
        self.expected = None if any(item.is_archive for item in own) else len(own)
        return own

    def results(self, tasks: list[Task]) -> Iterator[Any]:
        """Do the tasks, and yield what their outputs hand back, in order."""
        job = self.job
        if tasks and job.settings.key_column:
            job = job.with_settings(own_keys=keys_are_distinct(self.inputs, job.settings.key_column))
        if job.settings.engine == "ray" and all(task.is_finished for task in tasks):
            job = job.with_settings(engine="local", address=None, device="cpu", workers=0)
        with closing(run_tasks(job, tasks)) as reports:
            for report in reports:
                self.add(report)
                yield from report.results

    def outcomes(self, inputs: list[Input] | None = None) -> Iterator[Any]:
        """Yield the outcome of each recording of some inputs, or of this job's share, in order."""
        return self.results([*map(Task, divide_inputs(self.share() if inputs is None else inputs))])

    def announced(self, folder: Location | None, recipe: str) -> AbstractContextManager[None]:
        """Make this job known to the others that write to `folder`, for the time of a block."""
        if not folder:
            return nullcontext()
        return announced(folder, self.shard, self.inputs, recipe, self.force, self.fail)

    def fail(self, message: str) -> None:
        """Report an error that is not that of one recording."""
        self.add(Report(errors=[message]))

    def add(self, report: Report) -> None:
        self.total.counts.update(report.counts, errors=len(report.errors))
        self.total.passed.update(report.passed)
        self.total.examples = report.examples | self.total.examples
        self.on_report(report)
