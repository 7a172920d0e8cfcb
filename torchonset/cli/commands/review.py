"""The `review` command, which serves the page for correcting onsets."""

import logging
import shlex
import subprocess
import sys
import threading
import webbrowser
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.inputs import given_inputs
from torchonset.cli.messages import report
from torchonset.cli.part import Channel, Part, Slow
from torchonset.errors import AudioError, UsageError, import_extra


def command(
    *,
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Recordings or folders.", show_default=False)
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="For labels and models.  [default: beside the audio]"
        ),
    ] = None,
    model: groups.Model,
    threshold: options.Threshold = None,
    min_gap: options.MinGap = None,
    channel: Channel = None,
    slow: Slow = 1.0,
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
    from torchonset.review.document import Document
    from torchonset.review.files import review_files
    from torchonset.review.model import Model
    from torchonset.review.models import Models
    from torchonset.review.server import listen, make_server
    from torchonset.review.session import Session
    from torchonset.train.config import FusionConfig, load_config

    groups.Finding(threshold, min_gap).pick_options()  # refuses values that are out of range
    selection, keywords = Part(channel=channel, slow=slow).selection(), reading.keywords()
    settings = load_config(FusionConfig, config)
    start = Model(model.load(hardware), threshold, min_gap, model.checkpoint)
    first = next(path for path in (*paths, *(item.path for item in inputs)) if path.exists())
    folder = absolute(output or (first if first.is_dir() else first.parent))
    files = review_files(inputs, output, selection)
    if channel == "each":
        files = [each for file in files for each in file.channels()]
    given = {"--min-gap": min_gap, "--channel": channel, "--slow": None if slow == 1 else slow}
    flags = [f"{flag}={value}" for flag, value in given.items() if value is not None]
    # A model's output goes into the working folder, unless that would put it among the labels.
    results = folder.parent if output and Path.cwd().is_relative_to(folder.resolve()) else Path.cwd()

    def advice(tuned: Model) -> str:
        """Spell out the command that detects with a tuned model, into a folder that is named after it."""
        words = ["torchonset", "detect", *map(str, map(absolute, paths)), *flags, "-m", tuned.detector.name]
        words += ["--checkpoint", str(tuned.checkpoint), "-o", f"{results / Path(tuned.title).stem}-onsets/"]
        return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)

    models = Models(folder, start, [file.labels for file in files])
    documents = [Document(file, models, keywords) for file in files]
    logging.getLogger("waitress").setLevel(logging.ERROR)
    with listen(port) as listening, closing(Session(documents, models, settings, advice)) as session:
        server, address = make_server(session, listening)
        print(address, flush=True)
        if models.in_use is not start:
            report(f"Going on with {models.in_use.title}. The page can go back to {start.title}.")
        report("Each edit is saved at once. Ctrl-C ends the review.")
        if not no_browser:
            # Some browsers return only when they are closed.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        server.run()
