"""Read a manifest: a table with one row for each recording."""

import os
import unicodedata
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.annotations.headers import SUMMARY_LABELS, file_column, time_columns
from torchonset.io.annotations.layouts import ANNOTATION_SUFFIXES
from torchonset.io.annotations.rows import MOST_TITLES, Table, column_named, delimiter_of, split_rows
from torchonset.io.annotations.time_cells import value_of
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.files.text import decode_text

Exists = Callable[[str], bool]

_GROUPS = {"set", "fold", "family"}
# In order of preference. MAESTRO has `midi_filename`.
_ANNOTATION_WORDS = ("annotation", "annotations", "onsets", "label", "labels", "reference")
_FORMAT_WORDS = ("jams", "textgrid", "midi")


class Manifest(NamedTuple):
    """A table's column names as they are written, the index of its column of recordings, and its rows."""

    names: list[str]
    column: int
    rows: list[list[str]]


def split_manifest(
    data: bytes, name: str, column: str | None = None, exists: Exists | None = None
) -> Manifest:
    """Split a table of recordings into rows, each with a cell for every column. No row is lost in silence.

    Args:
        name: What messages call the table.
        column: The name of the column of recordings, if it is none of the usual ones.
        exists: Tells whether there is a file of a name. With it, a recording is found however its slashes
            and accents are spelled, and also if its name begins as a comment does.
    """
    try:
        table = _find_table(decode_text(data), column)
    except AnnotationError as error:
        raise ConfigError(f"{name}: {error}") from error
    if table is None:
        raise ConfigError(f"{name}: has no header with an {column or 'audio'!r} column")
    width, entries, exists = len(table.names), [], exists or (lambda _: False)
    for row in table.rows:
        audio = _spelling(row.at(table.column), exists)
        if row.is_comment and not (has_audio_suffix(audio) and exists(audio)):
            continue
        if any(row.cells[width:]):
            raise ConfigError(f"{name}: row {row.line} has more cells than the header")
        if not audio:
            raise ConfigError(f"{name}: row {row.line} names no 'audio' file")
        if audio.lower() in SUMMARY_LABELS and not exists(audio):
            raise ConfigError(f"{name}: row {row.line}, named {audio!r}, is not a recording; remove it")
        entries.append([audio if at == table.column else row.at(at) for at in range(width)])
    if not entries:
        raise ConfigError(f"{name}: has a header, but lists no recordings")
    return Manifest(table.names, table.column, entries)


def read_manifest(path: Path, column: str | None = None) -> list[dict[str, str]]:
    """Read a manifest of labelled recordings. Each row maps the lower-case column names to its cells.

    `audio` is a path from the manifest's folder, or a URL. So is `annotation`, if a column names files of
    labels; it is empty in a row that names none.

    Args:
        column: The name of the column of recordings, if it is none of the usual ones.
    """

    def exists(name: str) -> bool:
        return os.path.lexists(path.parent / name)

    table = split_manifest(path.read_bytes(), str(path), column, exists)
    # Other columns must not hide the two that are meant, and "annotation" may hold remarks.
    names = [name + "_text" * (name in ("audio", "annotation")) for name in map(str.lower, table.names)]
    names[table.column] = "audio"
    labels = _annotation_column(table, exists)
    entries = [dict(zip(names, row, strict=True)) for row in table.rows]
    for entry, row in zip(entries, table.rows, strict=True):
        if labels is not None:
            entry["annotation"] = _spelling(row[labels], exists)
        if "fold" in entry:
            entry["fold"] = whole_number(entry["fold"])
    return entries


def is_manifest(path: Path) -> bool:
    """Tell whether `path` is a table with a row for each recording, and not a table of onset times."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".tsv", ".txt") or not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        # A damaged manifest is still one, and `read_manifest` names the damage.
        table = _find_table(decode_text(file.read(1 << 14), strict=False).replace("\0", ""))
    if table is None or (len(table.names) == 1 and suffix != ".csv"):
        return False
    names = [name.lower() for name in table.names]
    # A manifest may give each recording's length in `seconds`, and count or name its `onsets`.
    timed = {names[column] for column in time_columns(table.names)} - {"seconds"}
    files = [row.at(table.column) for row in table.rows if not row.is_comment]
    once_each, is_audio = len(set(files)) == len(files), column_named(names, ["audio"]) is not None
    if _GROUPS & set(names):
        return once_each or timed <= {"onsets"}
    if is_audio:
        return once_each or not timed
    return once_each and not timed and all(map(has_audio_suffix, files[:1]))


def whole_number(cell: str) -> str:
    """Turn a spreadsheet's "4.0" or "4.00E+00" into "4". Anything else stays as it is."""
    is_number = cell.strip()[:1].isdecimal() and not set(cell) & set(":sS") and value_of(cell) < 1e9
    return f"{value_of(cell):.0f}" if is_number and value_of(cell).is_integer() else cell.strip()


def _annotation_column(table: Manifest, exists: Exists) -> int | None:
    """Find the column with the files of labels. One of the same name may hold remarks or classes instead."""
    suffixes = tuple(suffix.lower() for suffix in ANNOTATION_SUFFIXES)
    for word in (*_ANNOTATION_WORDS, *_FORMAT_WORDS):
        column = column_named(table.names, [word], ("file", "filename", "name", "path"))
        cells = [] if column is None else [row[column] for row in table.rows if row[column]]
        has_files = word == "annotation" and any(map(exists, cells[:100]))
        if has_files or any(cell.lower().endswith(suffixes) for cell in cells):
            return column
    return None


def _find_table(text: str, name: str | None = None) -> Table | None:
    """Split the rows under the header: the last row above the first recording to name a column of them."""
    rows, table = list(split_rows(text)), None
    for row in islice((row for row in rows if not row.is_comment), MOST_TITLES):
        delimiter = delimiter_of(row.text) or ","
        cells = row.split(delimiter).cells
        if table and any(map(has_audio_suffix, cells)):
            break
        named = (at for at, cell in enumerate(cells) if name and cell.casefold() == name.casefold())
        if (column := next(named, None) if name else file_column(cells)) is not None:
            table = Table(row.line, delimiter, cells, column, [])
    if table is None:
        return None
    rows = [row for row in rows if row.line > table.line]
    # One quotation mark that is part of the text shows that a table quotes nothing, as Common Voice's do.
    literal = (row.split("\t") == row.split("\t", quotes=False) for row in rows if '"' in row.text)
    quotes = table.delimiter != "\t" or not any(literal)
    return table._replace(rows=[row.split(table.delimiter, quotes=quotes) for row in rows])


def _spelling(written: str, exists: Exists) -> str:
    """Spell a path as it stands on this system, which may have other slashes or decomposed accents."""
    forward = written if "://" in written else written.replace("\\", "/")
    spellings = [written, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD"))]
    return next(filter(exists, spellings), forward) if len(set(spellings)) > 1 else forward
