"""Onsets in rows: plain times, CSV, Audacity labels, Reaper markers and Sonic Visualiser layers."""

import re
import unicodedata
from collections import Counter
from itertools import pairwise

from torchonset.errors import AnnotationError
from torchonset.io.annotations.headers import Header, cells_of, split_at_column, split_off_header
from torchonset.io.annotations.named_columns import CellRow, onset_rows
from torchonset.io.annotations.rows import Line, split_rows, words_of
from torchonset.io.annotations.time_cells import (
    NUMBER,
    SUMMARY_LABELS,
    ascends,
    has_spaced_thousands,
    read_times,
    stated_scale,
)
from torchonset.io.formats.marks import MAX_LINE_LENGTH, Hints, Marks, excerpt, is_pause, line_error

_OUR_MILLISECONDS = re.compile(r"# units: milliseconds\n|time_milliseconds,")
_TRAILING_COMMENT = re.compile(r"(?<=\d) *#.*")
_FIRST_CELL = re.compile(r'\s*("[^"]*"|[^\t;| ]*) *([\t;|]?)')
_DECIMAL_COMMA = re.compile(r"([-+]?[\d:]+),(\d+)(e[-+]?\d+)?", re.I)
# Audacity and Sonic Visualiser write seconds, each with its own fixed number of decimals.
_FROM_AN_EDITOR = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}(\t|$)|\d+\.\d{9}([,\t]|$)")


def parse_table(text: str, hints: Hints) -> Marks:
    """Times from the column that `hints` or a header names, or else from the first."""
    for number, line in enumerate(text.split("\n"), 1) if len(text) > MAX_LINE_LENGTH else ():
        if len(line) > MAX_LINE_LENGTH:
            raise line_error(number, f"is over the limit of {MAX_LINE_LENGTH:,} characters for a line")
    rows, comments = split_rows(unicodedata.normalize("NFKC", text).replace("\u2212", "-"))
    header, rows, chosen = _find_columns(rows, comments, hints.column)
    if not rows:
        return Marks()
    if header and len(header.names) > 1:
        delimiter = header.delimiter
        table = [CellRow(row.line, cells_of(row.text, delimiter)) for row in rows]
        _check_commas(rows, table, header, delimiter)
        header, table = onset_rows(header, table, hints.recording, chosen=chosen is not None)
        column = header.column
    else:
        rows = [Line(row.line, _TRAILING_COMMENT.sub("", row.text)) for row in rows]
        delimiter, table = _split_unnamed(rows, header, chosen)
        column = chosen or 0
        if not chosen:
            _check_commas(rows, table, header, delimiter)
    for number, cells in table:
        if column and cells[0].lower() in SUMMARY_LABELS:
            raise line_error(number, f"a row named {cells[0]!r} is not an onset; remove it")
    from_editor = all(_FROM_AN_EDITOR.match(row.text) for row in rows)
    name = Line(header.line, header.names[header.column]) if header else None
    scale = stated_scale(comments, name, _stated_rate(header, table), hints.per_second)
    times = [Line(each.line, each.cell(column)) for each in table if not _is_pause(each.cells, column)]
    ours = scale == 1000 and delimiter != ";" and bool(_OUR_MILLISECONDS.match(text))
    return read_times(times, scale or (1.0 if from_editor else None), delimiter, ours=ours)


def _is_pause(cells: list[str], column: int) -> bool:
    """A row of start, end and a label such as `sil`, as aligners write it and Audacity keeps it."""
    return column == 0 and len(cells) == 3 and is_pause(cells[2]) and ascends(cells[:2])


def _find_columns(
    rows: list[Line], comments: list[Line], wanted: str | int | None
) -> tuple[Header | None, list[Line], int | None]:
    """The header, the rows under it, and the index of the column that was asked for."""
    if wanted is None:
        return *split_off_header(rows, comments), None
    if isinstance(wanted, int) or wanted.isdecimal():
        return *_split_at_number(rows, comments, int(wanted)), int(wanted) - 1
    if found := split_at_column(rows, comments, unicodedata.normalize("NFKC", wanted)):
        return *found, found[0].column
    try:
        header, data = split_off_header(rows, comments)
    except AnnotationError:
        pass
    else:
        # One name may be given for a whole folder, in which some files are plain lists.
        if header is None or len(header.names) == 1:
            return header, data, None
    line, text = next((row for row in rows if re.search(r"[,;\t|]", row.text)), rows[0])
    raise line_error(line, f"has no column {wanted!r} in {excerpt(text)}")


def _split_at_number(rows: list[Line], comments: list[Line], number: int) -> tuple[Header | None, list[Line]]:
    """The data begin at the first row with a digit at the start of that column."""
    delimiter = next((mark for mark in "\t;|," if rows and mark in rows[-1].text), None)
    for index, row in enumerate(rows):
        if re.match(r"[-+]?[.,]?\d", CellRow(row.line, cells_of(row.text, delimiter)).cell(number - 1)):
            names = cells_of(rows[index - 1].text, delimiter) if index else []
            if delimiter and len(names) >= max(2, number):
                return Header(rows[index - 1].line, delimiter, names, number - 1), rows[index:]
            if number == 1:
                return split_off_header(rows, comments)
            return Header(row.line, delimiter, [""] * len(cells_of(row.text, delimiter)), number - 1), rows[
                index:
            ]
    if rows and (found := split_off_header(rows, comments))[1]:
        raise line_error(found[1][0].line, f"has no time in column {number}")
    return None, []


def _split_unnamed(
    rows: list[Line], header: Header | None, chosen: int | None
) -> tuple[str | None, list[CellRow]]:
    delimiter = _guess_delimiter(rows, named=header is not None)
    spaced = [has_spaced_thousands(row.text.strip()) for row in rows]
    # "750" above "1 500" is one column; "1 500" above "2 440" may be two, unless a header names just one.
    one_column = all(
        each or NUMBER.fullmatch(row.text.strip()) for each, row in zip(spaced, rows, strict=True)
    )
    if any(spaced) and one_column and (header or not all(spaced)):
        return None, [CellRow(row.line, [row.text.strip()]) for row in rows]
    cells = [cells_of(row.text, delimiter) for row in rows]
    while all(len(row) > 1 and not row[0] for row in cells):
        cells = [row[1:] for row in cells]
    if chosen is None:
        _check_one_time_a_line(rows, cells)
        _check_first_column(rows, cells)
    return delimiter, [CellRow(row.line, each) for row, each in zip(rows, cells, strict=True)]


def _guess_delimiter(rows: list[Line], *, named: bool) -> str | None:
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


def _check_one_time_a_line(rows: list[Line], cells: list[list[str]]) -> None:
    """Numbers that rise along each line and on into the next are a list that was wrapped."""
    filled = [[cell for cell in row if cell] for row in cells]
    widths = set(map(len, filled))
    # Two on every line are a start and an end.
    if (max(widths) > 2 or widths == {1, 2}) and ascends([cell for row in filled for cell in row]):
        line, text = next(row for row, each in zip(rows, filled, strict=True) if len(each) > 1)
        if not _FROM_AN_EDITOR.match(text):
            raise line_error(
                line, "seems to hold several times; put each on its own line, or give --time-column"
            )


def _check_first_column(rows: list[Line], cells: list[list[str]]) -> None:
    """With no header to say so, make sure that the first column is the one with the times."""
    first, (line, text) = cells[0], rows[0]
    if len(rows) == 1 or not first[0].isdecimal():
        return
    labelled = any(first[1:]) and not any(map(NUMBER.fullmatch, first[1:]))
    if labelled and not any(any(row[1:]) for row in cells[1:]):
        raise line_error(line, f"{excerpt(text)} could be a title or a time; start a title with #")
    leading, *others = zip(*cells, strict=False)
    if all(map(str.isdecimal, leading)):
        counting = all(float(b) - float(a) == 1 for a, b in pairwise(leading))
        for column in others:
            has_fractions = all(map(NUMBER.fullmatch, column)) and not all(map(str.isdecimal, column))
            if (has_fractions and (counting or ascends(column))) or (counting and ascends(column)):
                raise line_error(
                    line, "the times may not be in the first column; add a header, or give --time-column"
                )


def _check_commas(
    rows: list[Line], table: list[CellRow], header: Header | None, delimiter: str | None
) -> None:
    """Catch a decimal comma among commas that separate columns."""
    if delimiter != ",":
        return
    column = header.column if header else 0
    width = len(header.names) if header else min(len(cells) for _, cells in table)
    split = [each.cell(column).isdecimal() and each.cell(column + 1).isdecimal() for each in table]
    everywhere = header is None and all(split)
    for row, each, suspect in zip(rows, table, split, strict=True):
        if suspect and (everywhere or len(each.cells) > width):
            raise line_error(
                row.line, f"a comma in {excerpt(row.text)} could be a decimal mark; use a decimal point"
            )


def _stated_rate(header: Header | None, table: list[CellRow]) -> str | None:
    named = zip(header.names, table[0].cells, strict=False) if header and table else ()
    return next(
        (cell for name, cell in named if words_of(name) == {"sample", "rate"} and cell.isdecimal()), None
    )
