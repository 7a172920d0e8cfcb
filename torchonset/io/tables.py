"""Onsets in rows: plain times, CSV, Audacity labels and Sonic Visualiser layers."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from torchonset.errors import AnnotationError
from torchonset.io.marks import Marks, excerpt, line_error
from torchonset.io.units import per_second

_MOST_LINES_ABOVE_DATA = 20
# A backslash starts the frequency range of an Audacity label.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//|\\|sep=.\s*$)')
_BLANK = re.compile(r'[\s,;|"]*')
_TRAILING_COMMENT = re.compile(r"(?<=\d) *#.*")
_UNITS_COMMENT = re.compile(r"\W*units?\s*[:=]\s*([a-z]+)(?:\s+at\s+(\d+)\s*hz)?", re.I)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d) ?(ms|s|sec)")
_STARTS_LIKE_A_TIME = re.compile(
    r"""[\s"',;]*([-+]?[.,]?\d|[-+]?(nan|inf|infinity|na|n/a|null|none)\b|#)""", re.I
)
# No word at all, or one word and then a decimal: "O.5", "about 0.5".
_MISTYPED_TIME = re.compile(r"\W*[a-z]?\W*\d[\W\d]*$|\W*[^\W\d]*\W*\d+[.,]\d", re.I)
_FIRST_CELL = re.compile(r'\s*("[^"]*"|[^\t;| ]*) *([\t;|]?)')
_DECIMAL_COMMA = re.compile(r"([-+]?[\d:]+),(\d+)(e[-+]?\d+)?", re.I)
# Audacity and Sonic Visualiser write seconds, each with its own fixed number of decimals.
_FROM_AN_EDITOR = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}(\t|$)|\d+\.\d{9}([,\t]|$)")

_UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "seconds"),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), "milliseconds"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_OTHER_UNITS = {"frame", "frames", "beats", "ticks", "min", "minutes", "us"}
# From the surest name for the column of onset times to the least sure.
_TIME_WORDS = (
    {"onset", "onsets"},
    {"start", "begin", "starttime"},
    {"time", "times", "timestamp", "t", "position", "zeit", "temps", "tiempo"},
    set(_UNIT_WORDS),
)
_NAME_WORDS = set().union(*_TIME_WORDS, _OTHER_UNITS, {"in", "note", "event"})
_NOT_A_START = {
    *("end", "stop", "offset", "duration", "length", "interval", "rate", "error"),
    *("strength", "confidence", "probability", "type", "label", "id", "index", "number", "count"),
}
_SUMMARY_LABELS = {"total", "sum", "mean", "average"}


class _Row(NamedTuple):
    line: int
    text: str


class _Header(NamedTuple):
    line: int
    delimiter: str | None
    names: list[str]
    column: int


def parse_table(text: str) -> Marks:
    """Times from the column that a header names, or else from the first."""
    plain = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    comments: list[_Row] = []
    rows: list[_Row] = []
    for line, content in enumerate(plain.split("\n"), 1):
        if not _BLANK.fullmatch(content):
            (comments if _COMMENT.match(content) else rows).append(_Row(line, content.rstrip()))
    header, rows = _split_off_header(rows, comments)
    if not rows:
        return Marks()
    if header and len(header.names) > 1:
        delimiter, column = header.delimiter, header.column
        cells = [_split(row.text, delimiter) for row in rows]
    else:
        rows = [_Row(row.line, _TRAILING_COMMENT.sub("", row.text)) for row in rows]
        delimiter, column = _guess_delimiter(rows, named=header is not None), 0
        cells = [_split(row.text, delimiter) for row in rows]
        while all(len(row) > 1 and not row[0] for row in cells):
            cells = [row[1:] for row in cells]
        _check_first_column(rows, cells)
    if delimiter == ",":
        _check_commas(rows, cells, header)
    marks = _read_column(rows, cells, column)
    stated = _stated_scale(comments, header, cells[0])
    if marks.per_second is None:
        from_editor = all(_FROM_AN_EDITOR.match(row.text) for row in rows)
        marks.per_second = stated or (1.0 if from_editor else None)
    return marks


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = re.sub(r"(?<=\d) (?=ms\b)", "", text).split()
    elif '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [cell.strip(" \t\"'") for cell in cells]


def _words(name: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _as_header(row: _Row, text: str) -> _Header | None:
    delimiter = next((mark for mark in "\t;,|" if mark in text), None)
    if delimiter:
        names = _split(text, delimiter)
    else:
        # A unit belongs to the name before it: "time (ms)", "onset time in seconds".
        names = [text] if _words(text) <= _NAME_WORDS else re.split(r"\s+(?![\s(\[])", text.strip())
    if any(_NUMBER.fullmatch(name) for name in names):
        return None
    words = [_words(name) for name in names]
    candidates = [
        (not name <= _NAME_WORDS, rank, column)
        for rank, wanted in enumerate(_TIME_WORDS)
        for column, name in enumerate(words)
        if name & wanted
        and "#" not in names[column]
        and (name <= _NAME_WORDS or (delimiter and not name & _NOT_A_START))
    ]
    return _Header(row.line, delimiter, names, min(candidates)[2]) if candidates else None


def _split_off_header(rows: list[_Row], comments: list[_Row]) -> tuple[_Header | None, list[_Row]]:
    """Set aside titles and the header, but never a line that might be a mistyped time."""
    above = rows[:_MOST_LINES_ABOVE_DATA]
    start = next(
        (index for index, row in enumerate(above) if _STARTS_LIKE_A_TIME.match(row.text)), len(above)
    )
    for index in reversed(range(start)):
        header = _as_header(rows[index], rows[index].text)
        if header and (data := _rows_under(header, rows[index + 1 :])) is not None:
            return header, data
    for row in rows[:start]:
        if start == len(above) or _MISTYPED_TIME.match(row.text):
            raise line_error(
                row.line, f"expected a time, or a header that names one, not {excerpt(row.text)}"
            )
    data = rows[start:]
    # numpy.savetxt writes its header as a comment.
    last = next((row for row in reversed(comments) if data and row.line < data[0].line), None)
    header = _as_header(last, last.text.lstrip("#%/ ")) if last else None
    if header and header.delimiter and len(header.names) == len(_split(data[0].text, header.delimiter)):
        return header, data
    return None, data


def _rows_under(header: _Header, rows: list[_Row]) -> list[_Row] | None:
    """The data, or None if the supposed header is a title that happens to hold a word like "onsets"."""
    if rows and re.fullmatch(r"[-=_+|:\s]+", rows[0].text):
        rows = rows[1:]
    if not rows:
        return None if re.search(r"[{<:]", "".join(header.names)) else rows
    if len(header.names) == 1:
        return rows if _STARTS_LIKE_A_TIME.match(rows[0].text) else None
    cells = _split(rows[0].text, header.delimiter)
    if header.delimiter is None:
        fits = len(cells) == len(header.names) and bool(_STARTS_LIKE_A_TIME.match(cells[header.column]))
        # In "Piano onsets" above "0.5 1", the second word does not name the second column.
        return rows if fits and (header.column == 0 or not re.match(r"\d*[.,]\d", cells[0])) else None
    return rows if len(cells) > max(1, header.column) else None


def _guess_delimiter(rows: list[_Row], *, named: bool) -> str | None:
    """The delimiter after the first cell; None for spaces or a single column."""
    starts = [match.groups() for row in rows if (match := _FIRST_CELL.match(row.text))]
    with_comma = [cell for cell, _ in starts if "," in cell and not cell.startswith('"')]
    decimals = [_DECIMAL_COMMA.fullmatch(cell) for cell in with_comma]
    delimiters = Counter(mark for _, mark in starts if mark)
    if not all(decimals) and sum(delimiters.values()) < len(rows):
        return ","
    if delimiters:
        return delimiters.most_common(1)[0][0]
    if any(re.match(r'\s*("[^"]*"|[^\s",]+ +),', row.text) for row in rows):
        return ","
    pairs = [(match[1], match[2]) for match in decimals if match]
    one_digit = all(len(fraction) == 1 for _, fraction in pairs)
    if pairs and not named and one_digit and len(dict(pairs)) == len(rows):
        raise line_error(
            rows[0].line,
            f"{excerpt(rows[0].text)} could be one number or two columns; use a decimal point or a header",
        )
    return None


def _check_first_column(rows: list[_Row], cells: list[list[str]]) -> None:
    """With no header to say so, make sure that the first column is the one with the times."""
    first, (line, text) = cells[0], rows[0]
    if len(rows) == 1:
        if len(first) > 2 and _ascends(first) and not _FROM_AN_EDITOR.match(text):
            raise line_error(line, "seems to hold several times; put each on its own line")
        return
    if not first[0].isdecimal():
        return
    labelled = any(first[1:]) and not any(map(_NUMBER.fullmatch, first[1:]))
    if labelled and not any(any(row[1:]) for row in cells[1:]):
        raise line_error(line, f"{excerpt(text)} could be a title or a time; start a title with #")
    leading, *others = zip(*cells, strict=False)
    if all(map(str.isdecimal, leading)):
        counting = all(float(b) - float(a) == 1 for a, b in pairwise(leading))
        for column in others:
            has_fractions = all(map(_NUMBER.fullmatch, column)) and not all(map(str.isdecimal, column))
            if (has_fractions and (counting or _ascends(column))) or (counting and _ascends(column)):
                raise line_error(
                    line, "the times may not be in the first column; add a header that names them"
                )


def _ascends(cells: Sequence[str]) -> bool:
    return all(map(_NUMBER.fullmatch, cells)) and all(a < b for a, b in pairwise(map(_to_float, cells)))


def _check_commas(rows: list[_Row], cells: list[list[str]], header: _Header | None) -> None:
    """Catch a decimal comma among commas that separate columns."""
    column = header.column if header else 0
    width = len(header.names) if header else min(map(len, cells))
    split = [
        len(row) > column + 1 and row[column].isdecimal() and row[column + 1].isdecimal() for row in cells
    ]
    everywhere = header is None and all(split)
    for row, row_cells, suspect in zip(rows, cells, split, strict=True):
        if suspect and (everywhere or len(row_cells) > width):
            raise line_error(
                row.line, f"a comma in {excerpt(row.text)} could be a decimal mark; use a decimal point"
            )


def _to_float(number: str) -> float:
    return float(number.replace(",", "."))


def _read_column(rows: list[_Row], cells: list[list[str]], column: int) -> Marks:
    marks = Marks()
    decimal_marks: set[str] = set()
    kinds: set[bool] = set()
    for row, row_cells in zip(rows, cells, strict=True):
        cell = row_cells[column] if column < len(row_cells) else ""
        if column and row_cells[0].lower() in _SUMMARY_LABELS:
            raise line_error(row.line, f"a row named {row_cells[0]!r} is not an onset; remove it")
        value, has_unit = _read_time(cell, row.line)
        kinds.add(has_unit)
        decimal_marks.update(mark for mark in ".," if mark in cell)
        if len(decimal_marks) > 1:
            raise line_error(row.line, f"{excerpt(cell)} has another decimal mark than the lines above it")
        if len(kinds) > 1:
            raise line_error(row.line, f"{excerpt(cell)} is written in another way than the times above it")
        marks.add(value, row.line)
    marks.per_second = 1.0 if True in kinds else None
    return marks


def _read_time(cell: str, line: int) -> tuple[float, bool]:
    """A cell's value, and whether it carried its own unit, in which case the value is in seconds."""
    if _NUMBER.fullmatch(cell):
        return _to_float(cell), False
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + _to_float(clock[3]), True
    if (suffixed := _WITH_UNIT.fullmatch(cell)) and _NUMBER.fullmatch(suffixed[1]):
        return _to_float(suffixed[1]) / (1000 if suffixed[2] == "ms" else 1), True
    raise line_error(line, f"{excerpt(cell)} is not a time" if cell else "the time is missing")


def _stated_scale(comments: list[_Row], header: _Header | None, first_row: list[str]) -> float | None:
    """Units in a second, if a `# units:` comment or the column's name tells."""
    rates = []
    if header:
        named = zip(header.names, first_row, strict=False)
        rates = [cell for name, cell in named if _words(name) == {"sample", "rate"} and cell.isdecimal()]
    statements = []
    for row in comments:
        if match := _UNITS_COMMENT.match(row.text):
            statements.append((row.line, match[1].lower()))
            rates += [match[2]] if match[2] else []
    if header:
        words = _words(header.names[header.column]) & {*_UNIT_WORDS, *_OTHER_UNITS}
        statements += [(header.line, word) for word in sorted(words)]
    scales = set()
    for line, word in statements:
        if word not in _UNIT_WORDS:
            raise line_error(line, f"cannot read times in {word}; use seconds, milliseconds or samples")
        scales.add(per_second(_UNIT_WORDS[word], float(rates[0]) if rates else 0.0))
        if 0 in scales:
            raise line_error(line, "samples need a rate; add a line like '# units: samples at 44100 Hz'")
    if len(scales) > 1:
        raise AnnotationError(f"lines {statements[0][0]} and {statements[-1][0]} state different units")
    return scales.pop() if scales else None
