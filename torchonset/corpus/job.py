"""A run from inputs to outputs, which may carry on from an earlier one."""

import heapq
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from torchonset.core.framewise import Framewise
from torchonset.corpus.engines import run_tasks
from torchonset.corpus.groups import CorpusTask, TaskResults, divide_inputs
from torchonset.corpus.inputs import Input, InputOptions
from torchonset.corpus.inputs.reading import file_item, keys_are_distinct
from torchonset.corpus.outputs.folder import OutputFolder
from torchonset.corpus.outputs.summary import SummaryRow, result_row, write_summary
from torchonset.corpus.outputs.table import TablePlan
from torchonset.corpus.results import Result, in_order
from torchonset.inference.settings import Settings
from torchonset.parallel.stopping import raise_if_stopped


@dataclass(frozen=True)
class CorpusJob:
    """A model on the CPU and how to run it. `on_result` gets each result once it is known."""

    model: Framewise
    settings: Settings
    options: InputOptions
    on_result: Callable[[Result], None]

    def run(self, inputs: Sequence[Input], summary: Path | None = None) -> None:
        """With no output but the summary. The results come in order."""
        with closing(self._with_own_keys(inputs)._batches(map(CorpusTask, divide_inputs(inputs)))) as batches:
            results = self._reported(each for batch in _ordered(batches) for each in batch.results)
            self._summarise((result_row(result, None) for result in results), summary)

    def run_to_folder(self, folder: OutputFolder, tasks: Sequence[CorpusTask], summary: Path | None) -> None:
        """Each output is written as soon as it is known, whatever the order."""
        positions = {task: at for at, task in enumerate(tasks)}
        finished = {task for task in tasks if task.is_finished}

        def rows(task: CorpusTask, results: Iterable[Result]) -> list[tuple[int, SummaryRow]]:
            reported = list(self._reported(results))
            return [(positions[task], folder.summary_row(task, each)) for each in reported if summary]

        def kept(task: CorpusTask) -> list[tuple[int, SummaryRow]]:
            return rows(
                task, (Result(file_item(item, at, self.options), None) for at, item in enumerate(task.inputs))
            )

        with closing(self._batches(task for task in tasks if task not in finished)) as batches:
            written = (
                (batch.number, rows(batch.task, folder.write(batch.task, batch.results))) for batch in batches
            )
            earlier = (row for task in tasks if task in finished for row in kept(task))
            merged = heapq.merge(earlier, chain.from_iterable(in_order(written)), key=lambda row: row[0])
            self._summarise((row for _, row in merged), summary)

    def run_to_table(self, plan: TablePlan, all_inputs: Sequence[Input]) -> None:
        """`all_inputs` are those of every job, among which keys must be unique."""
        job = self._with_own_keys(all_inputs) if plan.work else self
        for part, inputs in plan.work:
            if not inputs:
                part.write([])
            elif not part.in_folder:
                with closing(job._batches(map(CorpusTask, divide_inputs(inputs)))) as batches:
                    part.write(self._rows(_ordered(batches)))
        job._write_parts(
            [CorpusTask(inputs, part=part) for part, inputs in plan.work if inputs and part.in_folder]
        )

    def _with_own_keys(self, inputs: Sequence[Input]) -> "CorpusJob":
        own_keys = bool(self.options.key_column) and keys_are_distinct(inputs, self.options)
        return replace(self, options=replace(self.options, own_keys=own_keys))

    def _write_parts(self, tasks: Sequence[CorpusTask]) -> None:
        on_ray = self.settings.engine == "ray"
        parts = {task: task.part for task in tasks}
        # Only a URL is the same place on every node. What goes to a path is written by this process.
        if not (on_ray and all(part and isinstance(part.location, str) for part in parts.values())):
            parts = {replace(task, part=None): task.part for task in tasks}
        with closing(self._batches(parts)) as completed:
            # On Ray a batch is a whole task, so none has to wait for another.
            batches = completed if on_ray else _ordered(completed)
            for first in batches:
                rows = self._rows(_rest_of_task(first, batches))
                if (part := parts[first.task]) and not first.task.part:
                    part.write(rows)
                else:
                    list(rows)

    def _batches(self, tasks: Iterable[CorpusTask]) -> Generator[TaskResults, None, None]:
        with closing(run_tasks(self.model, self.settings, tasks, self.options)) as batches:
            for batch in batches:
                raise_if_stopped()
                yield batch

    def _rows(self, batches: Iterable[TaskResults]) -> Iterator[tuple[Input, Result]]:
        for batch in batches:
            yield from ((batch.task.inputs[each.item.input], each) for each in self._reported(batch.results))

    def _reported(self, results: Iterable[Result]) -> Iterator[Result]:
        for result in results:
            self.on_result(result)
            yield result

    def _summarise(self, rows: Iterable[SummaryRow], summary: Path | None) -> None:
        if summary:
            write_summary(summary, rows, channels=self.options.each_channel)
        else:
            for _ in rows:
                pass


def _ordered(batches: Iterable[TaskResults]) -> Iterator[TaskResults]:
    return in_order((batch.number, batch) for batch in batches)


def _rest_of_task(batch: TaskResults, batches: Iterator[TaskResults]) -> Iterator[TaskResults]:
    yield batch
    while not batch.is_last:
        batch = next(batches)
        yield batch
