import json
import math
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.corpus_run import CorpusCommand
from torchonset.cli.destination import PARQUET, choose_destination
from torchonset.cli.inputs import Corpus
from torchonset.cli.part import Force, Part
from torchonset.errors import UsageError, printable


def command(
    *,
    paths: options.AudioPaths = None,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="PATH", help="A Parquet file, folder or URL.")
    ] = None,
    format: Annotated[
        str | None, typer.Option("--format", "-f", metavar="NAME", help="parquet, the format of --output.")
    ] = None,
    corpus: Corpus,
    every: Annotated[
        float | None,
        typer.Option(
            min=0.1,
            callback=options.finite,
            metavar="SECONDS",
            help="A line for each stretch this long, with its start as a fourth column.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="JSON lines, with every probability.")] = False,
    confidence: Annotated[
        float,
        typer.Option(
            min=0,
            max=1,
            callback=options.finite,
            metavar="P",
            help="Say unsure unless a family is likelier than this; 0 always names one.",
        ),
    ] = 0.5,
    part: Part,
    checkpoint: options.Checkpoint = None,
    skip_existing: options.SkipExisting = False,
    force: Force = False,
    quiet: options.Quiet = False,
    running: groups.Engine,
) -> None:
    """Name the instrument family of recordings.

    Prints a line for each: its path, the family and its probability, with tabs between.
    Sounds of no family, such as noise or speech, get unsure. With --channel each, the channel comes last.
    """
    is_printed = output in (None, "-")
    if format not in (None, PARQUET) or (as_json and not is_printed):
        raise UsageError("classify writes --output as parquet; for JSON, give --json and redirect stdout")
    destination = choose_destination(output, format if is_printed else PARQUET, False)
    folder, file, is_table = destination
    command = CorpusCommand(paths or [], corpus, part, running, every=every or math.inf)
    command.check(destination, skip_existing, None, checkpoint)

    from torchonset.corpus.recipe import recipe_of
    from torchonset.corpus.tasks import Job
    from torchonset.families.classifier import answer
    from torchonset.inference.classification import check_stretch
    from torchonset.inference.models import prepare_classifier

    check_stretch(command.settings.every, command.settings.selection)
    job = Job(None, prepare_classifier(checkpoint, "cpu"), command.settings)
    with command.run(job, skip_existing, force, quiet or not is_table, bool(folder)) as run:
        if is_table:
            from torchonset.corpus.table import write_table

            recipe = recipe_of(job, checkpoint, confidence=confidence)
            return write_table(run, folder or file or "", not folder, recipe, confidence)
        for outcome in run.outcomes():
            for index, found in enumerate(outcome.classification.stretches if outcome.classification else ()):
                start, item = every and outcome.selection.start + index * every, outcome.key
                line = _line(item.key, answer(found, confidence), found, start, item.channel, as_json)
                print(line, flush=True)


def _line(
    path: str, family: str, found: dict[str, float], start: float | None, channel: int | None, as_json: bool
) -> str:
    if as_json:
        entry = {"version": 1, "path": path, "family": family, "probabilities": found}
        places = {"start": start, "channel": channel}
        return json.dumps(entry | {key: value for key, value in places.items() if value is not None})
    places_text = ("" if start is None else f"\t{start:.3f}") + (f"\t{channel}" if channel else "")
    return f"{printable(path)}\t{printable(family)}\t{max(found.values()):.3f}{places_text}"
