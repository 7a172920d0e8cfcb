import json
import math
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.corpus_run import for_one_recording, share_of, tallied, write_table
from torchonset.cli.destination import PARQUET, choose_destination, refuse_inputs
from torchonset.cli.inputs import Corpus, given_inputs, is_one_recording, with_stdin
from torchonset.cli.part import Force, Part
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.corpus.results import Result


def command(
    *,
    paths: options.AudioPaths = None,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="PATH", help="Write a Parquet table: to a folder, a file or a URL."
        ),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option("--format", "-f", metavar="NAME", help="parquet, the only format of --output."),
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
    from torchonset.corpus.engines import check_settings
    from torchonset.corpus.job import CorpusJob
    from torchonset.corpus.outputs.columns import FamilyColumns
    from torchonset.corpus.outputs.recipe import recipe_of, result_options
    from torchonset.families.classifier import answer
    from torchonset.inference.classification import Classification, check_stretch
    from torchonset.inference.models import prepare_classifier
    from torchonset.inference.settings import Settings

    paths = paths or []
    settings = Settings(selection=part.selection(), every=every or math.inf, **vars(running))
    check_stretch(settings.every, settings.selection)
    corpus.job()
    if format not in (None, PARQUET) or (output not in (None, "-") and as_json):
        raise UsageError(
            "classify writes --output as parquet; for JSON lines, give --json and redirect stdout"
        )
    destination = choose_destination(output, format if output in (None, "-") else PARQUET, single=False)
    if skip_existing and not destination.is_table:
        raise UsageError("--skip-existing needs --output")
    inputs, incomplete = given_inputs(paths, corpus)
    refuse_inputs(destination.file, inputs, *paths, corpus.list_file, checkpoint)
    check_settings(settings)
    classifier = prepare_classifier(checkpoint, "cpu")  # each worker moves it to its own device

    def on_result(result: "Result") -> None:
        tally.add(result)
        item, outcome = result
        if isinstance(outcome, Classification) and not destination.is_table:
            for index, found in enumerate(outcome.stretches):
                start = every and part.start + index * every
                print(
                    _line(item.key, answer(found, confidence), found, start, item.channel, as_json),
                    flush=True,
                )

    quiet, resumable = quiet or not destination.is_table, bool(destination.folder)
    with (
        with_stdin(inputs, corpus) as readable,
        tallied(quiet=quiet, resumable=resumable, incomplete=incomplete) as tally,
    ):
        if is_one_recording(paths, corpus, inputs):
            settings = for_one_recording(settings, readable[0])
        job = CorpusJob(classifier, settings, corpus.options(part.channel == "each"), on_result)
        if destination.is_table:
            columns = FamilyColumns(tuple(classifier.classes), confidence, settings.every, part.start)
            recipe = recipe_of(
                classifier, result_options(settings, job.options) | {"confidence": confidence}, checkpoint
            )
            write_table(
                job, readable, destination, columns, recipe, corpus, tally, resume=skip_existing, force=force
            )
        else:
            job.run(share_of(readable, corpus, tally))


def _line(
    path: str, family: str, found: dict[str, float], start: float | None, channel: int | None, as_json: bool
) -> str:
    if as_json:
        entry = {"version": 1, "path": path, "family": family, "probabilities": found}
        places = {"start": start, "channel": channel}
        return json.dumps(entry | {key: value for key, value in places.items() if value is not None})
    places_text = ("" if start is None else f"\t{start:.3f}") + (f"\t{channel}" if channel else "")
    return f"{path}\t{family}\t{max(found.values()):.3f}{places_text}"
