"""The flags that several commands share. Those that go together get their defaults in `groups`."""

import math
from pathlib import Path
from typing import Annotated

import typer


def finite(value: float | None) -> float | None:
    """A callback for float options, which would otherwise accept "nan"."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


def _window(seconds: float) -> float:
    if not 0 < seconds <= 1:
        raise typer.BadParameter("must be over 0 and at most 1; it is in seconds, so 50 ms is 0.05")
    return seconds


AudioPaths = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="PATH...",
        help="Recordings, folders, archives or manifests, as paths, URLs or patterns; - reads stdin.",
        show_default=False,
    ),
]
SkipExisting = Annotated[
    bool, typer.Option("--skip-existing", help="Resume: keep outputs that are current, or that you edited.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Report nothing but errors.")]
AudioFile = Annotated[
    Path, typer.Argument(metavar="AUDIO", help="An audio or video file; - reads stdin.", show_default=False)
]
Method = Annotated[
    str | None,
    typer.Option(
        "--method",
        "-m",
        metavar="NAME",
        help="One of `torchonset methods`, or a fusion such as superflux:2+pitch-yin.  [default: learned]",
    ),
]
Methods = Annotated[
    str | None,
    typer.Option(
        "--method", "-m", metavar="NAMES", help="Methods or checkpoints, with commas between, or `all`."
    ),
]
Threshold = Annotated[
    float | None,
    typer.Option(
        "--threshold",
        "-t",
        callback=finite,
        help="Least strength of an onset; lower finds more.  [default: the method's own]",
    ),
]
Checkpoint = Annotated[
    Path | None,
    typer.Option("--checkpoint", metavar="FILE", help="Weights to use in place of the shipped ones."),
]
Paper = Annotated[bool, typer.Option("--paper", help="Use the method's published settings.")]
Table = Annotated[
    Path | None,
    typer.Option("--table", metavar="FILE", help="For adaptive: the method to use for each family."),
]
Device = Annotated[
    str,
    typer.Option("--device", metavar="NAME", help="cpu, cuda, cuda:N or mps; auto tries CUDA, MPS, the CPU."),
]
Threads = Annotated[
    int | None,
    typer.Option("--threads", min=1, metavar="N", help="CPU threads for torch.  [default: torch's]"),
]
Backtrack = Annotated[
    bool, typer.Option("--backtrack", help="Move each onset back to the dip in strength before it.")
]
MinGap = Annotated[
    float | None,
    typer.Option(
        "--min-gap", min=0, callback=finite, metavar="SECONDS", help="Least time between two onsets."
    ),
]
OnsetsFile = Annotated[
    Path | None,
    typer.Option("--onsets", metavar="FILE", help="Take the onsets from this file; detect nothing."),
]
Window = Annotated[
    float,
    typer.Option(
        "--window", callback=_window, metavar="SECONDS", help="Tolerance either side of a reference."
    ),
]
BatchSize = Annotated[
    int | None,
    typer.Option(
        "--batch-size", min=1, metavar="ROWS", help="Rows of about 20 s.  [default: 16, or 1 on the CPU]"
    ),
]
MixedPrecision = Annotated[bool, typer.Option("--mixed-precision", help="Run networks in bfloat16.")]
Compile = Annotated[bool, typer.Option("--compile", help="Use torch.compile, which pays on long runs only.")]
