"""Options that several commands share. The comment above each gives the default to declare it with."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from torchonset.detector import Detector


def finite(value: float | None) -> float | None:
    """A callback for float options, which would otherwise accept "nan"."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


AudioFile = Annotated[
    Path, typer.Argument(metavar="AUDIO", help="An audio or video file.", show_default=False)
]
# None
Method = Annotated[
    str | None,
    typer.Option("--method", "-m", metavar="NAME", help="One of `torchonset methods`.  [default: learned]"),
]
# None
Threshold = Annotated[
    float | None,
    typer.Option(
        "--threshold",
        "-t",
        callback=finite,
        help="Least strength of an onset; lower finds more.  [default: the method's own]",
    ),
]
# None
Checkpoint = Annotated[
    Path | None,
    typer.Option("--checkpoint", metavar="FILE", help="Weights to use in place of the shipped ones."),
]
# "auto"
Device = Annotated[
    str,
    typer.Option("--device", metavar="NAME", help="cpu, cuda, cuda:N or mps; auto tries CUDA, MPS, the CPU."),
]
# None
Threads = Annotated[
    int | None,
    typer.Option("--threads", min=1, metavar="N", help="CPU threads for torch.  [default: torch's]"),
]
# False
Backtrack = Annotated[
    bool, typer.Option("--backtrack", help="Move each onset back to the dip in strength before it.")
]
# None
MinGap = Annotated[
    float | None,
    typer.Option(
        "--min-gap", min=0, callback=finite, metavar="SECONDS", help="Least time between two onsets."
    ),
]


def load_detector(
    method: str | None, checkpoint: Path | None, device: str, threads: int | None
) -> "Detector":
    """The detector that the shared options ask for, on its device."""
    import torch

    from torchonset.api import prepare_detector
    from torchonset.methods import DEFAULT_METHOD

    if threads is not None:
        torch.set_num_threads(threads)
    return prepare_detector(DEFAULT_METHOD if method is None else method, checkpoint, device)
