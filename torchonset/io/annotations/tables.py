"""Read onsets in rows: plain times, CSV, Audacity labels, Reaper markers and Raven selections."""

import math
import re
from contextlib import suppress

from torchonset.errors import AnnotationError
from torchonset.io.annotations.columns import onset_rows
from torchonset.io.annotations.headers import (
    NAME_WORDS,
    SUMMARY_LABELS,
    Header,
    column_named,
    split_off_header,
)
from torchonset.io.annotations.rows import FROM_AN_EDITOR, Cells, Row, split_cells, split_rows, words_of
from torchonset.io.annotations.time_cells import read_times, stated_scale
from torchonset.io.annotations.unnamed import check_commas, name_columns
from torchonset.io.formats.csv import unescape_formula
from torchonset.io.formats.marks import MAX_LINE_LENGTH, Hints, Mark, Marks, excerpt, is_pause, line_error

_OUR_MILLISECONDS = re.compile(r"(# units: milliseconds|time_milliseconds,.*)\n\d+\.\d{3}\b")
# From the surest name for the column of classes to the least sure. Reaper's is "Name".
_CLASS_WORDS = ("class", "label", "annotation", "species", "category", "call", "type", "name", "text")
_LENGTH_WORDS = ("duration", "length")


def parse_table(text: str, hints: Hints) -> Marks:
    """Read the times in the column that `hints` or a header names, or else in the first."""
    if long_line := re.search(rf"(?m)^.{{{MAX_LINE_LENGTH + 1}}}", text):
        line = text.count("\n", 0, long_line.start()) + 1
        raise line_error(line, f"is over the limit of {MAX_LINE_LENGTH:,} characters for a line")
    everything = list(split_rows(text))
    comments = [row for row in everything if row.is_comment]
    header, rows, chosen = _find_header([row for row in everything if not row.is_comment], comments, hints)
    if not rows:
        return Marks([])
    is_named = header is not None and len(header.names) > 1
    if header and is_named:
        table = [Cells(row.line, split_cells(row.text, header.delimiter)) for row in rows]
        check_commas(header, table, len(header.names))
        column, table = onset_rows(header, table, hints.recording, chosen=chosen is not None)
        header = header._replace(column=column)
    else:
        header, table = name_columns(header, rows, chosen)
    for row in table:
        if header.column and row.at(0).lower() in SUMMARY_LABELS:
            raise line_error(row.line, f"a row named {row.at(0)!r} is not an onset; remove it")
    rate = table[0].at(column_named(header.names, ["rate"], ["sample"])) if table else ""
    scale = stated_scale(comments, Row(header.line, header.names[header.column]), rate, hints.per_second)
    if scale is None and all(FROM_AN_EDITOR.match(row.text) for row in rows):
        scale = 1.0
    ours = bool(_OUR_MILLISECONDS.match(text))
    cells = [Row(row.line, row.at(header.column)) for row in table]
    times, scale = read_times(cells, scale, header.delimiter, ours=ours)
    ends = _ends(header, table, times, scale, rate, ours=ours)
    label = column_named(header.names, _CLASS_WORDS, ("onset", "event", "sound", "class", "label", "call"))
    # A CSV file has an apostrophe before text that looks like a formula. Audacity's labels have none.
    texts = [row.at(label) if header.delimiter == "\t" else unescape_formula(row.at(label)) for row in table]
    marks = list(map(Mark, (row.line for row in table), times, ends, texts))
    if is_named:
        return Marks(marks, scale, may_be_numbered=label is not None and header.names[label] == "Name")
    # Aligners write a row for each pause, and Audacity keeps it.
    sounds = [mark for mark in marks if not (is_pause(mark.text) and mark.end > mark.time)]
    return Marks(sounds, scale, may_be_numbered=True)


def _ends(
    header: Header, table: list[Cells], times: list[float], scale: float | None, rate: str, *, ours: bool
) -> list[float]:
    """Read each row's end, in the units of its time, from a column of ends or lengths. NaN is no end."""
    column = column_named(header.names, ("end", "offset", "stop", *_LENGTH_WORDS), NAME_WORDS)
    filled = [Row(row.line, row.at(column)) for row in table if row.at(column)]
    ends: dict[int, float] = {}
    name = Row(header.line, header.names[column or 0])
    # A column of ends that cannot be read is no reason to refuse the onsets.
    with suppress(AnnotationError):
        own_scale = stated_scale([], name, rate, scale)
        values, own_scale = read_times(filled, own_scale, header.delimiter, ours=ours)
        ends = {
            row.line: value * (scale or 1) / (own_scale or 1)
            for row, value in zip(filled, values, strict=True)
        }
    starts = times if words_of(name.text).intersection(_LENGTH_WORDS) else [0.0] * len(times)
    return [start + ends.get(row.line, math.nan) for start, row in zip(starts, table, strict=True)]


def _find_header(
    rows: list[Row], comments: list[Row], hints: Hints
) -> tuple[Header | None, list[Row], int | None]:
    """Return the header, the rows under it, and the index of the column that the user has chosen."""
    if str(hints.column).isdecimal():
        index = int(str(hints.column)) - 1
        return *split_off_header(rows, comments, index), index
    if hints.column is not None:
        # One name may be given for a whole folder, in which some files are plain lists.
        header, data = split_off_header(rows, comments, hints.column)
        if header:
            return header, data, header.column
    header, data = split_off_header(rows, comments, None)
    if hints.column is not None and header and len(header.names) > 1:
        names = excerpt((header.delimiter or " ").join(header.names))
        raise line_error(header.line, f"has no column {hints.column!r} in {names}")
    return header, data, None
