"""Find a table's header, and tell from its names what each column holds."""

import re

from torchonset.io.annotations.rows import MOST_TITLES, Row, Table, column_named, delimiter_of, words_of
from torchonset.io.annotations.time_cells import EVENTS_OR_UNITS, OTHER_UNITS, UNIT_WORDS, is_time, units_in
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

# The name or the index of the column of times, if the user has chosen one.
Wanted = str | int | None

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

_STARTS_LIKE_A_TIME = re.compile(r"""(?i)[\s"',;|]*([-+\u2212]?([.,]?\d|(nan?|inf|n/a|null|none)\b)|#)""")
# No word at all, or one word and then a decimal: "O.5", "about 0.5".
_MISTYPED_TIME = re.compile(r"\W*[a-z]?\W*\d[\W\d]*$|\W*[^\W\d]*\W*\d+[.,]\d", re.I)
# What pandas writes above a Series and its index: an empty cell, and then a name or a 0.
_SERIES_HEADER = re.compile(r'("")?[,;\t] *"?(0([.,]0*)?(e\+?0+)?|[^\W\d][^,;\t]*)"?[,;\t]*', re.I)


def file_column(names: list[str]) -> int | None:
    """Find the column that names a recording: `audio`, or else such as `path` or `File name`."""
    exact = column_named(names, ["audio"])
    others = {*_FILE_WORDS, "name", "id", "sound", "source", "begin"}
    return column_named(names, _FILE_WORDS, others) if exact is None else exact


def time_columns(names: list[str], *, delimited: bool = True) -> list[int]:
    """List the columns whose names may stand for onset times, the likeliest first."""
    candidates = []
    for column, (name, words) in enumerate(zip(names, map(words_of, names), strict=True)):
        ranks = [rank for rank, wanted in enumerate(_TIME_WORDS) if words & wanted]
        is_plain, is_other = words <= NAME_WORDS, words & {*_NOT_A_START, *_FILE_WORDS}
        if ranks and "#" not in name and (is_plain or (delimited and not is_other)):
            candidates.append((bool(units_in(name) & OTHER_UNITS), not is_plain, ranks[0], column))
    return [candidate[-1] for candidate in sorted(candidates)]


def find_table(rows: list[Row], comments: list[Row], wanted: Wanted) -> Table:
    """Set aside the titles and the header, but never a line that might be a mistyped time.

    The header is the first line that names a column of times, and that the line under it fits. Without one,
    the table has no names, and begins at the first line that looks like a time. Its rows are not yet split.
    """
    for index, row in enumerate(rows[:MOST_TITLES]):
        # numpy.savetxt writes its header as a comment, and Reaper calls its first column "#".
        above = next((each for each in reversed(comments) if each.line < row.line), None)
        table = _under(row, rows[index + 1 :], wanted) or (above and _under(above, rows[index:], wanted))
        if table := table or (_known_layout(rows[index:]) if wanted is None else None):
            return table
        has_time = isinstance(wanted, int) and is_time(row.split(delimiter_of(row.text)).at(wanted))
        if has_time or _STARTS_LIKE_A_TIME.match(row.text):
            mistyped = [title for title in rows[:index] if _MISTYPED_TIME.match(title.text[:200])]
            if not mistyped:
                return Table(row.line, None, [], 0, rows[index:])
            rows = mistyped
            break
    if rows:
        expected = f"a column {wanted!r}" if isinstance(wanted, str) else "a time, or a header that names one"
        raise line_error(rows[0].line, f"expected {expected}, not {excerpt(rows[0].text)}")
    return Table(0, None, [], 0, [])


def _under(header: Row, rows: list[Row], wanted: Wanted) -> Table | None:
    """Read a row as the header of `rows`. Return None if it is data, or a title such as "Piano onsets"."""
    text = re.sub(r'^"#"|^[#%/ ]+', "", header.text) if header.is_comment else header.text
    delimiter = delimiter_of(text)
    names = Row(0, text).split(delimiter).cells if delimiter else _spaced_names(text, rows, wanted)
    if isinstance(wanted, str):
        columns = [at for at, name in enumerate(names) if name.casefold() == wanted.strip().casefold()]
    else:
        columns = time_columns(names, delimited=bool(delimiter)) if wanted is None else [wanted]
    # No name is a time, and that of the times does not begin with one, as the row "0.5s 60" does.
    if not columns or columns[0] >= len(names) or any(map(is_time, names + names[columns[0]].split()[:1])):
        return None
    table = Table(header.line, delimiter, names, columns[0], rows)
    # A comment is a header only if it has the form or the words of one, or holds the name that is wanted.
    may_be_remark = header.is_comment and not (delimiter or isinstance(wanted, str))
    if (may_be_remark or not rows) and _is_prose(table):
        return None
    if not rows:
        return table
    first = rows[0].split(delimiter)
    unit = first.at(table.column).strip("()[]").lower()
    if delimiter and unit in {*UNIT_WORDS, *OTHER_UNITS} and not any(map(is_time, first.cells)):
        # A row of units becomes part of the names: `time,pitch` over `ms,Hz` is `time (ms),pitch`.
        for at, name in enumerate(names):
            names[at] += f" ({first.at(at)})" if units_in(first.at(at)) - units_in(name) else ""
        return table._replace(rows=rows[1:])
    return table if _fits(table, first, header.is_comment) else None


def _spaced_names(text: str, rows: list[Row], wanted: Wanted) -> list[str]:
    """Split a header at its spaces. "start beat" is one name above one column, and two above two."""
    alone, words = bool(rows) and len(rows[0].text.split()) == 1, words_of(text)
    is_one_name = words and words <= (NAME_WORDS if alone else NAME_WORDS - EVENTS_OR_UNITS)
    if is_one_name or (alone and wanted is not None) or re.fullmatch(r'\s*"[^"]*"', text):
        return [text.strip(' "')]
    # A unit in brackets belongs to the name before it.
    return [name.strip("\"'") for name in re.split(r"\s+(?![\s(\[])", text.strip())]


def _fits(table: Table, first: Row, is_comment: bool) -> bool:
    """Tell whether the `first` row under a supposed header has the columns that the header names."""
    names, cell, width = table.names, first.at(table.column), len(first.cells)
    if table.delimiter and not is_comment:
        # A time that is missing or mistyped is reported later, with its line.
        is_data = not cell or bool(_STARTS_LIKE_A_TIME.match(cell)) or any(map(is_time, first.cells))
        # "Onsets, take 2" is a title above "0,25;60", whose comma is no separator.
        own = delimiter_of(first.text)
        is_title = own != table.delimiter and is_time(first.split(own).at(0))
        return is_data and width > max(1, table.column) and not is_title
    # In "Piano onsets" above "0.5 1", the second word does not name the second column.
    is_named = not table.column or table.delimiter or words_of(names[0]) & (NAME_WORDS | _NOT_A_START)
    is_title = not is_named and is_time(first.at(0)) and not first.at(0).isdecimal()
    # Reaper, whose first column has no name but "#", may leave out the end and length of a marker.
    is_as_wide = len(names) in (1, width) or not names[0]
    return bool(_STARTS_LIKE_A_TIME.match(cell)) and is_as_wide and not is_title


def _is_prose(table: Table) -> bool:
    """Tell by its words alone whether a supposed header is a remark, such as "slow start"."""
    known = [words_of(name) <= {*NAME_WORDS, *_NOT_A_START, *_FILE_WORDS, "name"} for name in table.names]
    if re.search(r"[{<:]|[.!?]$", "".join(table.names)):
        return True
    if table.delimiter:
        return " " in table.names[table.column] and not known[table.column]
    return 2 * sum(known) <= len(known)


def _known_layout(rows: list[Row]) -> Table | None:
    """Recognise two layouts whose times come second: a pandas Series, and Sonic Annotator's rows."""
    delimiter = delimiter_of(rows[0].text) or "\t"
    first, *second = (row.split(delimiter) for row in rows[:2])
    if _SERIES_HEADER.fullmatch(first.text) and is_time(second[0].at(0) if second else first.at(1)):
        return Table(first.line, delimiter, first.cells, 1, rows[1:])
    # Sonic Annotator names the recording in the first cell, and leaves the cells under it empty.
    named_once = first.at(0) and not is_time(first.at(0)) and second and not second[0].at(0)
    if is_time(first.at(1)) and (has_audio_suffix(first.at(0)) or named_once):
        return Table(first.line, delimiter, ["file", "time", *[""] * (len(first.cells) - 2)], 1, rows)
    return None
