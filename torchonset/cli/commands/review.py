import logging
import threading
import webbrowser
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import groups
from torchonset.cli.inputs import given_inputs
from torchonset.cli.messages import report
from torchonset.cli.options import finite
from torchonset.cli.part import Part
from torchonset.errors import AudioError, UsageError, import_extra


def command(
    *,
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...", help="Audio or video files, or folders of them.", show_default=False
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For labels and models.  [default: beside the audio]"
        ),
    ] = None,
    model: groups.Model,
    picking: groups.Picking,
    channel: Annotated[
        str | None,
        typer.Option(metavar="N", help="One channel, counted from 1, or `each`.  [default: their mix]"),
    ] = None,
    slow: Annotated[
        float,
        typer.Option(callback=finite, metavar="N", help="Detect and play N times slower; times stay real."),
    ] = 1.0,
    reading: groups.Reading,
    config: Annotated[
        str, typer.Option(metavar="NAME", help="For fine-tuning: a YAML file, or a shipped config.")
    ] = "review",
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="On 127.0.0.1; 0 is any free one.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
    hardware: groups.Hardware,
) -> None:
    """Listen to onsets and correct them in the browser, and fine-tune on the corrections.

    Prints the page's address, and serves it until Ctrl-C. Each edit is saved at once.
    """
    for module in ("flask", "waitress", "pydantic"):
        import_extra(module, "review")
    if output and output.exists() and not output.is_dir():
        raise UsageError(f"{output}: the output must be a folder")
    inputs, _ = given_inputs(paths, None)
    if not any(item.path.exists() for item in inputs):
        raise AudioError(f"{inputs[0].path}: no such file or folder")

    from torchonset.corpus.inputs import absolute
    from torchonset.inference.settings import PickOptions
    from torchonset.parallel.stopping import stopping_cleanly
    from torchonset.review.files import review_files
    from torchonset.review.model import Model
    from torchonset.review.server import listen, make_server
    from torchonset.review.session import Session
    from torchonset.review.tuned import TunedModels
    from torchonset.train.config import FusionConfig, load_config

    PickOptions(**vars(picking))  # checks them
    selection, keywords = Part(channel=channel, slow=slow).selection(), reading.keywords()
    settings, detector = load_config(FusionConfig, config), model.load(hardware)
    threshold = detector.threshold if picking.threshold is None else picking.threshold
    start = Model(detector, threshold, picking.min_gap, model.checkpoint)
    first = next(path for path in (*paths, *(item.path for item in inputs)) if path.exists())
    folder = absolute(output or (first if first.is_dir() else first.parent))
    files = review_files(inputs, output, selection)
    if channel == "each":
        files = [each for file in files for each in file.channels()]
    arguments = [str(absolute(first)), "-o", "onsets/"]
    for flag, value in (
        ("--min-gap", picking.min_gap),
        ("--channel", channel),
        ("--slow", slow != 1 and slow),
    ):
        arguments += [flag, str(value)] * bool(value)
    logging.getLogger("waitress").setLevel(logging.ERROR)
    with (
        stopping_cleanly(),
        listen(port) as listening,
        closing(Session(files, TunedModels(folder, start), settings, keywords, arguments)) as session,
    ):
        server, address = make_server(session, listening)
        print(address, flush=True)
        if session.model is not start:
            report(f"Going on with {session.model.title}. The page can go back to {start.title}.")
        report("Each edit is saved at once. Ctrl-C ends the review.")
        if not no_browser:
            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.run()
