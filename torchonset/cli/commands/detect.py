from collections import deque
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from torchonset.cli import groups, options
from torchonset.cli.corpus_run import CorpusCommand
from torchonset.cli.destination import PARQUET, choose_destination
from torchonset.cli.inputs import Corpus
from torchonset.cli.messages import report
from torchonset.cli.part import Force, Part
from torchonset.errors import UsageError
from torchonset.io.files.outputs import forced, write_stdout
from torchonset.io.formats import DEFAULT_FORMAT, TABLE, check_format, format_of, render_onsets

_FORMATS = ", ".join([*TABLE, PARQUET])
_OUTPUT_HELP = "A folder, a .parquet file or a URL; for one input, any file."


def command(
    *,
    paths: options.AudioPaths = None,
    output: Annotated[str | None, typer.Option("--output", "-o", metavar="PATH", help=_OUTPUT_HELP)] = None,
    corpus: Corpus,
    model: groups.Model,
    finding: groups.Finding,
    notes: Annotated[
        bool, typer.Option("--notes", help="Add each note's end, level and pitch; by default as CSV.")
    ] = False,
    family: Annotated[bool, typer.Option("--family", help="Add the family's columns to a table.")] = False,
    curve: Annotated[
        float | None, typer.Option(metavar="RATE", help="Add the strength, at so many frames a second.")
    ] = None,
    part: Part,
    format: Annotated[
        str | None,
        typer.Option("--format", "-f", metavar="NAME", help=f"{_FORMATS}.  [default: by suffix, or times]"),
    ] = None,
    units: Annotated[str, typer.Option(metavar="NAME", help="seconds, milliseconds or samples.")] = "seconds",
    skip_existing: options.SkipExisting = False,
    force: Force = False,
    summary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .parquet table with a row for each input.")
    ] = None,
    quiet: options.Quiet = False,
    running: groups.Engine,
) -> None:
    """Find the onsets in recordings.

    One file's onsets go to stdout. With -o out/, corpus/a/b.flac in the folder corpus/ gives out/a/b.onsets;
    with -f parquet too, out/ gets one table with a row for each recording.
    A recording that fails is reported, and the others are still written.
    """
    picking = finding.pick_options(notes=notes)
    command = CorpusCommand(paths or [], corpus, part, running, picking=picking, curve=curve)
    settings, single = command.settings, command.is_single
    folder, file, is_table = destination = choose_destination(output, format, single)
    if not (folder or file or single or summary):
        raise UsageError("give one file, or several files and folders with --output FOLDER")
    if is_table and (summary or units != "seconds"):
        raise UsageError("a Parquet table is in seconds and its own summary; drop --units and --summary")
    if (family or curve) and not is_table:
        raise UsageError("--family and --curve add columns to a table; give --output NAME.parquet")
    format = format or (format_of(file) if file and not is_table else None)
    format = PARQUET if is_table else _checked_format(format, units, notes, quiet)
    if settings.each_channel and single and not (folder or file) and not TABLE[format].add_channel:
        raise UsageError(f"the {format} format holds one channel; for each, give --output")
    summary = summary and _checked_summary(summary, *command.shard)
    command.check(destination, skip_existing, summary, model.checkpoint, model.table)

    from torchonset.corpus.folder import Files, write_files
    from torchonset.corpus.recipe import recipe_of
    from torchonset.corpus.summary import summary_row, write_summary
    from torchonset.corpus.tasks import Job
    from torchonset.inference.models import prepare_classifier

    # Each worker moves the models to its own device.
    detector = model.load(groups.Hardware("cpu"))
    if format == "midi" and detector.classes:  # The velocities of drums come from their levels.
        settings = replace(settings, picking=finding.pick_options(notes=True))
    job = Job(detector, prepare_classifier(None, "cpu") if family else None, settings)
    describe = partial(recipe_of, job, model.checkpoint, model.table, paper=model.paper)
    with forced(force), command.run(job, skip_existing, force, quiet or single, bool(folder)) as run:
        if is_table:
            from torchonset.corpus.table import write_table

            return write_table(run, folder or file or "", not folder, describe())
        if folder or file:
            place, name = (Path(folder), None) if folder else (Path(file or "").parent, Path(file or "").name)
            recipe = describe(format=format, units=units).digest
            rows = write_files(run, Files(place, format, units, recipe, skip_existing, force, summary), name)
        else:
            rows = (summary_row(_printed(each, format, units) if single else each) for each in run.outcomes())
        write_summary(summary, rows, settings.each_channel) if summary else deque(rows, maxlen=0)


def _checked_format(format: str | None, units: str, notes: bool, quiet: bool) -> str:
    format = format or ("csv" if notes else DEFAULT_FORMAT)
    if format not in TABLE:
        raise UsageError(f"unknown format {format!r}; choose from {_FORMATS}")
    check_format(format, units)
    if notes and not TABLE[format].notes and not quiet:
        report(f"the {format} format holds only the onsets; for the notes, choose another, such as csv")
    return format


def _checked_summary(path: Path, job: int, jobs: int) -> Path:
    """Give the summary's path. Each job of an array has its own, such as run-0-of-4.csv."""
    if path.suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise UsageError(f"{path}: the summary must be a .csv or .parquet file")
    return path.with_stem(f"{path.stem}-{job}-of-{jobs}") if jobs > 1 else path


def _printed(outcome: Any, format: str, units: str) -> Any:
    """Print the onsets of an outcome, and give it back."""
    if outcome.onsets:
        data, add_channel = render_onsets(outcome.onsets, format, units), TABLE[format].add_channel
        if outcome.key.channel and add_channel:
            data = add_channel(data.decode(), outcome.key.channel).encode()
        write_stdout(data, "onsets")
    return outcome
