"""The columns of a Parquet table of onsets or of families, and a result as its row."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from torchonset.corpus.results import Result
from torchonset.errors import import_extra
from torchonset.families.classifier import answer
from torchonset.inference.classification import Classification
from torchonset.onsets import Onsets


class TableColumns(Protocol):
    """What a table holds of an outcome."""

    def types(self, arrow: Any) -> dict[str, Any]: ...

    def cells(self, outcome: Any) -> dict[str, Any]: ...


@dataclass(frozen=True)
class OnsetColumns:
    """Named as the attributes of `Onsets`."""

    notes: bool
    adaptive: bool

    def types(self, arrow: Any) -> dict[str, Any]:
        numbers = arrow.list_(arrow.float64())
        notes = dict.fromkeys(("ends", "levels", "pitches") * self.notes, numbers)
        chosen = dict.fromkeys(("family", "selected_method") * self.adaptive, arrow.string())
        return {"times": numbers, "strengths": arrow.list_(arrow.float32()), **notes, **chosen}

    def cells(self, outcome: Onsets) -> dict[str, Any]:
        return {
            name: each.tolist() if isinstance(each, np.ndarray) else each
            for name, each in vars(outcome).items()
        }


@dataclass(frozen=True)
class FamilyColumns:
    """With a finite `every`, each column holds a list, with an item for each stretch."""

    classes: tuple[str, ...]
    confidence: float
    every: float
    start: float

    def types(self, arrow: Any) -> dict[str, Any]:
        each_class = arrow.struct(dict.fromkeys(self.classes, arrow.float32()))
        types = {"family": arrow.string(), "probability": arrow.float32(), "probabilities": each_class}
        if math.isinf(self.every):
            return types
        return {name: arrow.list_(kind) for name, kind in ({"start": arrow.float64()} | types).items()}

    def cells(self, outcome: Classification) -> dict[str, Any]:
        stretches = outcome.stretches
        cells: dict[str, list[Any]] = {
            "family": [answer(found, self.confidence) for found in stretches],
            "probability": [max(found.values()) for found in stretches],
            "probabilities": stretches,
        }
        if math.isinf(self.every):
            return {name: values[0] for name, values in cells.items()}
        return cells | {"start": [self.start + index * self.every for index in range(len(stretches))]}


def schema_of(columns: TableColumns, each_channel: bool) -> Any:
    arrow = import_extra("pyarrow", "parquet")
    text, whole = arrow.string(), arrow.int64()
    types = {"key": text, "source": text, **({"channel": whole} if each_channel else {})}
    types |= {"duration": arrow.float64(), "sample_rate": whole, **columns.types(arrow), "error": text}
    return arrow.schema(types)


def row_of(result: Result, columns: TableColumns) -> dict[str, Any]:
    item, outcome = result
    key = item.key if item.channel is None else f"{item.key}#ch{item.channel}"
    row = {"key": as_text(key), "source": as_text(item.source), "channel": item.channel}
    if isinstance(outcome, Onsets | Classification):
        return (
            row | columns.cells(outcome) | {"duration": outcome.duration, "sample_rate": outcome.sample_rate}
        )
    return row | {"error": as_text(result.cause)}


def as_text(value: object) -> str:
    """Bytes of a file name that are not UTF-8 become escapes."""
    try:
        return str(value).encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeError:
        return str(value).encode(errors="backslashreplace").decode()
