"""The columns of a Parquet table of onsets or of families, and an outcome as its row."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from torchonset.corpus.datasets import plain
from torchonset.corpus.reading import as_text, cause_of
from torchonset.corpus.tasks import Job
from torchonset.families.classifier import answer
from torchonset.inference.many import Outcome

# A column of the onsets that is not listed here has its own name in a table, and holds numbers.
_TABLE_NAMES = {"end": "ends", "level": "levels", "pitch": "pitches"}
_ITEM_TYPES = {"label": pa.string(), "precise": pa.bool_()}


@dataclass(frozen=True)
class Columns:
    """Makes a table of outcomes.

    Attributes:
        schema: The run's own columns. Those that are kept from the inputs follow them.
        every: With a finite number of seconds, each column of the classifier holds a list, by stretch.
    """

    schema: Any
    every: float
    confidence: float

    @classmethod
    def of(cls, job: Job, confidence: float) -> "Columns":
        settings, detector = job.settings, job.detector
        types = {"key": pa.string(), "source": pa.string()}
        types |= {"channel": pa.int64()} if settings.each_channel else {}
        types |= {"duration": pa.float64(), "sample_rate": pa.int64()}
        if detector:
            types |= {"times": pa.list_(pa.float64()), "strengths": pa.list_(pa.float32())}
            for name in settings.picking.columns(detector):
                types[_TABLE_NAMES.get(name, name)] = pa.list_(_ITEM_TYPES.get(name, pa.float64()))
            types |= {"family": pa.string(), "selected_method": pa.string()} if detector.router() else {}
            types |= {"curve": pa.list_(pa.float32())} if settings.curve else {}
        if job.classifier:
            by_class = pa.struct(dict.fromkeys(job.classifier.classes, pa.float32()))
            found = {"family": pa.string(), "probability": pa.float32(), "probabilities": by_class}
            by_stretch = {name: pa.list_(kind) for name, kind in ({"start": pa.float64()} | found).items()}
            types |= found if math.isinf(settings.every) else by_stretch
        return cls(pa.schema(types | {"error": pa.string()}), settings.every, confidence)

    def table(self, outcomes: Sequence[Outcome]) -> Any:
        table = pa.Table.from_pylist(list(map(self._row, outcomes)), self.schema)
        kept = [outcome.key.kept or {} for outcome in outcomes]
        for name in dict.fromkeys(name for values in kept for name in values):
            free_name = f"source_{name}" if name in self.schema.names else name
            table = table.append_column(free_name, _array([values.get(name) for values in kept]))
        return table

    def _row(self, outcome: Outcome) -> dict[str, Any]:
        item, onsets, families = outcome.key, outcome.onsets, outcome.classification
        row = {"channel": item.channel, "curve": outcome.curve, "error": cause_of(outcome)}
        if families:
            stretches = families.stretches
            cells: dict[str, list[Any]] = {
                "start": [outcome.selection.start + index * self.every for index in range(len(stretches))],
                "family": [answer(found, self.confidence) for found in stretches],
                "probability": [max(found.values()) for found in stretches],
                "probabilities": stretches,
            }
            row |= {name: each[0] if math.isinf(self.every) else each for name, each in cells.items()}
            row |= {"duration": families.duration, "sample_rate": families.sample_rate}
        if onsets:
            found = {_TABLE_NAMES.get(name, name): column for name, column in onsets.columns.items()}
            row = vars(onsets) | found | row | {"duration": onsets.duration}
        key = f"{item.key}#ch{item.channel}" if item.channel else item.key
        return row | {"key": as_text(key), "source": as_text(item.input.source)}


def common_schema(schemas: Sequence[Any]) -> Any:
    """Find a schema that holds the rows of all these. A column whose types have nothing in common is text."""
    types = {}
    for name in dict.fromkeys(name for schema in schemas for name in schema.names):
        types[name] = pa.string()
        with suppress(pa.ArrowException):
            seen = [pa.schema([schema.field(name)]) for schema in schemas if name in schema.names]
            types[name] = pa.unify_schemas(seen, promote_options="permissive").field(name).type
    return pa.schema(types)


def conformed(table: Any, schema: Any) -> Any:
    """Give a table the columns and types of a schema that `common_schema` found for it."""

    def column(name: str, kind: Any) -> Any:
        if name not in table.schema.names:
            return pa.nulls(len(table), kind)
        return table[name] if table[name].type == kind else _array(table[name].to_pylist(), kind)

    return pa.table([column(field.name, field.type) for field in schema], schema=schema)


def _array(values: list[Any], kind: Any = None) -> Any:
    """Make an array of values. If they share no type that Parquet can store, they become JSON text."""
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if "struct<>" not in str((array := pa.array(values, kind)).type):
            return array
    texts = (v if isinstance(v, str | None) else json.dumps(v, default=str) for v in map(plain, values))
    return pa.array([text and as_text(text) for text in texts], pa.string())
