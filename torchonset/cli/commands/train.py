import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from torchonset.cli import groups, options
from torchonset.cli.groups import spread_groups
from torchonset.cli.messages import report
from torchonset.cli.part import Force
from torchonset.errors import UsageError, import_extra
from torchonset.io.files.outputs import forced

if TYPE_CHECKING:
    from torchonset.train.config import AnyConfig

Result = TypeVar("Result")

app = typer.Typer(help="Train, fine-tune or fit a model on your own recordings.", no_args_is_help=True)

Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
_DATA = typer.Option("--data", metavar="PATH", help="A folder of recordings, or a CSV manifest.")
_CONFIG = "A YAML file, or the name of a shipped config."
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a setting, such as optimiser.steps=500."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Go on from where a run with this output stopped.")]
_FOLDS = "Use this fold of a manifest; repeat it for more.  [default: all]"
Folds = Annotated[list[int] | None, typer.Option("--fold", metavar="N", help=_FOLDS)]
_OUTPUT = "The file to write, or the folder for the folds."
_CLASSES = "Learn the class of each label too, and its end if it has one."
_CROSS_VALIDATE = "Train K models, and score each on the files that it did not see."
_METHODS = "Methods or checkpoints to choose from, with commas between.  [default: all rule-based]"
_ROUGH = "Fit on N short excerpts: each clean, in noise, in a hall and with automatic gain."


@contextmanager
def _writing(output: Path, force: bool, suffixes: tuple[str, ...] = (".safetensors",)) -> Iterator[None]:
    """Check the extra and the output before any time is spent. With no `suffixes`, it is a folder."""
    import_extra("pydantic", "train")
    import_extra("lightning", "train")
    if suffixes and (output.suffix.lower() not in suffixes or output.is_dir()):
        raise UsageError(f"{output}: the output must be a {suffixes[0]} file")
    if not suffixes and (output.is_file() or output.suffix.lower() == ".safetensors"):
        raise UsageError(f"{output}: with --cross-validate, the output must be a folder")
    output.parent.mkdir(parents=True, exist_ok=True)
    with forced(force):
        yield


def _config(
    kind: "type[AnyConfig]", name: str, overrides: list[str] | None, data: Path | None, **reading: object
) -> "AnyConfig":
    from torchonset.train.config import load_config

    config = load_config(kind, name, overrides or ())
    given = {key: value for key, value in {"path": data, **reading}.items() if value is not None}
    config.data = config.data.model_copy(update=given)
    return config


def _resumably(train: Callable[..., Result], config: Any, output: Path, resume: bool) -> Result:
    try:
        return train(config, output, resume=resume, report=report)
    except KeyboardInterrupt:
        kept = "keeps its finished folds" if output.is_dir() else "is as it was"
        state = kept if output.exists() else "was not written"
        report(f"stopped: {output} {state}; add --resume to the same command to go on")
        raise


def _report_validation(output: Path) -> None:
    from torchonset.core.checkpoint import read_checkpoint

    scores = read_checkpoint(output).training["validation"]
    summary = ", ".join(f"{name} {value:.3f}" for name, value in scores.items() if isinstance(value, float))
    report(f"{output}: " + (f"validation {summary}" if scores else "too few recordings to validate on"))


def _advise(output: Path, *options: str | Path) -> None:
    """Print the command that uses `output`. With recordings added, it runs as it stands."""
    report(f"{output}: use it with `{shlex.join(['torchonset', 'detect', *map(str, options)])}`")


@app.command()
@spread_groups
def fusion(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PATH", help=_OUTPUT)],
    reading: groups.Reading,
    data: Annotated[Path | None, _DATA] = None,
    classes: Annotated[bool, typer.Option("--classes", help=_CLASSES)] = False,
    config: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"{_CONFIG}  [default: finetune, or classes with --classes]"),
    ] = None,
    overrides: Overrides = None,
    cross_validate: Annotated[int | None, typer.Option(min=2, metavar="K", help=_CROSS_VALIDATE)] = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Fine-tune or train a network that finds onsets, on recordings with annotation files."""
    with _writing(output, force, () if cross_validate else (".safetensors",)):
        from torchonset import train
        from torchonset.evaluation import render_table

        config = config or ("classes" if classes else "finetune")
        settings = _config(train.FusionConfig, config, overrides, data, **reading.keywords())
        settings.classes |= classes
        if not cross_validate:
            if _resumably(train.train_fusion, settings, output, resume):
                _report_validation(output)
                _advise(output, "--checkpoint", output)
        elif scores := _resumably(
            partial(train.cross_validate, folds=cross_validate), settings, output, resume
        ):
            print(render_table([scores], by="fold", intervals=True))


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
        from torchonset.train.growth import named_checkpoint
        from torchonset.train.merge import merge_checkpoints

        merge_checkpoints([named_checkpoint(name) for name in checkpoints], output)
        _advise(output, "--checkpoint", output)


@app.command()
def classifier(
    output: Output,
    data: Annotated[Path | None, _DATA] = None,
    config: Annotated[str, typer.Option(metavar="NAME", help=_CONFIG)] = "classifier-custom",
    overrides: Overrides = None,
    resume: Resume = False,
    force: Force = False,
) -> None:
    """Train a classifier, on one folder for each class or a manifest with a `family` column."""
    with _writing(output, force):
        from torchonset.train import ClassifierConfig, train_classifier

        if _resumably(train_classifier, _config(ClassifierConfig, config, overrides, data), output, resume):
            _report_validation(output)


@app.command()
@spread_groups
def adaptive(
    output: Output,
    reading: groups.Reading,
    data: Annotated[Path, _DATA],
    folds: Folds = None,
    checkpoint: Annotated[Path | None, typer.Option(metavar="FILE", help="Your own classifier.")] = None,
    methods: Annotated[str | None, typer.Option("--method", "-m", metavar="NAMES", help=_METHODS)] = None,
    rough: Annotated[int, typer.Option(min=0, metavar="N", help=_ROUGH)] = 0,
    window: options.Window = 0.05,
    force: Force = False,
) -> None:
    """Fit the table of `adaptive`: the best method, threshold and minimum gap for each family."""
    with _writing(output, force, (".yaml", ".yml")):
        from torchonset.train.adaptive import train_table
        from torchonset.train.data.recordings import read_recordings

        names = [name.strip() for name in methods.split(",")] if methods else []
        recordings = read_recordings(data, folds=folds, reading=reading.keywords(), report=report)
        train_table(recordings, output, checkpoint, names, rough, window, report)
        own_classifier: list[str | Path] = ["--checkpoint", checkpoint] if checkpoint else []
        _advise(output, "--method", "adaptive", "--table", output, *own_classifier)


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
        _advise(output, "--method", "ica", "--checkpoint", output)
