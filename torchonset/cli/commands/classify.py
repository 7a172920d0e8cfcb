import json
import math
from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import options
from torchonset.cli.messages import report_error
from torchonset.cli.part import Part, audio_path
from torchonset.errors import AudioError


def command(
    *,
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...",
            help="Audio or video files, or folders of them; - reads stdin.",
            show_default=False,
        ),
    ],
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
    device: options.Device = "auto",
) -> None:
    """Name the instrument family of recordings.

    Prints a line for each: its path, the family and its probability, with tabs between.
    Sounds of no family, such as noise or speech, get unsure. With --channel each, the channel comes last.
    """
    from torchonset.families.classifier import answer
    from torchonset.inference.classification import probabilities
    from torchonset.inference.models import prepare_classifier
    from torchonset.io.files.paths import find_audio

    part.selection()
    classifier, failed = prepare_classifier(checkpoint, device), False
    for given in paths:
        files = find_audio(given) if given.is_dir() else [given]
        if not files:
            report_error(f"{given}: holds no audio files")
            failed = True
        for path in files:
            try:
                with audio_path(path) as (source, _):
                    for selection, tag in part.selections(source):
                        stretches = probabilities(classifier, source, None, every or math.inf, selection)
                        for index, found in enumerate(stretches):
                            start = every and selection.start + index * every
                            family, channel = answer(found, confidence), selection.channel if tag else None
                            print(_line(path, family, found, start, channel, as_json), flush=True)
            except AudioError as error:
                report_error(error)
                failed = True
    if failed:
        raise typer.Exit(1)


def _line(
    path: Path, family: str, found: dict[str, float], start: float | None, channel: int | None, as_json: bool
) -> str:
    if as_json:
        entry = {"version": 1, "path": str(path), "family": family, "probabilities": found}
        places = {"start": start, "channel": channel}
        return json.dumps(entry | {key: value for key, value in places.items() if value is not None})
    places_text = ("" if start is None else f"\t{start:.3f}") + (f"\t{channel}" if channel else "")
    return f"{path}\t{family}\t{max(found.values()):.3f}{places_text}"
