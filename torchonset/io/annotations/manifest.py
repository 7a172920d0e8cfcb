"""Read a manifest: a table with one row for each recording."""

import os
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.annotations.headers import SUMMARY_LABELS, Header, column_named, file_column, time_columns
from torchonset.io.annotations.layouts import ANNOTATION_SUFFIXES
from torchonset.io.annotations.rows import (
    MOST_LINES_ABOVE_DATA,
    Cells,
    Row,
    delimiter_of,
    split_cells,
    split_rows,
)
from torchonset.io.annotations.time_cells import value_of
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.files.text import decode_text

Exists = Callable[[str], bool]

_GROUPS = {"set", "fold", "family"}
# In order of preference. MAESTRO has `midi_filename`.
_ANNOTATION_WORDS = (
    "annotation",
    "annotations",
    "onsets",
    "label",
    "labels",
    "reference",
    "jams",
    "textgrid",
    "midi",
)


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
        rows = list(split_rows(decode_text(data)))
    except AnnotationError as error:
        raise ConfigError(f"{name}: {error}") from error
    header = _find_header(rows, column)
    if header is None:
        raise ConfigError(f"{name}: has no header with an {column or 'audio'!r} column")
    rows, width = [row for row in rows if row.line > header.line], len(header.names)
    # One quotation mark that is part of the text shows that a table quotes nothing, as Common Voice's do.
    is_verbatim = header.delimiter == "\t" and any(
        '"' in row.text and split_cells(row.text, "\t") == _verbatim(row.text) for row in rows
    )
    entries = []
    for row in rows:
        cells = _verbatim(row.text) if is_verbatim else split_cells(row.text, header.delimiter)
        cells += [""] * (width - len(cells))
        audio = cells[header.column] = _spelling(cells[header.column], exists)
        if row.is_comment and not (has_audio_suffix(audio) and exists and exists(audio)):
            continue
        if any(cells[width:]):
            raise ConfigError(f"{name}: row {row.line} has more cells than the header")
        if not audio:
            raise ConfigError(f"{name}: row {row.line} names no 'audio' file")
        if audio.lower() in SUMMARY_LABELS and not (exists and exists(audio)):
            raise ConfigError(f"{name}: row {row.line}, named {audio!r}, is not a recording; remove it")
        entries.append(cells[:width])
    if not entries:
        raise ConfigError(f"{name}: has a header, but lists no recordings")
    return Manifest(header.names, header.column, entries)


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
    names = [
        f"{name}_text" if name in ("audio", "annotation") else name for name in map(str.lower, table.names)
    ]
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
    """Whether `path` is a table with a column of recordings, and not a table of onset times."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not (
        path.is_file() and os.access(path, os.R_OK)
    ):
        return False
    with path.open("rb") as file:
        # A damaged manifest is still one, and `read_manifest` names the damage.
        rows = list(split_rows(decode_text(file.read(1 << 14), strict=False).replace("\0", "")))
    header = _find_header(rows)
    if header is None or (len(header.names) == 1 and path.suffix.lower() != ".csv"):
        return False
    names = [name.lower() for name in header.names]
    # A manifest may give each recording's length in `seconds`, and count or name its `onsets`.
    timed = {names[column] for column in time_columns(header.names)} - {"seconds"}
    if _GROUPS & set(names) and timed <= {"onsets"}:
        return True
    below = [row for row in rows if row.line > header.line and not row.is_comment]
    files = [Cells(0, split_cells(row.text, header.delimiter)).at(header.column) for row in below]
    once_each, is_audio = len(set(files)) == len(files), column_named(names, ["audio"]) is not None
    if timed:
        return once_each and (is_audio or bool(_GROUPS & set(names)))
    return is_audio or (once_each and all(map(has_audio_suffix, files[:1])))


def whole_number(cell: str) -> str:
    """Turn a spreadsheet's "4.0" or "4.00E+00" into "4". Anything else stays as it is."""
    is_number = re.fullmatch(
        r"\d{1,9}([.,]\d*)?(e\+?0?\d)?", unicodedata.normalize("NFKC", cell).strip(), re.I
    )
    return f"{value_of(cell):.0f}" if is_number and value_of(cell).is_integer() else cell.strip()


def _verbatim(row: str) -> list[str]:
    return [cell.strip() for cell in row.split("\t")]


def _annotation_column(table: Manifest, exists: Exists) -> int | None:
    """Find the column with the files of labels. One of the same name may hold remarks or classes instead."""
    suffixes = tuple(suffix.lower() for suffix in ANNOTATION_SUFFIXES)
    for word in _ANNOTATION_WORDS:
        column = column_named(table.names, [word], ("file", "filename", "name", "path"))
        cells = [] if column is None else [row[column] for row in table.rows if row[column]]
        if any(cell.lower().endswith(suffixes) for cell in cells) or (
            word == "annotation" and any(map(exists, cells[:100]))
        ):
            return column
    return None


def _find_header(rows: list[Row], name: str | None = None) -> Header | None:
    """Find the last row above the first recording that names a column of them. Those above it are titles."""
    header = None
    for row in [row for row in rows[: 10 * MOST_LINES_ABOVE_DATA] if not row.is_comment][
        :MOST_LINES_ABOVE_DATA
    ]:
        delimiter = delimiter_of(row.text) or ","
        cells = split_cells(row.text, delimiter)
        if header and any(map(has_audio_suffix, cells)):
            break
        named = (at for at, cell in enumerate(cells) if name and cell.casefold() == name.casefold())
        if (column := next(named, None) if name else file_column(cells)) is not None:
            header = Header(row.line, delimiter, cells, column)
    return header


def _spelling(written: str, exists: Exists | None) -> str:
    """Spell a path as it stands on this system, which may have other slashes or decomposed accents."""
    if "://" in written:
        return written
    forward = written.replace("\\", "/")
    spellings = dict.fromkeys(
        [written, forward, *(unicodedata.normalize(to, forward) for to in ("NFC", "NFD"))]
    )
    return next(filter(exists, spellings), forward) if exists and len(spellings) > 1 else forward
