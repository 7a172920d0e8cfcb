"""Options that go together, declared once with their defaults.

A command takes a whole group as one parameter, and `spread_groups` turns its fields into flags. So a
field that is added here reaches every command that takes the group.
"""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import wraps
from typing import TYPE_CHECKING, Annotated, Any

import typer

from torchonset.cli import options
from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.detector import Detector
    from torchonset.inference.settings import PickOptions


@dataclass(frozen=True)
class Hardware:
    """For commands that run a model in their own process."""

    device: options.Device = "auto"
    threads: options.Threads = None


@dataclass(frozen=True)
class Batching:
    batch_size: options.BatchSize = None
    mixed_precision: options.MixedPrecision = False
    compile: options.Compile = False


@dataclass(frozen=True)
class Engine(Batching):
    """For commands that spread a corpus over processes. The fields are those of `Settings`."""

    device: options.Device = "auto"
    workers: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="Parallel workers; 0 starts none.  [default: one for each core]"
        ),
    ] = None
    threads: Annotated[int, typer.Option(min=1, metavar="N", help="Torch threads in each worker.")] = 1
    engine: Annotated[str, typer.Option(metavar="NAME", help="local or ray.")] = "local"
    address: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="The Ray cluster to join, or auto.  [default: start one]"),
    ] = None


@dataclass(frozen=True)
class Picking:
    threshold: options.Threshold = None
    min_gap: options.MinGap = None


@dataclass(frozen=True)
class Finding:
    """How onsets are picked. The fields are those of `PickOptions`."""

    threshold: options.Threshold = None
    min_gap: options.MinGap = None
    min_level: Annotated[
        float | None,
        typer.Option(
            callback=options.finite, metavar="DB", help="Drop notes that peak below this, such as -40 dBFS."
        ),
    ] = None
    count: Annotated[int | None, typer.Option(min=1, metavar="N", help="Keep the N strongest onsets.")] = None
    only: Annotated[
        str | None,
        typer.Option(metavar="CLASSES", help="For a model with classes: keep these, such as kick,snare."),
    ] = None
    backtrack: options.Backtrack = False
    precise: Annotated[
        bool, typer.Option("--precise", help="Place sharp attacks at their first sample; soft ones stay.")
    ] = False

    def pick_options(self, notes: bool = False) -> "PickOptions":
        from torchonset.inference.settings import PickOptions

        return PickOptions(notes=notes, **vars(self))


@dataclass(frozen=True)
class Reading:
    """How to read a person's annotations, where the files do not tell."""

    time_column: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The labels' column of times: a name, or a number from 1."),
    ] = None
    time_units: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="Their units: seconds, milliseconds, samples, or how many a second."
        ),
    ] = None
    tier: Annotated[str | None, typer.Option(metavar="NAME", help="The tier of a TextGrid.")] = None

    def keywords(self) -> dict[str, Any]:
        """Checked, for `read_labels`."""
        from torchonset.io.annotations.reading import check_reading

        check_reading(self.time_column, self.time_units)
        return {"column": self.time_column, "units": self.time_units, "tier": self.tier}


@dataclass(frozen=True)
class Model:
    method: options.Method = None
    checkpoint: options.Checkpoint = None
    paper: options.Paper = False
    table: options.Table = None

    def method_options(self) -> dict[str, Any]:
        """Keywords for `create_detector`: only those that were given, as not every method takes them."""
        return {key: value for key, value in (("paper", self.paper), ("table", self.table)) if value}

    def load(self, hardware: Hardware) -> "Detector":
        import torch

        from torchonset.inference.models import prepare_detector

        if hardware.threads is not None:
            torch.set_num_threads(hardware.threads)
        return prepare_detector(self.method, self.checkpoint, hardware.device, **self.method_options())


@dataclass(frozen=True)
class Models(Model):
    method: options.Methods = None

    def load_all(self, hardware: Hardware) -> list["Detector"]:
        """The detectors for "a,b", "a,own.safetensors" or "all". An option goes to those that take it."""
        from torchonset.evaluation.experiments import method_and_checkpoint
        from torchonset.methods import DEFAULT_METHOD, METHODS, method_options

        names = DEFAULT_METHOD if self.method is None else self.method
        listed = dict.fromkeys(filter(None, map(str.strip, names.split(","))))
        chosen = list(METHODS if names == "all" else listed)
        if not chosen:
            raise UsageError("--method names no method")
        models = {name: Model(*method_and_checkpoint(name)) for name in chosen}
        for option, value in asdict(self).items():
            if option == "method" or not value:
                continue
            free = [name for name in chosen if not getattr(models[name], option)]
            takers = [name for name in free if option in method_options(str(models[name].method))] or free
            if option == "checkpoint" and len(takers) != 1:
                could = f"could be for any of {', '.join(takers)}" if takers else "--method names none"
                raise UsageError(f"--checkpoint fits one method, but {could}")
            models |= {name: replace(models[name], **{option: value}) for name in takers}
        detectors = {name: model.load(hardware) for name, model in models.items()}
        for name, detector in detectors.items():
            if name != models[name].method:
                detector.name = name
        return list(detectors.values())


def spread_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` as typer wants it: with the fields of each group in the place of that parameter."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(command)
    def spread(**values: Any) -> None:
        made = {
            name: group(**{field: values.pop(field) for field in inspect.signature(group).parameters})
            for name, group in groups.items()
        }
        command(**values, **made)

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    spread.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    spread.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return spread
