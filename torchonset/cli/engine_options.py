"""The options of the corpus engine that `detect` and `benchmark` share."""

from typing import Annotated

import typer

BatchSize = Annotated[
    int | None,
    typer.Option(
        "--batch-size", min=1, metavar="ROWS", help="Rows of about 20 s.  [default: 16, or 1 on the CPU]"
    ),
]
MixedPrecision = Annotated[bool, typer.Option("--mixed-precision", help="Run networks in bfloat16.")]
Compile = Annotated[bool, typer.Option("--compile", help="Use torch.compile, which pays on long runs only.")]
