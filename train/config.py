"""Training settings: their defaults, and reading them from YAML."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from torchonset.core.resources import shipped_config
from torchonset.errors import ConfigError
from torchonset.families.classifier import ClassifierSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.io.files.yaml_files import read_yaml, with_overrides

from .data.rooms import find_rooms
from .synthesis.kinds import KINDS

Report = Callable[[str], None]
Chance = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0, allow_inf_nan=False)]


def _known_kind(name: str) -> str:
    if name not in KINDS:
        raise ValueError(f"unknown kind; the kinds are {', '.join(KINDS)}")
    return name


Kind = Annotated[str, AfterValidator(_known_kind)]
# The default weights of the solo instruments of soundfonts, and of the sounds that need none.
_SOLO_KINDS = {"piano": 7, "plucked": 7, "bowed": 10, "wind": 9, "drums": 4, "choir": 1, "other": 5}
_MODELLED_KINDS = {"voice": 11, "tones": 12, "hits": 5, "background": 2}

# Paths belong to the machine, not to the model.
_PATHS: Any = {section: {"path"} for section in ("data", "rooms", "unknown", "unlabelled")}
_PATHS |= {"cache": True, "init": True, "teacher": {"checkpoint"}, "synthetic": {"soundfonts", "banks"}}


class Section(BaseModel):
    """A part of a config, which refuses unknown keys. docs/training.md describes every key."""

    model_config = ConfigDict(extra="forbid")


class Augmentation(Section):
    """Holds the chance of each change to a clip, and the largest pitch shift."""

    pitch: Chance = 0.9
    semitones: Annotated[float, Field(ge=0, le=12)] = 6.0
    tempo: Chance = 0.05
    mix: Chance = 0.15
    room: Chance = 0.15
    gain: Chance = 0.25
    noise: Chance = 0.25
    equaliser: Chance = 0.6
    band_limit: Chance = 0.12
    codec: Chance = 0.05
    rustle: Chance = 0.0
    backdrop: Chance = 0.0
    contrast: Chance = 0.0
    silence: Chance = 0.0
    recorded_room: Chance = 0.0
    hall: Chance = 0.0
    loud_noise: Chance = 0.0
    auto_gain: Chance = 0.0


class SetSettings(Section):
    """For one value of a manifest's `set` column: how often it is drawn, and how exact its labels are."""

    weight: PositiveFloat = 1.0
    spread: PositiveFloat = 0.01
    slack: Annotated[float, Field(ge=0, le=0.1)] = 0.0
    window: PositiveFloat = 0.025


class Data(Section):
    """Says which recordings to use, how to divide and read them, and how to augment them."""

    path: Path | None = None
    hours: Amount = 4.0
    train_folds: list[int] = [0, 1, 2, 3]
    validation_folds: list[int] = [4]
    validation_share: Annotated[float, Field(ge=0, lt=1)] = 0.2
    left_out: list[str] = []
    column: str | int | None = None
    units: str | float | None = None
    tier: str | int | None = None
    sets: dict[str, SetSettings] = {}
    augmentation: Augmentation = Augmentation()

    def settings_of(self, name: str) -> SetSettings:
        return self.sets.get(name) or self.sets.get("default") or SetSettings()


class Synthetic(Section):
    """Says which synthetic sounds to train on, and how much of them."""

    hours: Amount = 0.0
    share: Chance = 0.25
    live: Chance = 0.0
    soundfonts: Annotated[list[Path], Field(min_length=1)] = [
        Path("/usr/share/sounds/sf2/FluidR3_GM.sf2"),
        Path("/usr/share/sounds/sf3/MuseScore_General_Full.sf3"),
    ]
    banks: Path | None = None
    kinds: dict[Kind, Amount] = {**_SOLO_KINDS, "mixture": 27, **_MODELLED_KINDS}
    augmentation: Augmentation = Augmentation(semitones=2.5, room=0.65, gain=0.35, noise=0.65)


class Rooms(Section):
    """Impulse responses for `recorded_room`, without those whose names begin with an entry of `left_out`."""

    path: Path | None = None
    left_out: list[str] = []

    def files(self) -> list[Path]:
        return find_rooms(self.path, self.left_out) if self.path else []


class Optimiser(Section):
    """Says how long to train, on what batches, and at what rate."""

    steps: PositiveInt = 10000
    batch_size: PositiveInt = 12
    crop: Annotated[float, Field(ge=1, le=8)] = 3.0
    learning_rate: PositiveFloat = 0.008
    weight_decay: Amount = 0.05
    freeze_statistics: bool = False


class Trainer(Section):
    """Says where training runs, and how it is logged and validated."""

    accelerator: str = "auto"
    devices: int | list[int] | str = 1
    strategy: str = "auto"
    precision: Literal["32-true", "bf16-mixed", "16-mixed"] = "32-true"
    logger: Literal["csv", "tensorboard"] = "csv"
    validate_every: PositiveInt = 1000
    patience: PositiveInt = 10
    workers: Annotated[int, Field(ge=0)] | None = None
    cache_features: bool | None = None


class Config(Section):
    """The settings that the training of a head and of a classifier share."""

    version: Literal[1] = 1
    seed: Annotated[int, Field(ge=0)] = 0
    init: str | None = None
    cache: Path | None = None
    data: Data = Data()
    synthetic: Synthetic = Synthetic()
    rooms: Rooms = Rooms()
    optimiser: Optimiser = Optimiser()
    trainer: Trainer = Trainer()

    def portable(self, exclude_defaults: bool = False) -> dict[str, Any]:
        """Give the settings as JSON values, without any path."""
        return self.model_dump(mode="json", exclude=_PATHS, exclude_defaults=exclude_defaults)


class Teacher(Section):
    """A checkpoint whose output makes up `share` of the target; the labels make up the rest.

    Several checkpoints are given as a mapping to their weights, and their outputs are averaged.
    A teacher reads each clip as it was before `recorded_room`, `hall`, `loud_noise` and `auto_gain`.
    `synthetic_share` is its share on synthetic clips, where that is to differ.
    """

    checkpoint: str | Annotated[dict[str, PositiveFloat], Field(min_length=1)]
    share: Chance = 0.5
    synthetic_share: Chance | None = None

    def weights(self) -> dict[str, float]:
        """Return each checkpoint's share of the teachers' output."""
        given = {self.checkpoint: 1.0} if isinstance(self.checkpoint, str) else self.checkpoint
        return {name: weight / sum(given.values()) for name, weight in given.items()}


class Unlabelled(Section):
    """Recordings without annotations or classes, and their `share` of each batch."""

    path: Path
    hours: PositiveFloat = 1.0
    share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    augmentation: Augmentation = Augmentation()


class FusionConfig(Config):
    """The settings for training a head.

    Attributes:
        model: It may be left out when `init` names the checkpoint to start from.
        classes: Learn the classes that the labels have, in place of any that the model has.
        class_thresholds: Fixes the thresholds of these classes, whatever `threshold` is.
        fallback_threshold: The result's threshold if `threshold` is unset and nothing is validated on.
    """

    model: HeadSettings | None = None
    classes: bool = False
    threshold: Chance | None = None
    class_thresholds: dict[str, Chance] = {}
    fallback_threshold: Chance | None = None
    teacher: Teacher | None = None
    unlabelled: Unlabelled | None = None


class SingleSources(Augmentation):
    """Augmentation without mixing, as a mix of two recordings would be a clip of no class."""

    mix: Literal[0] = 0


class ClassifierData(Data):
    hours: PositiveFloat = 4.0
    augmentation: SingleSources = SingleSources()


class Unknown(Section):
    """Sounds of no class: the recordings in `path`, or else synthetic ones. They teach a classifier `unsure`.

    By default they have an hour of clips. Without a `path` they have half of `data.hours`, and the
    augmentation of `data`, so that the network cannot tell them from the recordings by that.
    """

    path: Path | None = None
    hours: PositiveFloat | None = None
    share: Annotated[float, Field(gt=0, lt=1)] = 0.1
    augmentation: Augmentation | None = None


class ClassifierConfig(Config):
    """The settings for training a classifier.

    Attributes:
        reshape: Move each crop's spectrum by up to so many semitones, and give it new resonances.
    """

    reshape: Annotated[float, Field(ge=0, le=12)] = 0.0
    temperature: PositiveFloat | None = None
    unknown: Unknown | None = Unknown(share=0.25)
    data: ClassifierData = ClassifierData()
    model: ClassifierSettings = ClassifierSettings()


AnyConfig = TypeVar("AnyConfig", bound=Config)


def _config_file(name: str | PathLike[str], folder: Path = Path()) -> Path:
    """Find the file of this name, or else the shipped config. A stored config may extend a retired one."""
    paths = folder / name, shipped_config(str(name)), shipped_config(f"retired/{name}")
    return next((path for path in paths if path.is_file()), paths[0])


def _overlaid(base: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Lay the `own` settings over those of `base`, key by key within each section."""
    sections = {key for key in own if isinstance(own[key], dict) and isinstance(base.get(key), dict)}
    return base | own | {key: base[key] | own[key] for key in sections}


def _extended(path: Path, extending: tuple[Path, ...] = ()) -> dict[str, Any]:
    """Read a file's settings, and lay them over those of the one that it `extends`."""
    if path.resolve() in extending:
        raise ConfigError(f"{path}: extends itself")
    own = read_yaml(path, version=1)
    if (base := own.pop("extends", None)) is None:
        return own
    return _overlaid(_extended(_config_file(str(base), path.parent), (*extending, path.resolve())), own)


def _validated(kind: type[AnyConfig], settings: dict[str, Any], path: Path) -> AnyConfig:
    try:
        return kind.model_validate(settings)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        unknown = first["type"] in ("extra_forbidden", "unexpected_keyword_argument")
        place = ".".join(map(str, first["loc"]))
        raise ConfigError(f"{path}: {place}: {'unknown key' if unknown else first['msg']}") from error


def _differences(one: Any, other: Any, key: str = "") -> Iterator[str]:
    """Yield `key=value` for each setting of `one` that is not that of the `other`."""
    if isinstance(one, dict) and isinstance(other, dict) and one.keys() == other.keys():
        for name in one:
            yield from _differences(one[name], other[name], f"{key}.{name}".lstrip("."))
    elif one != other:
        yield key if isinstance(one, dict | list) else f"{key}={one}"


def resumed_config(config: AnyConfig, stored: dict[str, Any], path: Path, report: Report) -> AnyConfig:
    """Give the settings with which to resume: those `stored` at `path`, whatever the defaults are now.

    The paths, the hardware and a fixed threshold or temperature change no step, so `config` still sets those.
    """
    kept = {key: stored[key] for key in stored.keys() - {"cache", "threshold", "temperature"}}
    kept["trainer"] = {"validate_every": stored["trainer"]["validate_every"]}
    settings = _overlaid(config.model_dump(mode="json"), kept)
    paths = config.model_dump(mode="json", include=_PATHS, exclude_none=True)
    settings = _overlaid(settings, {key: each for key, each in paths.items() if settings[key] is not None})
    resumed = _validated(type(config), settings, path)
    if changed := ", ".join(_differences(resumed.portable(), config.portable())):
        report(f"{path}: the run goes on with the settings that it began with: {changed}")
    return resumed


def load_config(kind: type[AnyConfig], path: str | PathLike[str], overrides: Sequence[str] = ()) -> AnyConfig:
    """Read a config, and check every key and value.

    Args:
        kind: `FusionConfig` or `ClassifierConfig`.
        path: A YAML file, or the name of a shipped one.
        overrides: Settings to replace, each as `section.key=value`.

    Example:
        >>> load_config(FusionConfig, "finetune", ["optimiser.steps=100"]).optimiser.steps
        100
    """
    path = _config_file(path)
    return _validated(kind, with_overrides(_extended(path), overrides), path)
