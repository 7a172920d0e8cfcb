from pathlib import Path
from typing import Annotated

import typer

from torchonset.cli import options
from torchonset.cli.messages import report
from torchonset.cli.part import Force


def command(
    output: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A .pt (TorchScript), .pt2 (torch.export) or .onnx file.", show_default=False
        ),
    ],
    method: Annotated[
        str | None,
        typer.Option(
            "--method",
            "-m",
            metavar="NAME",
            help="One of `torchonset methods`, or `classifier`.  "
            "[default: learned, or learned-online with --stream]",
        ),
    ] = None,
    threshold: options.Threshold = None,
    checkpoint: options.Checkpoint = None,
    table: options.Table = None,
    sample_rate: Annotated[
        int | None,
        typer.Option(
            "--sample-rate",
            metavar="HZ",
            help="The rate of the audio that the file takes; it then resamples.  [default: 44100]",
        ),
    ] = None,
    times: Annotated[
        bool, typer.Option("--times", help="Add an output with each onset's time in seconds.")
    ] = False,
    lengths: Annotated[
        bool, typer.Option("--lengths", help="Add an input with each item's length, for padded batches.")
    ] = False,
    stream: Annotated[
        bool,
        typer.Option("--stream", help="For live audio: take a block and a state, give onsets and a state."),
    ] = False,
    force: Force = False,
) -> None:
    """Save a model that runs without torchonset, and its description as FILE.json."""
    from torchonset.export.model import export_model
    from torchonset.io.files.outputs import forced

    with forced(force):
        description = export_model(
            output,
            method=method,
            checkpoint=checkpoint,
            threshold=threshold,
            table=table,
            sample_rate=sample_rate,
            times=times,
            lengths=lengths,
            stream=stream,
        )
    name = checkpoint or description["method"]
    report(f"{output}: {name}, checked against the eager model and described in {output}.json")
