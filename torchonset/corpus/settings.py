"""The options of a run over many recordings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torchonset.errors import UsageError, import_extra
from torchonset.inference.settings import PickOptions
from torchonset.io.selection import WHOLE, Selection

ENGINES = ("local", "ray")
_HIGHEST_CURVE_RATE = 1000


@dataclass(frozen=True)
class Settings:
    """What a run reads, what it computes, and on which hardware. `detect_many` describes most of them.

    Attributes:
        each_channel: Make a recording of every channel.
        every: For the classifier, the seconds in each stretch.
        keep: The names of the inputs' columns to carry over, or just "all".
        own_keys: Use the values of `key_column` as they are, without their file's name in front.
    """

    picking: PickOptions = field(default_factory=PickOptions)
    selection: Selection = WHOLE
    each_channel: bool = False
    every: float = math.inf
    curve: float | None = None
    archives: bool = False
    audio_column: str | None = None
    key_column: str | None = None
    keep: tuple[str, ...] = ()
    own_keys: bool = True
    device: str = "auto"
    workers: int | None = None
    threads: int = 1
    batch_size: int | None = None
    mixed_precision: bool = False
    compile: bool = False
    engine: str = "local"
    address: str | None = None

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise UsageError(f"unknown engine {self.engine!r}; choose from {', '.join(ENGINES)}")
        if self.address is not None and self.engine != "ray":
            raise UsageError("an address is that of a Ray cluster, and needs the ray engine")
        for name, least in (("workers", int(self.engine == "ray")), ("threads", 1), ("batch_size", 1)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and value >= least):
                raise UsageError(f"{name} must be a whole number, {least} or more, not {value!r}")
        if self.curve is not None and not 0 < self.curve <= _HIGHEST_CURVE_RATE:
            raise UsageError(f"curve is in frames a second, above 0 and up to 1000; not {self.curve!r}")
        if self.engine == "ray":
            if self.device not in ("auto", "cpu", "cuda"):
                raise UsageError(f"Ray assigns the devices, so choose auto, cpu or cuda, not {self.device}")
            import_extra("ray", "ray")

    @property
    def batching(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("batch_size", "mixed_precision", "compile")}

    def kept(self, columns: list[str]) -> list[str]:
        """Give the names to keep, of an input that has these columns."""
        return columns if self.keep == ("all",) else list(self.keep)


def column_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """Split "id,caption" into its names."""
    names = given.split(",") if isinstance(given, str) else given or ()
    return tuple(dict.fromkeys(filter(None, map(str.strip, names))))
