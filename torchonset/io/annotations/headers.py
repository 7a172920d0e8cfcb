"""Find a table's header, and tell from its names what each column holds."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from torchonset.io.annotations.rows import (
    MOST_LINES_ABOVE_DATA,
    Cells,
    Row,
    delimiter_of,
    split_cells,
    words_of,
)
from torchonset.io.annotations.time_cells import EVENTS_OR_UNITS, OTHER_UNITS, UNIT_WORDS, is_time, units_in
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

SUMMARY_LABELS = {"total", "sum", "mean", "average"}
# From the surest name for the column of onset times to the least sure.
_TIME_WORDS = (
    {"onset", "onsets"},
    {"start", "begin", "starttime"},
    {"time", "times", "timestamp", "t", "position", "zeit", "temps", "tiempo"},
    set(UNIT_WORDS),
)
NAME_WORDS = set().union(*_TIME_WORDS, OTHER_UNITS, {"in", "note", "event"})
_NOT_A_START = {
    *("end", "stop", "offset", "duration", "length", "interval", "rate", "error", "pitch", "velocity"),
    *("strength", "confidence", "probability", "type", "label", "class", "id", "index", "number", "count"),
}
_FILE_WORDS = ("audio", "path", "filepath", "file", "filename", "fname", "recording", "wav", "wavfile")

_STARTS_LIKE_A_TIME = re.compile(
    r"""[\s"',;|]*([-+\u2212]?[.,]?\d|[-+]?(nan|inf|infinity|na|n/a|null|none)\b|#)""", re.I
)
# No word at all, or one word and then a decimal: "O.5", "about 0.5".
_MISTYPED_TIME = re.compile(r"\W*[a-z]?\W*\d[\W\d]*$|\W*[^\W\d]*\W*\d+[.,]\d", re.I)
# What pandas writes above a Series and its index: an empty cell, and then a name or a 0.
_SERIES_HEADER = re.compile(r'("")?[,;\t] *"?(0([.,]0*)?(e\+?0+)?|[^\W\d][^,;\t]*)"?[,;\t]*', re.I)


class Header(NamedTuple):
    """The names of a table's columns, and the index of the one with the times."""

    line: int
    delimiter: str | None
    names: list[str]
    column: int


def column_named(names: list[str], keywords: Iterable[str], others: Iterable[str] = ()) -> int | None:
    """Find the column whose name has the earliest of `keywords`, and beside it only words of `others`."""
    words, others = list(map(words_of, names)), set(others)
    found = (at for key in keywords for at, own in enumerate(words) if key in own and own <= {key, *others})
    return next(found, None)


def file_column(names: list[str]) -> int | None:
    """Find the column that names a recording: `audio`, or else such as `path` or `File name`."""
    exact = column_named(names, ["audio"])
    others = {*_FILE_WORDS, "name", "id", "sound", "source", "begin"}
    return column_named(names, _FILE_WORDS, others) if exact is None else exact


def time_columns(names: list[str], *, delimited: bool = True) -> list[int]:
    """List the columns whose names may stand for onset times, the likeliest first."""
    candidates = [
        (bool(units_in(names[column]) & OTHER_UNITS), not words <= NAME_WORDS, rank, column)
        for rank, wanted in enumerate(_TIME_WORDS)
        for column, words in enumerate(map(words_of, names))
        if words & wanted
        and "#" not in names[column]
        and (words <= NAME_WORDS or (delimited and not words & {*_NOT_A_START, *_FILE_WORDS}))
    ]
    return list(dict.fromkeys(candidate[-1] for candidate in sorted(candidates)))


def split_off_header(
    rows: list[Row], comments: list[Row], wanted: str | int | None
) -> tuple[Header | None, list[Row]]:
    """Set aside the titles and the header, but never a line that might be a mistyped time.

    The header is the first line that names a column of times, and that the line under it fits.

    Args:
        wanted: The name of that column, or its index, if the user has chosen one.
    """
    for index, row in enumerate(rows[:MOST_LINES_ABOVE_DATA]):
        # numpy.savetxt writes its header as a comment, and Reaper calls its first column "#".
        above = [comment for comment in comments if comment.line < row.line]
        if found := (
            _as_header(row, rows[index + 1 :], wanted)
            or (above and _as_header(above[-1], rows[index:], wanted))
            or _known_layout(rows[index:], wanted)
        ):
            return found
        cells = Cells(row.line, split_cells(row.text, delimiter_of(row.text)))
        if _STARTS_LIKE_A_TIME.match(row.text) or (isinstance(wanted, int) and is_time(cells.at(wanted))):
            return None, rows[index:]
        if _MISTYPED_TIME.match(row.text[:200]) and not _has_header_below(rows[index + 1 :], wanted):
            raise _no_time(row, wanted)
    if rows:
        raise _no_time(rows[0], wanted)
    return None, []


def _has_header_below(rows: list[Row], wanted: str | int | None) -> bool:
    return any(_as_header(row, rows[at + 1 : at + 3], wanted) for at, row in enumerate(rows[:5]))


def _no_time(row: Row, wanted: str | int | None) -> Exception:
    if isinstance(wanted, str):
        return line_error(row.line, f"has no column {wanted!r} in {excerpt(row.text)}")
    return line_error(row.line, f"expected a time, or a header that names one, not {excerpt(row.text)}")


def _as_header(row: Row, below: list[Row], wanted: str | int | None) -> tuple[Header, list[Row]] | None:
    """Read a row as the header of those `below`. Return None if it is data, or a title such as "Onsets"."""
    text = re.sub(r'^"#"|^[#%/ ]+', "", row.text) if row.is_comment else row.text
    delimiter = delimiter_of(text)
    names = split_cells(text, delimiter) if delimiter else _spaced_names(text, below, wanted)
    if isinstance(wanted, str):
        columns = [at for at, name in enumerate(names) if name.casefold() == wanted.strip().casefold()]
    else:
        columns = time_columns(names, delimited=bool(delimiter)) if wanted is None else [wanted]
    # A comment is a header only if it has the form of one, or holds the name that is wanted.
    is_remark = row.is_comment and not (delimiter or isinstance(wanted, str))
    if not columns or columns[0] >= len(names) or is_remark or any(map(is_time, names)):
        return None
    header = Header(row.line, delimiter, names, columns[0])
    first = Cells(0, split_cells(below[0].text, delimiter) if below else [])
    unit = first.at(header.column).strip("()[]").lower()
    if delimiter and unit in {*UNIT_WORDS, *OTHER_UNITS} and not any(map(is_time, first.cells)):
        # A row of units becomes part of the names: `time,pitch` over `ms,Hz` is `time (ms),pitch`.
        for at, name in enumerate(names):
            names[at] += f" ({first.at(at)})" if units_in(first.at(at)) - units_in(name) else ""
        return header, below[1:]
    if not below:
        return None if _is_prose(header) else (header, below)
    return (header, below) if _fits(header, first, row.is_comment) else None


def _spaced_names(text: str, below: list[Row], wanted: str | int | None) -> list[str]:
    """Split a header at its spaces. "start beat" is one name above one column, and two above two."""
    alone, words = bool(below) and len(below[0].text.split()) == 1, words_of(text)
    is_one_name = words and words <= (NAME_WORDS if alone else NAME_WORDS - EVENTS_OR_UNITS)
    if is_one_name or (alone and wanted is not None) or re.fullmatch(r'\s*"[^"]*"', text):
        return [text.strip(' "')]
    # A unit in brackets belongs to the name before it.
    return [name.strip("\"'") for name in re.split(r"\s+(?![\s(\[])", text.strip())]


def _fits(header: Header, first: Cells, is_comment: bool) -> bool:
    """Whether the `first` row under a supposed header has the columns that it names."""
    names, cell = header.names, first.at(header.column)
    has_time = bool(_STARTS_LIKE_A_TIME.match(cell))
    if is_comment:
        # Reaper may leave out the end and length of a marker.
        return len(names) > 1 and has_time and (len(first.cells) == len(names) or not names[0])
    if header.delimiter:
        return len(first.cells) > max(1, header.column) and bool(
            re.search(r"\d", cell) or not cell or any(map(is_time, first.cells))
        )
    # In "Piano onsets" above "0.5 1", the second word does not name the second column.
    is_title = header.column and words_of(names[0]).isdisjoint(NAME_WORDS | _NOT_A_START)
    return (
        has_time
        and len(names) in (1, len(first.cells))
        and not (is_title and re.match(r"\d*[.,]\d", first.at(0)))
    )


def _is_prose(header: Header) -> bool:
    """With no rows under it, only its own words tell a header from a remark such as "slow start"."""
    known = [words_of(name) <= {*NAME_WORDS, *_NOT_A_START, *_FILE_WORDS, "name"} for name in header.names]
    if re.search(r"[{<:]|[.!?]$", "".join(header.names)):
        return True
    if header.delimiter:
        return " " in header.names[header.column] and not known[header.column]
    return 2 * sum(known) <= len(known)


def _known_layout(rows: list[Row], wanted: str | int | None) -> tuple[Header, list[Row]] | None:
    """Recognise two layouts whose times come second: a pandas Series, and Sonic Annotator's rows."""
    line, text, _ = rows[0]
    delimiter = delimiter_of(text)
    if delimiter is None or wanted is not None:
        return None
    first, *second = (Cells(0, split_cells(row.text, delimiter)) for row in rows[:2])
    if _SERIES_HEADER.fullmatch(text) and (is_time(second[0].at(0)) if second else is_time(first.at(1))):
        return Header(line, delimiter, first.cells, 1), rows[1:]
    # Sonic Annotator names the recording in the first cell, and leaves the cells under it empty.
    named_once = first.at(0) and not is_time(first.at(0)) and second and not second[0].at(0)
    if is_time(first.at(1)) and (has_audio_suffix(first.at(0)) or named_once):
        return Header(line, delimiter, ["file", "time", *[""] * (len(first.cells) - 2)], 1), rows
    return None
