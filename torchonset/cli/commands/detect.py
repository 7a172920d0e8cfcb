from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.corpus_run import for_one_recording, share_of, tallied, write_table
from torchonset.cli.destination import (
    PARQUET,
    Destination,
    check_summary_name,
    choose_destination,
    deliver,
    refuse_inputs,
)
from torchonset.cli.inputs import Corpus, given_inputs, is_one_recording, with_stdin
from torchonset.cli.messages import report, warnings_last
from torchonset.cli.part import Force, Keeping, Part
from torchonset.errors import UsageError
from torchonset.io.formats import DEFAULT_FORMAT, TABLE, check_format, format_of

if TYPE_CHECKING:
    from torchonset.corpus.inputs import Input
    from torchonset.corpus.job import CorpusJob
    from torchonset.corpus.outputs.folder import OutputFolder
    from torchonset.corpus.results import Result

_FORMATS = ", ".join([*TABLE, PARQUET])


def command(
    *,
    paths: options.AudioPaths = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A folder, a .parquet file or a URL; for one input, any file.",
        ),
    ] = None,
    corpus: Corpus,
    model: groups.Model,
    picking: groups.Picking,
    backtrack: options.Backtrack = False,
    notes: Annotated[
        bool,
        typer.Option(
            "--notes", help="Add each note's end, level and pitch; as CSV, unless -f says otherwise."
        ),
    ] = False,
    keeping: Keeping,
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
    from torchonset.inference.settings import Settings
    from torchonset.io.files.outputs import forced

    paths, each_channel = paths or [], part.channel == "each"
    finding = {"backtrack": backtrack, "notes": notes, **vars(picking), **vars(keeping)}
    settings = Settings(selection=part.selection(), **finding, **vars(running))
    shard = corpus.job()
    inputs, incomplete = given_inputs(paths, corpus)
    single = is_one_recording(paths, corpus, inputs)
    folder, file, is_table = destination = choose_destination(output, format, single)
    if not (folder or file or single or summary):
        raise UsageError("give one file, or several files and folders with --output FOLDER")
    if skip_existing and not (folder or file):
        raise UsageError("--skip-existing needs --output")
    format = _checked_format(format, units, destination, summary, notes, quiet)
    if each_channel and single and not (folder or file) and not TABLE[format].add_channel:
        raise UsageError(f"the {format} format holds one channel; for each, give --output")
    for target in (file, summary):
        refuse_inputs(target, inputs, *paths, corpus.list_file, model.checkpoint, model.table)

    from torchonset.corpus.engines import check_settings
    from torchonset.corpus.job import CorpusJob
    from torchonset.corpus.outputs.columns import OnsetColumns
    from torchonset.corpus.outputs.folder import OutputFolder
    from torchonset.corpus.outputs.journal import NAME
    from torchonset.corpus.outputs.recipe import recipe_of, result_options
    from torchonset.corpus.outputs.released import released_digest
    from torchonset.onsets import Onsets

    check_settings(settings)
    detector = model.load(groups.Hardware("cpu"))  # each worker moves it to its own device
    # A lone file gets a journal only on request, but one that is there already must be kept true.
    journalled = isinstance(file, Path) and not is_table and (skip_existing or file.with_name(NAME).exists())

    def on_result(result: "Result") -> None:
        tally.add(result)
        if isinstance(result.outcome, Onsets) and single and not (folder or is_table or journalled):
            deliver(result.outcome, result.item.channel, Path(file) if file else None, format, units)

    with ExitStack() as stack:
        stack.enter_context(forced(force))
        if skip_existing:
            # A resumed run's report begins with what it kept and did.
            stack.enter_context(warnings_last())
        inputs = stack.enter_context(with_stdin(inputs, corpus))
        resumable = bool(folder or journalled)
        tally = stack.enter_context(
            tallied(quiet=quiet or single, resumable=resumable, incomplete=incomplete)
        )
        if single and not folder:
            settings = for_one_recording(settings, inputs[0])
        job = CorpusJob(detector, settings, corpus.options(each_channel), on_result)
        shaping = result_options(settings, job.options) | {"paper": model.paper}
        if is_table:
            columns = OnsetColumns(notes, adaptive=detector.router() is not None)
            recipe = recipe_of(detector, shaping, model.checkpoint, model.table)
            write_table(
                job, inputs, destination, columns, recipe, corpus, tally, resume=skip_existing, force=force
            )
        elif resumable:
            shaping |= {"format": format, "units": units}
            recipe = recipe_of(detector, shaping, model.checkpoint, model.table)
            share = share_of(inputs, corpus, tally)
            outputs = OutputFolder(
                Path(file).parent if file else Path(folder or ""),
                inputs,
                format,
                units,
                (recipe.digest, released_digest(detector, shaping, model.table)),
                resume=skip_existing,
                each_channel=each_channel,
                name=Path(file).name if file else None,
                shard=shard if corpus.shard else None,
            )
            _write_files(
                job, outputs, share, summary, protect=not (skip_existing or file or force), quiet=quiet
            )
        else:
            job.run(share_of(inputs, corpus, tally), summary)


def _checked_format(
    format: str | None, units: str, destination: Destination, summary: Path | None, notes: bool, quiet: bool
) -> str:
    if destination.is_table:
        if summary or units != "seconds":
            raise UsageError(
                "a Parquet table is in seconds, and is its own summary; leave out --units and --summary"
            )
        return PARQUET
    file = destination.file
    format = format or (file and format_of(file)) or ("csv" if notes else DEFAULT_FORMAT)
    if format not in TABLE:
        raise UsageError(f"unknown format {format!r}; choose from {_FORMATS}")
    check_format(format, units)
    if notes and not TABLE[format].notes and not quiet:
        report(f"the {format} format holds only the onsets; for the notes, choose another, such as csv")
    if summary:
        check_summary_name(summary, [Path(file)] if file else [])
    return format


def _write_files(
    job: "CorpusJob",
    outputs: "OutputFolder",
    inputs: list["Input"],
    summary: Path | None,
    *,
    protect: bool,
    quiet: bool,
) -> None:
    from torchonset.corpus.groups import divide_inputs

    if summary:
        check_summary_name(summary, (path for item in inputs for path in outputs.paths(item)))
    if protect:
        outputs.protect_annotations(inputs)
    job.run_to_folder(outputs, list(map(outputs.task, divide_inputs(inputs))), summary)
    outputs.close()
    if quiet:
        return
    if outputs.foreign:
        report(
            f"keeping {len(outputs.foreign)} that no run here has recorded, such as {min(outputs.foreign)}"
        )
    if first := min(outputs.edited, default=None):
        report(f"keeping {len(outputs.edited)} that you edited, though out of date, such as {first}")
