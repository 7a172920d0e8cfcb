"""One table for a run that writes a file for each recording, with a row for each."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from torchonset.corpus.inputs import divide
from torchonset.corpus.reading import as_text, cause_of
from torchonset.corpus.tasks import Skipped
from torchonset.errors import import_extra
from torchonset.inference.many import Outcome
from torchonset.io.files.outputs import write_output
from torchonset.io.formats.csv import escape_formula

# The attributes of `Onsets` that are cells of the summary.
FIGURES = ("duration", "sample_rate", "family", "selected_method")

_COLUMNS = ("path", "output", "error", "onsets", *FIGURES, "times", "channel")
_ROW_GROUP = 2048
# A spreadsheet takes other beginnings for a formula, a number or a date.
_PLAIN_START = re.compile(r"[^\W\d]|[/\\]|\.\.?[/\\]")


def summary_row(outcome: Outcome, output: Path | None = None) -> dict[str, Any]:
    item, source, onsets = outcome.key, outcome.key.input, outcome.onsets
    is_file = source.is_local and not (item.member or source.tag)
    row = {"path": source.path if is_file else item.key, "channel": item.channel}
    if not isinstance(outcome.error, Skipped | None):
        return row | {"error": cause_of(outcome)}
    if onsets:
        # The times are as precise as the output files, from which a resumed run reads them back.
        row |= {"onsets": len(onsets.times), "times": onsets.times.round(6)}
        row |= {name: getattr(onsets, name) for name in FIGURES}
    return row | {"output": output}


def write_summary(path: Path, rows: Iterable[dict[str, Any]], each_channel: bool) -> None:
    """Write rows as they come, as CSV or Parquet. The table takes its name after the last."""
    columns = _COLUMNS if each_channel else _COLUMNS[:-1]
    with write_output(path, "table") as file:
        if path.suffix.lower() == ".csv":
            # Excel needs the byte-order mark to read UTF-8. A cell cannot hold a long file's times.
            names = [name for name in columns if name != "times"]
            with io.TextIOWrapper(file, "utf-8-sig", newline="") as text:
                cells = ([_csv_cell(row.get(name)) for name in names] for row in rows)
                csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(chain([names], cells))
            return
        arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
        string, whole, real = arrow.string(), arrow.int64(), arrow.float64()
        types = (string, string, string, whole, real, whole, string, string, arrow.list_(real), whole)
        texts = (row | {key: as_text(row[key]) for key in ("path", "output") if row.get(key)} for row in rows)
        with parquet.ParquetWriter(file, schema := arrow.schema(zip(columns, types, strict=False))) as writer:
            for group in divide(texts, len, (_ROW_GROUP, 1 << 30)):
                writer.write_table(arrow.Table.from_pylist(group, schema))


def _csv_cell(value: object) -> object:
    if isinstance(value, Path):
        # "./" keeps a name from being interpreted, and it is still the same path.
        plain = _PLAIN_START.match(str(value)) and (value.suffix or value.is_absolute())
        return as_text(value if plain else f"./{value}")
    return as_text(escape_formula(value)) if isinstance(value, str) else value
