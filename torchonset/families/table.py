"""The table from instrument family to detector and threshold, which users can edit."""

import math
import os
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from torchonset.errors import ConfigError
from torchonset.families.classifier import SURE_ABOVE
from torchonset.io.files.outputs import write_output
from torchonset.io.files.yaml_files import read_yaml

FORMAT_VERSION = 1
_KEYS = {"method", "threshold", "min_gap", "checkpoint"}
_LONGEST_GAP = 2


@dataclass(frozen=True)
class Route:
    """Says which method runs for a family, and how its onsets are picked.

    Attributes:
        threshold: By default the method's own.
        min_gap: Of onsets within so many seconds, the strongest stays.
        checkpoint: Weights in place of the method's shipped ones.
    """

    method: str
    threshold: float | None = None
    min_gap: float | None = None
    checkpoint: Path | None = None


@dataclass(frozen=True)
class FamilyTable:
    """Gives each family its route.

    `fallback` serves unlisted families, and recordings with no probability above `confidence`.
    """

    families: dict[str, Route]
    fallback: Route
    confidence: float = SURE_ABOVE

    def routes(self) -> list[Route]:
        return [*self.families.values(), self.fallback]

    def methods(self) -> list[str]:
        return list(dict.fromkeys(route.method for route in self.routes()))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _route(entry: Any, place: str, folder: Path) -> Route:
    if not isinstance(entry, dict) or entry.keys() - _KEYS or not entry.keys() & {"method", "checkpoint"}:
        raise ConfigError(
            f"{place}: expected {{method: NAME}} or {{checkpoint: FILE}},"
            " and optionally a threshold and a min_gap"
        )
    threshold, gap = entry.get("threshold"), entry.get("min_gap")
    if threshold is not None and not (_is_number(threshold) and threshold > 0):
        raise ConfigError(f"{place}: the threshold must be a number above 0, like 0.25, not {threshold!r}")
    if gap is not None and not (_is_number(gap) and 0 <= gap <= _LONGEST_GAP):
        raise ConfigError(
            f"{place}: min_gap must be from 0 to {_LONGEST_GAP} seconds, like 0.08, not {gap!r}"
        )
    checkpoint = folder / Path(str(entry["checkpoint"])).expanduser() if "checkpoint" in entry else None
    if checkpoint and not os.path.isfile(checkpoint):  # noqa: PTH113 (it raises for no name)
        raise ConfigError(f"{place}: no such checkpoint, {checkpoint}; paths start from the table's folder")
    return Route(str(entry.get("method", "learned")), threshold, gap, checkpoint)


def read_table(path: str | PathLike[str]) -> FamilyTable:
    settings = read_yaml(path, version=FORMAT_VERSION)
    for key in settings.keys() - {"version", "confidence", "fallback", "families"}:
        raise ConfigError(f"{path}: {key}: unknown key")
    families, confidence = settings.get("families"), settings.get("confidence", SURE_ABOVE)
    if not isinstance(families, dict):
        raise ConfigError(f"{path}: families: expected a line for each family")
    if not (_is_number(confidence) and 0 <= confidence <= 1):
        raise ConfigError(f"{path}: confidence: must be a number from 0 to 1, not {confidence!r}")
    folder = Path(path).parent
    routes = {
        str(name): _route(entry, f"{path}: families.{name}", folder) for name, entry in families.items()
    }
    fallback = _route(settings.get("fallback"), f"{path}: fallback", folder)
    return FamilyTable(routes, fallback, float(confidence))


def write_table(path: str | PathLike[str], table: FamilyTable, comment: str) -> None:
    def written(value: Any) -> Any:
        if isinstance(value, Path):
            return Path(os.path.relpath(value.resolve(), Path(path).parent.resolve())).as_posix()
        return value

    settings = asdict(
        table, dict_factory=lambda items: {key: written(each) for key, each in items if each is not None}
    )
    text = yaml.safe_dump(
        {"version": FORMAT_VERSION, **settings},
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
    )
    with write_output(Path(path), "model") as file:
        file.write(f"# {comment}\n{text}".encode())
