"""Read onsets in rows: plain times, CSV, Audacity labels, Reaper markers and Raven selections."""

import math
import re
from contextlib import suppress

from torchonset.errors import AnnotationError
from torchonset.io.annotations.columns import onset_rows
from torchonset.io.annotations.headers import NAME_WORDS, SUMMARY_LABELS, find_table
from torchonset.io.annotations.rows import FROM_AN_EDITOR, Table, column_named, split_rows, words_of
from torchonset.io.annotations.time_cells import read_times, stated_scale, units_in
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
    # East Asian keyboards type a wide comma. Among other separators, it is part of a label.
    everything = list(split_rows(text if re.search("[,;\t]", text) else text.replace("\uff0c", ",")))
    rows, comments = ([row for row in everything if row.is_comment == kind] for kind in (False, True))
    wanted = int(str(hints.column)) - 1 if str(hints.column).isdecimal() else hints.column
    table = find_table(rows, comments, wanted)
    if not table.rows:
        return Marks([])
    if is_named := len(table.names) > 1:
        table = table._replace(rows=[row.split(table.delimiter) for row in table.rows])
        # "Onsets, take 2" above "0,25" may be a title above decimal commas, but "time (ms),key" is a header.
        is_sure = hints.per_second or units_in(table.names[table.column]) or " " not in "".join(table.names)
        check_commas(table, len(table.names), named=bool(is_sure or wanted is not None))
        table = onset_rows(table, hints.recording, chosen=wanted is not None)
    else:
        if isinstance(wanted, str) and not table.names:
            # One name may be given for a whole folder, in which some files are plain lists.
            table = find_table(rows, comments, None)
            if len(table.names) > 1:
                names = excerpt((table.delimiter or " ").join(table.names))
                raise line_error(table.line, f"has no column {wanted!r} in {names}")
        table = name_columns(table, wanted if isinstance(wanted, int) else None)
    for row in table.rows:
        if table.column and row.at(0).lower() in SUMMARY_LABELS:
            raise line_error(row.line, f"a row named {row.at(0)!r} is not an onset; remove it")
    scale = stated_scale(table, comments, hints.per_second)
    if scale is None and all(FROM_AN_EDITOR.match(row.text) for row in table.rows):
        scale = 1.0
    ours = bool(_OUR_MILLISECONDS.match(text))
    times, scale = read_times(table, scale, ours=ours)
    label = column_named(table.names, _CLASS_WORDS, ("onset", "event", "sound", "class", "label", "call"))
    # A CSV file has an apostrophe before text that looks like a formula. Audacity's labels have none.
    texts = table.cells(label) if table.delimiter == "\t" else map(unescape_formula, table.cells(label))
    marks = list(map(Mark, (row.line for row in table.rows), times, _ends(table, times, scale, ours), texts))
    if len(table.names) == 3 and not text.startswith("# torchonset.labels"):
        # Aligners write a row of start, end and label for each pause, and Audacity keeps it.
        marks = [mark for mark in marks if not (is_pause(mark.text) and mark.end > mark.time)]
    is_numbered = not is_named or (label is not None and table.names[label] == "Name")
    return Marks(marks, scale, may_be_numbered=is_numbered)


def _ends(table: Table, times: list[float], scale: float | None, ours: bool) -> list[float]:
    """Read each row's end, in the units of its time, from a column of ends or lengths. NaN is no end."""
    column = column_named(table.names, ("end", "offset", "stop", *_LENGTH_WORDS), NAME_WORDS)
    filled, ends = table.keep(table.cells(column))._replace(column=column or 0), {}
    # A column of ends that cannot be read is no reason to refuse the onsets.
    with suppress(AnnotationError):
        values, own_scale = read_times(filled, stated_scale(filled, [], scale), ours=ours)
        for row, value in zip(filled.rows, values, strict=True):
            ends[row.line] = value * (scale or 1) / (own_scale or 1)
    is_length = not words_of(table.names[filled.column]).isdisjoint(_LENGTH_WORDS)
    starts = times if is_length else [0.0] * len(times)
    return [start + ends.get(row.line, math.nan) for start, row in zip(starts, table.rows, strict=True)]
