"""A run from its inputs to a table, to a file for each recording, or back to the caller."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchonset.corpus.arrays import Shard, announced
from torchonset.corpus.engines import in_order, run_tasks
from torchonset.corpus.folder import Files
from torchonset.corpus.inputs import Input, divide_inputs, with_status
from torchonset.corpus.reading import Item, keys_are_distinct
from torchonset.corpus.recipe import Recipe
from torchonset.corpus.tasks import Job, Report, Task
from torchonset.errors import AudioError, UsageError
from torchonset.families.classifier import SURE_ABOVE
from torchonset.io.files.remote import NO_SUCH_FILE
from torchonset.io.files.urls import Location, parent, store_of

_log = logging.getLogger("torchonset")


@dataclass
class Run:
    """One job's work on the `inputs` of all jobs.

    Attributes:
        resume: Keep the results that are current.
        force: Replace whatever is in the way, and keep no copy.
        on_report: Gets the report of each task as soon as it is ready.
        total: The sum of the reports so far.
        expected: How many recordings fall to this job, if that is known.
    """

    job: Job
    inputs: Sequence[Input]
    shard: Shard
    resume: bool
    force: bool
    on_report: Callable[[Report], None]
    total: Report = field(default_factory=Report)
    expected: int | None = None

    def results(self) -> Iterator[Any]:
        """Yield the outcome of each recording with its input, in order."""
        own = self._checked(with_status(self.shard.share(self.inputs)))
        for report in self._reports([Task(some) for some in divide_inputs(own)]):
            yield from report.results

    def to_files(self, files: Files, name: str | None, summary: Path | None) -> Iterator[Any]:
        """Write a file for each recording, or the one of this `name`, and yield the rows for a summary."""
        each_channel = self.job.settings.each_channel
        own = self._checked(with_status(self.shard.share(self.inputs)))
        known = {item.identity: item for item in own}
        files = files.named([known.get(item.identity, item) for item in self.inputs], each_channel, name)
        for path in (files.path(item, Item(0, "")) for item in own if summary):
            if summary and path.name == summary.name and path.resolve() == summary.resolve():
                raise UsageError(f"{summary}: is also the name of an output; choose another for the summary")
        if not (self.resume or self.force or name):
            files.protect_annotations(own, each_channel)
        with self._announced(None if name else files.folder, "any"):
            for report in self._reports([Task(some, files.of(some)) for some in divide_inputs(own)]):
                yield from report.results
        for state, which in (("foreign", "no run here has recorded"), ("edited", "you edited")):
            if example := self.total.examples.get(state):
                _log.warning(f"keeping {self.total.counts[state]:,} that {which}, such as {example}")

    def to_table(
        self, location: Location, is_alone: bool, recipe: Recipe, confidence: float = SURE_ABOVE
    ) -> None:
        """Write a Parquet table: one file, or a folder of parts."""
        from torchonset.corpus.columns import Columns
        from torchonset.corpus.part import Part, Rows
        from torchonset.corpus.table import Table

        rows = Rows(Columns.of(self.job, confidence), parent(location) if is_alone else location)
        table = Table(Part(location, rows, recipe, self.force, is_alone), self.resume)
        with self._announced(None if is_alone else location, recipe.digest):
            self._checked(table.plan(self.inputs, self.shard))
            self._add(table.report)
            table.write(self._reports)
            if self.job.settings.keep and not is_alone:
                table.unify()

    @contextmanager
    def _announced(self, folder: Location | None, recipe: str) -> Iterator[None]:
        if folder is None:
            yield
            return
        with announced(folder, self.shard, self.inputs, recipe, self.force) as complaints:
            yield
        self._add(Report(errors=complaints))

    def _checked(self, own: list[Input]) -> list[Input]:
        """Check this job's inputs. If all fail for one cause, such as wrong credentials, the run ends."""
        causes = {item.error and item.error.removeprefix(item.source) for item in own}
        first = own[0] if len(causes) == 1 else None
        if first and first.error and isinstance(first.location, str) and NO_SUCH_FILE not in first.error:
            raise AudioError(first.error.replace(first.source, store_of(first.location), len(own) > 1))
        if self.resume and (unversioned := [item for item in own if item.status.version == ""]):
            _log.warning(
                f"{len(unversioned):,} of the inputs, such as {unversioned[0].source}, have no version in"
                " their store, so a change that keeps the size goes unnoticed;"
                " run without --skip-existing to do them again"
            )
        self.expected = None if any(item.is_archive for item in own) else len(own)
        return own

    def _reports(self, tasks: list[Task]) -> Iterator[Report]:
        job = self.job
        if tasks and job.settings.key_column:
            job = job.with_settings(own_keys=keys_are_distinct(self.inputs, job.settings))
        with closing(run_tasks(job, tasks)) as reports:
            yield from in_order((number, self._add(report)) for number, report in reports)

    def _add(self, report: Report) -> Report:
        self.total.counts.update(report.counts)
        self.total.counts["errors"] += len(report.errors)
        self.total.passed.update(report.passed)
        self.total.examples = report.examples | self.total.examples
        self.on_report(report)
        return report
