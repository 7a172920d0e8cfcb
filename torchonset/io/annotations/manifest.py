"""A manifest: a table with one row for each annotated recording."""

import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.annotations.headers import file_column, time_columns
from torchonset.io.annotations.layouts import ANNOTATION_SUFFIXES
from torchonset.io.annotations.rows import (
    MOST_LINES_ABOVE_DATA,
    Line,
    delimiter_of,
    split_cells,
    split_rows,
    words_of,
)
from torchonset.io.annotations.time_cells import SUMMARY_LABELS, to_float
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.files.text import decode_text

_GROUPS = {"set", "fold", "family"}
# In order of preference. MAESTRO has `midi_filename`.
_ANNOTATION_WORDS = (
    {"annotation", "annotations"},
    {"onsets", "label", "labels", "reference"},
    {"jams", "textgrid", "midi"},
)


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    column: int


def is_manifest(path: Path) -> bool:
    """Whether `path` is a table with a column of recordings, and not a table of onset times."""
    if path.suffix.lower() not in (".csv", ".tsv", ".txt") or not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            start = file.read(1 << 14)
    except OSError:
        return False  # Whoever reads it as an annotation reports the cause.
    # A damaged manifest is still one, and `read_manifest` names the damage.
    rows, _ = split_rows(decode_text(start, strict=False).replace("\0", ""))
    header = _find_header(rows)
    if header is None or (len(header.names) == 1 and path.suffix.lower() != ".csv"):
        return False
    timed = [each for each in time_columns(header.names) if header.names[each] != "seconds"]
    if _GROUPS & set(header.names) and all(header.names[each] == "onsets" for each in timed):
        return True
    cells = [split_cells(row.text, header.delimiter) for row in rows if row.line > header.line]
    files = [row[header.column] if header.column < len(row) else "" for row in cells]
    once_each = len(set(files)) == len(files)
    if not timed:
        return header.names[header.column] == "audio" or (once_each and all(map(has_audio_suffix, files[:1])))
    return once_each and (header.names[header.column] == "audio" or bool(_GROUPS & set(header.names)))


def read_manifest(path: Path, column: str | None = None) -> list[dict[str, str]]:
    """The rows, by lower-case column name.

    `audio` is a path from the manifest's folder, or a URL. So is `annotation`, if a column names files of
    labels; it is empty in a row that names none.

    Args:
        column: The name of the column of recordings, if it is none of the usual ones.
    """
    try:
        rows, comments = split_rows(decode_text(path.read_bytes()))
    except AnnotationError as error:
        raise ConfigError(f"{path}: {error}") from error
    header = _find_header(rows, column)
    if header is None:
        raise ConfigError(f"{path}: has no header with an {column or 'audio'!r} column")
    # Where another column is asked for, one that is called "audio" must not hide it.
    names = [f"{name}_" if name == "audio" else name for name in header.names]
    names[header.column] = "audio"
    remarks = set(comments)
    entries = []
    for row in sorted(row for row in (*rows, *comments) if row.line > header.line):
        cells = split_cells(row.text, header.delimiter)
        entry = dict.fromkeys(names, "") | dict(zip(names, cells, strict=False))
        audio = _spelling(entry["audio"], path.parent)
        # A recording's name may begin as a comment does.
        if row in remarks and not (has_audio_suffix(audio) and os.path.lexists(path.parent / audio)):
            continue
        if any(cells[len(names) :]):
            raise ConfigError(f"{path}: row {row.line} has more cells than the header")
        if not audio:
            raise ConfigError(f"{path}: row {row.line} names no 'audio' file")
        if audio.lower() in SUMMARY_LABELS and not os.path.lexists(path.parent / audio):
            raise ConfigError(f"{path}: row {row.line}, named {audio!r}, is not a recording; remove it")
        numbers = {"fold": whole_number(entry["fold"])} if "fold" in entry else {}
        entries.append(entry | numbers | {"audio": audio})
    if not entries:
        raise ConfigError(f"{path}: has a header, but lists no recordings")
    labels = _annotation_column(entries, path.parent)
    for entry in entries:
        if labels:
            entry["annotation"] = _spelling(entry[labels], path.parent)
        elif "annotation" in entry:
            entry["annotation_text"] = entry.pop("annotation")
    return entries


def _annotation_column(entries: list[dict[str, str]], folder: Path) -> str | None:
    """The column with the files of labels. One of the same name may hold remarks or classes instead."""
    suffixes = tuple(suffix.lower() for suffix in ANNOTATION_SUFFIXES)
    for wanted in _ANNOTATION_WORDS:
        for name in entries[0]:
            if words_of(name) & wanted and words_of(name) <= wanted | {"file", "filename", "name", "path"}:
                cells = [entry[name] for entry in entries if entry[name]]
                if any(cell.lower().endswith(suffixes) for cell in cells) or (
                    name == "annotation" and any(os.path.isfile(folder / cell) for cell in cells[:100])  # noqa: PTH113
                ):
                    return name
    return None


def whole_number(cell: str) -> str:
    """A spreadsheet's "4.0" or "4.00E+00" as "4"; anything else as it is."""
    plain = unicodedata.normalize("NFKC", cell).strip()
    spelled = re.fullmatch(r"\d{1,9}([.,]\d*)?(e\+?0?\d)?", plain, re.I)
    return f"{to_float(plain):.0f}" if spelled and to_float(plain).is_integer() else cell.strip()


def _find_header(rows: list[Line], name: str | None = None) -> _Header | None:
    """The last row above the first recording to name a column of them; those above it are titles."""
    header = None
    for row in rows[:MOST_LINES_ABOVE_DATA]:
        delimiter = delimiter_of(row.text) or ","
        cells = split_cells(row.text, delimiter)
        if header and any(map(has_audio_suffix, cells)):
            break
        named = (at for at, cell in enumerate(cells) if name and cell.casefold() == name.casefold())
        if (column := next(named, None) if name else file_column(cells)) is not None:
            names = ["audio" if words_of(cell) == {"audio"} else cell.lower() for cell in cells]
            header = _Header(row.line, delimiter, names, column)
    return header


def _spelling(written: str, folder: Path) -> str:
    """A path as it stands on this system, which may separate folders and compose accents in another way."""
    if not written or "://" in written:
        return written
    forward = written.replace("\\", "/")
    spellings = (written, forward, *(unicodedata.normalize(form, forward) for form in ("NFC", "NFD")))
    return next((each for each in spellings if os.path.lexists(folder / each)), forward)
