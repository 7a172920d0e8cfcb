import time
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.destination import check_summary_name, choose_destination, deliver
from torchonset.cli.inputs import given_inputs, with_stdin
from torchonset.cli.messages import report, warnings_last
from torchonset.cli.part import Force, Keeping, Part
from torchonset.cli.progress import Tally
from torchonset.errors import UsageError
from torchonset.io.formats import DEFAULT_FORMAT, TABLE, check_format, format_of

if TYPE_CHECKING:
    from torchonset.corpus.outputs import OutputFolder
    from torchonset.inference.results import FileResult

_FORMATS = ", ".join(TABLE)


def command(
    *,
    paths: options.AudioPaths = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="A folder for the outputs; for one input, a file will do."
        ),
    ] = None,
    list_file: Annotated[
        Path | None, typer.Option("--list", metavar="FILE", help="More inputs, one a line; - reads stdin.")
    ] = None,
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
    skip_existing: Annotated[
        bool,
        typer.Option("--skip-existing", help="Resume: keep outputs that are current, or that you edited."),
    ] = False,
    force: Force = False,
    summary: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A .csv or .parquet table with a row for each input.")
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Report nothing but errors.")] = False,
    running: groups.Engine,
) -> None:
    """Find the onsets in recordings.

    One file's onsets go to stdout. With -o out/, corpus/a/b.flac in the folder corpus/ gives out/a/b.onsets.
    A file that fails is reported, and the others are still written.
    """
    from torchonset.corpus.journal import NAME
    from torchonset.corpus.outputs import OutputFolder
    from torchonset.inference.settings import Settings
    from torchonset.io.files.outputs import forced, refuse_overwriting

    started = time.perf_counter()
    paths = paths or []
    if not paths and list_file is None:
        raise UsageError("give a file, a folder or --list FILE")
    single = len(paths) == 1 and list_file is None and not paths[0].is_dir()
    folder, file = choose_destination(output, single, summary)
    if skip_existing and not (folder or file):
        raise UsageError("--skip-existing needs --output")
    format = format or (file and format_of(file)) or ("csv" if notes else DEFAULT_FORMAT)
    check_format(format, units)
    if part.channel == "each" and single and not (folder or file) and not TABLE[format].add_channel:
        raise UsageError(f"the {format} format holds one channel; for each, give --output")
    if notes and not TABLE[format].notes and not quiet:
        report(f"the {format} format holds only the onsets; for the notes, choose another, such as csv")
    if summary:
        check_summary_name(summary, [file] if file else [])
    for target in filter(None, (file, summary)):
        refuse_overwriting(target, *paths, list_file, model.checkpoint, model.table)
    finding = {"backtrack": backtrack, "notes": notes, **vars(picking), **vars(keeping)}
    settings = Settings(selection=part.selection(), **finding, **vars(running))
    if single and not folder and settings.workers is None and settings.engine == "local":
        settings = replace(settings, workers=0)
    inputs, empty = given_inputs(paths, list_file)

    from torchonset.corpus.channels import each_channel
    from torchonset.corpus.engines import check_settings
    from torchonset.corpus.job import run_job
    from torchonset.corpus.recipe import recipe_of
    from torchonset.corpus.released import released_digest

    check_settings(settings)
    detector = model.load(groups.Hardware("cpu"))  # each worker moves it to its own device

    names = None
    # A lone file gets a journal only on request, but one that is there already must be kept true.
    if file and (skip_existing or file.with_name(NAME).exists()):
        folder, names = file.parent, [file.name]
    with ExitStack() as stack:
        stack.enter_context(forced(force))
        if skip_existing:
            # A resumed run's report begins with what it kept and did.
            stack.enter_context(warnings_last())
        inputs, aliases = stack.enter_context(with_stdin(inputs, list_file))
        sources = [item.path for item in inputs]
        tracks = each_channel(sources, settings.selection) if part.channel == "each" else sources
        outputs, kept = None, set[int]()
        if folder:
            shaping = finding | vars(part) | {"format": format, "units": units, "paper": model.paper}
            shaping["mixed_precision"] = settings.mixed_precision
            recipe = recipe_of(detector, shaping, model.checkpoint, model.table)
            digests = recipe.digest, released_digest(detector, shaping, model.table)
            outputs = OutputFolder(folder, inputs, tracks, format, units, digests, names)
            if summary:
                check_summary_name(summary, map(outputs.path, range(len(tracks))))
            if skip_existing:
                kept = _kept(outputs, len(tracks), quiet)
            elif not (file or force):
                outputs.protect_annotations()
        tally = stack.enter_context(closing(Tally(len(tracks), len(kept), quiet or single)))

        def on_result(result: "FileResult") -> None:
            tally.add(result)
            if result.onsets and single and not outputs:
                deliver(result.onsets, result.channel, file, format, units)

        try:
            run_job(
                detector,
                settings,
                tracks,
                folder=outputs,
                kept=kept,
                summary=summary,
                on_result=on_result,
                aliases=aliases,
            )
        except KeyboardInterrupt:
            tally.close()
            if outputs:
                report(
                    "stopped: the outputs so far are whole; add --skip-existing to the same command to resume"
                )
            raise
        tally.close()
        if outputs:
            outputs.close()
        if not (quiet or single):
            report(tally.closing_line(time.perf_counter() - started))
    if tally.failed or empty:
        raise typer.Exit(1)


def _kept(outputs: "OutputFolder", count: int, quiet: bool) -> set[int]:
    foreign = list(filter(outputs.is_foreign, range(count)))
    if foreign and not quiet:
        report(f"keeping {len(foreign)} that no run here has recorded, such as {outputs.path(foreign[0])}")
    current = set(filter(outputs.is_current, range(count)))
    edited = [
        position for position in range(count) if position not in current and outputs.is_edited(position)
    ]
    if edited and not quiet:
        report(
            f"keeping {len(edited)} that you edited, though out of date, such as {outputs.path(edited[0])}"
        )
    return {*foreign, *current, *edited}
