"""What `detect` and `classify` share: running over many recordings, into a Parquet table, and reporting."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import typer

from torchonset.cli.destination import Destination
from torchonset.cli.inputs import Corpus
from torchonset.cli.messages import report, report_error
from torchonset.cli.progress import Tally
from torchonset.errors import AudioError, UsageError
from torchonset.io.files.remote import NO_SUCH_FILE

if TYPE_CHECKING:
    from torchonset.corpus.inputs import Input
    from torchonset.corpus.job import CorpusJob
    from torchonset.corpus.outputs.columns import TableColumns
    from torchonset.corpus.outputs.recipe import RunRecipe
    from torchonset.inference.settings import Settings


@contextmanager
def tallied(*, quiet: bool, resumable: bool, incomplete: bool) -> Iterator[Tally]:
    """Ends with the closing line, and exit code 1 if a recording failed or the inputs are `incomplete`."""
    with closing(Tally(quiet)) as tally:
        try:
            yield tally
        except KeyboardInterrupt:
            tally.close()
            if resumable:
                report(
                    "stopped: the outputs so far are whole; add --skip-existing to the same command to resume"
                )
            raise
    if not quiet:
        report(tally.closing_line())
    if tally.failed or incomplete:
        raise typer.Exit(1)


def for_one_recording(settings: "Settings", item: "Input") -> "Settings":
    """Starting processes would only slow a short recording down."""
    from torchonset.inference.pieces import is_long

    if settings.workers is not None or settings.engine != "local" or is_long(item.path):
        return settings
    return replace(settings, workers=0)


def share_of(inputs: Sequence["Input"], corpus: Corpus, tally: Tally) -> list["Input"]:
    """This job's inputs, with their sizes and versions."""
    from torchonset.corpus.inputs.locations import with_status

    job, jobs = corpus.job()
    return _expected(with_status(inputs[job::jobs]), tally)


def write_table(
    job: "CorpusJob",
    inputs: Sequence["Input"],
    destination: Destination,
    columns: "TableColumns",
    recipe: "RunRecipe",
    corpus: Corpus,
    tally: Tally,
    *,
    resume: bool,
    force: bool,
) -> None:
    from torchonset.corpus.outputs.part import TablePart
    from torchonset.corpus.outputs.table import plan_file, plan_folder

    location = destination.folder or destination.file or ""
    table = TablePart(location, columns, job.options.each_channel, recipe, force, bool(destination.folder))
    if destination.folder:
        plan = plan_folder(table, inputs, resume, corpus.job())
    elif corpus.shard:
        raise UsageError("jobs cannot share one file; with --shard, give --output a folder")
    else:
        plan = plan_file(table, inputs, resume)
    _expected([item for _, some in plan.work for item in some], tally)
    if failed := sum(each.failed for each in plan.kept):
        report_error(f"{failed:,} recordings failed in an earlier run; the column `error` has the causes")
    tally.skipped += sum(each.rows for each in plan.kept) - failed
    tally.failed += failed
    job.run_to_table(plan, inputs)


def _expected(inputs: list["Input"], tally: Tally) -> list["Input"]:
    """If all fail for one cause, such as wrong credentials, that is the only line, and nothing is written."""
    cause = inputs[0].error if inputs else None
    if cause and not cause.endswith(NO_SUCH_FILE) and all(item.error == cause for item in inputs):
        raise AudioError(cause)
    tally.expect(None if any(item.is_archive for item in inputs) else len(inputs))
    return inputs
