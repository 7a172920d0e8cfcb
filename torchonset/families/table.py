"""The table from instrument family to detector and threshold, which users can edit."""

import math
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from torchonset.errors import ConfigError
from torchonset.io.files.outputs import write_output
from torchonset.io.files.yaml_files import read_yaml

FORMAT_VERSION = 1
_LONGEST_GAP = 2


@dataclass(frozen=True)
class Route:
    """Without a `threshold`, the method's own is used. Within `min_gap` seconds the strongest onset stays."""

    method: str
    threshold: float | None = None
    min_gap: float | None = None


@dataclass(frozen=True)
class FamilyTable:
    """`fallback` serves families that are not listed, and any whose probability is under `confidence`."""

    families: dict[str, Route]
    fallback: Route
    confidence: float = 0.5

    def methods(self) -> list[str]:
        return list(dict.fromkeys(route.method for route in [*self.families.values(), self.fallback]))


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and math.isfinite(value)


def _route(entry: Any, place: str) -> Route:
    if not isinstance(entry, dict) or not {"method"} <= entry.keys() <= {"method", "threshold", "min_gap"}:
        raise ConfigError(f"{place}: expected {{method: NAME}}, with a threshold and a min_gap if you like")
    threshold, gap = entry.get("threshold"), entry.get("min_gap")
    if threshold is not None and not (_is_number(threshold) and threshold > 0):
        raise ConfigError(f"{place}: the threshold must be a number above 0, like 0.25, not {threshold!r}")
    if gap is not None and not (_is_number(gap) and 0 <= gap <= _LONGEST_GAP):
        raise ConfigError(
            f"{place}: min_gap must be from 0 to {_LONGEST_GAP} seconds, like 0.08, not {gap!r}"
        )
    return Route(str(entry["method"]), threshold, gap)


def read_table(path: str | PathLike[str]) -> FamilyTable:
    settings = read_yaml(path, version=FORMAT_VERSION)
    for key in settings.keys() - {"version", "confidence", "fallback", "families"}:
        raise ConfigError(f"{path}: {key}: unknown key")
    families, confidence = settings.get("families"), settings.get("confidence", 0.5)
    if not isinstance(families, dict):
        raise ConfigError(f"{path}: families: expected a line for each family")
    if not (_is_number(confidence) and 0 <= confidence <= 1):
        raise ConfigError(f"{path}: confidence: must be a number from 0 to 1, not {confidence!r}")
    routes = {str(family): _route(entry, f"{path}: families.{family}") for family, entry in families.items()}
    return FamilyTable(routes, _route(settings.get("fallback"), f"{path}: fallback"), float(confidence))


def write_table(path: str | PathLike[str], table: FamilyTable, comment: str) -> None:
    settings = asdict(
        table, dict_factory=lambda items: {key: each for key, each in items if each is not None}
    )
    text = yaml.safe_dump(
        {"version": FORMAT_VERSION, **settings},
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
    )
    with write_output(Path(path), "model") as file:
        file.write(f"# {comment}\n{text}".encode())
