"""One table for a run, with a row for each input."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.corpus.outputs.columns import as_text
from torchonset.corpus.results import Result
from torchonset.errors import UsageError, import_extra
from torchonset.io.files.outputs import write_output
from torchonset.io.formats.csv import escape_formula
from torchonset.onsets import Onsets

_ROW_GROUP = 2048
# A spreadsheet takes other beginnings for a formula, a number or a date.
_PLAIN_START = re.compile(r"[^\W\d]|[/\\]|\.\.?[/\\]")


class SummaryRow(NamedTuple):
    path: Path | str
    output: Path | None = None
    error: str | None = None
    onsets: int | None = None
    duration: float | None = None
    sample_rate: int | None = None
    family: str | None = None
    selected_method: str | None = None
    times: NDArray[np.float64] | None = None
    channel: int | None = None


def result_row(result: Result, output: Path | None) -> SummaryRow:
    item, found = result
    row = SummaryRow(Path(item.source) if item.path else item.key, output, result.cause, channel=item.channel)
    if not isinstance(found, Onsets):
        return row
    row = row._replace(duration=found.duration, sample_rate=found.sample_rate, onsets=len(found.times))
    # As precise as the output files, from which a resumed run reads them back.
    return row._replace(
        family=found.family, selected_method=found.selected_method, times=found.times.round(6)
    )


def check_summary(path: Path) -> None:
    if path.suffix.lower() not in _WRITERS or path.is_dir():
        raise UsageError(f"{path}: the summary must be a .csv or .parquet file")
    if path.suffix.lower() == ".parquet":
        import_extra("pyarrow", "parquet")


def write_summary(path: Path, rows: Iterable[SummaryRow], *, channels: bool = False) -> None:
    """Write `rows` as they come. The table takes its name after the last."""
    columns = [name for name in SummaryRow._fields if channels or name != "channel"]
    with write_output(path, "table") as file:
        _WRITERS[path.suffix.lower()](file, iter(rows), columns)


def _cell(value: object) -> object:
    if isinstance(value, Path):
        # "./" keeps a name from being interpreted, and it is still the same path.
        plain = _PLAIN_START.match(str(value)) and (value.suffix or value.is_absolute())
        return as_text(value if plain else f"./{value}")
    if isinstance(value, str):
        return as_text(escape_formula(value))
    return value


def _write_csv(file: BinaryIO, rows: Iterator[SummaryRow], columns: list[str]) -> None:
    # Excel needs the byte-order mark to read UTF-8. A cell cannot hold a long file's times.
    with io.TextIOWrapper(file, "utf-8-sig", newline="") as text:
        table = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
        names = [name for name in columns if name != "times"]
        table.writerow(names)
        table.writerows([_cell(getattr(row, name)) for name in names] for row in rows)


def _write_parquet(file: BinaryIO, rows: Iterator[SummaryRow], columns: list[str]) -> None:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    text, whole, real = arrow.string(), arrow.int64(), arrow.float64()
    types = (text, text, text, whole, real, whole, text, text, arrow.list_(real), whole)
    schema = arrow.schema(zip(columns, types, strict=False))

    def cells(row: SummaryRow) -> dict[str, Any]:
        return {
            key: as_text(cell) if isinstance(cell, Path | str) else cell
            for key, cell in row._asdict().items()
        }

    with parquet.ParquetWriter(file, schema) as table:
        while group := list(map(cells, islice(rows, _ROW_GROUP))):
            table.write_table(arrow.Table.from_pylist(group, schema))


_WRITERS = {".csv": _write_csv, ".parquet": _write_parquet}
