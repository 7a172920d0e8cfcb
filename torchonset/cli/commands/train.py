from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.groups import spread_groups
from torchonset.cli.messages import report
from torchonset.cli.part import Force
from torchonset.errors import UsageError, import_extra
from torchonset.io.files.outputs import forced

if TYPE_CHECKING:
    from torchonset.train.config import AnyConfig

app = typer.Typer(help="Train, fine-tune or fit a model on your own recordings.", no_args_is_help=True)

Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
_DATA = typer.Option("--data", metavar="PATH", help="A folder of recordings, or a CSV manifest.")
Config = Annotated[
    str, typer.Option("--config", metavar="NAME", help="A YAML file, or the name of a shipped config.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a setting, such as optimiser.steps=500."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where a run with this output stopped.")]
Folds = Annotated[
    list[int] | None,
    typer.Option(
        "--fold", metavar="N", help="Use this fold of a manifest; repeat it for more.  [default: all]"
    ),
]


@contextmanager
def _writing(output: Path, force: bool, suffixes: tuple[str, ...] = (".safetensors",)) -> Iterator[None]:
    """Check the extra and the output before any time is spent."""
    import_extra("pydantic", "train")
    import_extra("lightning", "train")
    if output.suffix.lower() not in suffixes or output.is_dir():
        raise UsageError(f"{output}: the output must be a {suffixes[0]} file")
    output.parent.mkdir(parents=True, exist_ok=True)
    with forced(force):
        yield


def _run(
    train: Callable[..., bool],
    kind: "type[AnyConfig]",
    name: str,
    overrides: list[str] | None,
    data: Path | None,
    output: Path,
    resume: bool,
    **reading: object,
) -> None:
    from torchonset.core.checkpoint import read_checkpoint
    from torchonset.train.config import load_config

    config = load_config(kind, name, overrides or ())
    given = {key: value for key, value in {"path": data, **reading}.items() if value is not None}
    config.data = config.data.model_copy(update=given)
    try:
        wrote = train(config, output, resume=resume, report=report)
    except KeyboardInterrupt:
        kept = "is as it was" if output.exists() else "was not written"
        report(f"stopped: {output} {kept}; add --resume to the same command to go on")
        raise
    if wrote:
        scores = read_checkpoint(output).training["validation"]
        summary = ", ".join(f"{name} {value:.3f}" for name, value in scores.items())
        report(f"{output}: " + (f"validation {summary}" if scores else "too few recordings to validate on"))


@app.command()
@spread_groups
def fusion(
    output: Output,
    reading: groups.Reading,
    data: Annotated[Path | None, _DATA] = None,
    config: Config = "finetune",
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Fine-tune or train the onset network, on audio with annotation files beside it."""
    with _writing(output, force):
        from torchonset.train.config import FusionConfig
        from torchonset.train.fusion import train_fusion

        _run(train_fusion, FusionConfig, config, overrides, data, output, resume, **reading.keywords())


@app.command()
def merge(
    checkpoints: Annotated[
        list[str], typer.Argument(metavar="CHECKPOINT...", help="Files, or the names of shipped models.")
    ],
    output: Output,
    force: Force = False,
) -> None:
    """Join onset networks into one that averages them: slower, and usually more accurate."""
    with _writing(output, force):
        from torchonset.train.loop import named_checkpoint
        from torchonset.train.merge import merge_checkpoints

        merge_checkpoints([named_checkpoint(name) for name in checkpoints], output)
        report(f"{output}: use it with `torchonset detect --checkpoint {output}`")


@app.command()
def classifier(
    output: Output,
    data: Annotated[Path | None, _DATA] = None,
    config: Config = "classifier-custom",
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Train a classifier, on one folder for each class or a manifest with a `family` column."""
    with _writing(output, force):
        from torchonset.train.classifier import train_classifier
        from torchonset.train.config import ClassifierConfig

        _run(train_classifier, ClassifierConfig, config, overrides, data, output, resume)


@app.command()
@spread_groups
def adaptive(
    output: Output,
    reading: groups.Reading,
    data: Annotated[Path, _DATA],
    folds: Folds = None,
    checkpoint: Annotated[
        Path | None, typer.Option("--checkpoint", metavar="FILE", help="Your own classifier.")
    ] = None,
    methods: Annotated[
        str | None,
        typer.Option(
            "--method",
            "-m",
            metavar="NAMES",
            help="With commas between; learned ones too.  [default: all rule-based]",
        ),
    ] = None,
    window: options.Window = 0.05,
    force: Force = False,
) -> None:
    """Fit the table of `adaptive`: the best method, threshold and minimum gap for each family."""
    with _writing(output, force, (".yaml", ".yml")):
        from torchonset.train.adaptive import train_table
        from torchonset.train.data.recordings import read_recordings

        names = [name.strip() for name in methods.split(",")] if methods else None
        train_table(
            read_recordings(data, folds=folds, reading=reading.keywords(), report=report),
            output,
            checkpoint=checkpoint,
            methods=names,
            window=window,
        )
        report(f"{output}: use it with `torchonset detect --method adaptive --table {output}`")


@app.command()
def ica(
    output: Output,
    data: Annotated[Path, _DATA],
    folds: Folds = None,
    steps: Annotated[int, typer.Option("--steps", min=1, metavar="N", help="For each basis.")] = 1000,
    force: Force = False,
) -> None:
    """Fit the bases of `ica`. The audio needs no annotations."""
    with _writing(output, force):
        from torchonset.train.data.recordings import read_recordings
        from torchonset.train.ica import train_ica

        train_ica(read_recordings(data, need_onsets=False, folds=folds), output, steps=steps)
        report(f"{output}: use it with `torchonset detect --method ica --checkpoint {output}`")
