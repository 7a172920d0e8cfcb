"""Finding a table's header, and the column of onset times in it."""

import re
from itertools import pairwise
from typing import NamedTuple

from torchonset.io.annotations.rows import MOST_LINES_ABOVE_DATA, Line, delimiter_of, split_cells, words_of
from torchonset.io.annotations.time_cells import (
    EVENTS_OR_UNITS,
    NUMBER,
    OTHER_UNITS,
    UNIT_WORDS,
    is_time,
    to_float,
    unit_words,
)
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

_STARTS_LIKE_A_TIME = re.compile(
    r"""[\s"',;]*([-+]?[.,]?\d|[-+]?(nan|inf|infinity|na|n/a|null|none)\b|#)""", re.I
)
# No word at all, or one word and then a decimal: "O.5", "about 0.5".
_MISTYPED_TIME = re.compile(r"\W*[a-z]?\W*\d[\W\d]*$|\W*[^\W\d]*\W*\d+[.,]\d", re.I)

# From the surest name for the column of onset times to the least sure.
_TIME_WORDS = (
    {"onset", "onsets"},
    {"start", "begin", "starttime"},
    {"time", "times", "timestamp", "t", "position", "zeit", "temps", "tiempo"},
    set(UNIT_WORDS),
)
_NAME_WORDS = set().union(*_TIME_WORDS, OTHER_UNITS, {"in", "note", "event"})
_NOT_A_START = {
    *("end", "stop", "offset", "duration", "length", "interval", "rate", "error"),
    *("strength", "confidence", "probability", "type", "label", "id", "index", "number", "count"),
}
_FILE_WORDS = {"audio", "file", "filename", "fname", "filepath", "path", "recording", "wav", "wavfile"}


class Header(NamedTuple):
    """`column` is the index of the times."""

    line: int
    delimiter: str | None
    names: list[str]
    column: int


def cells_of(text: str, delimiter: str | None) -> list[str]:
    """The cells of a row of times. With no delimiter, spaces separate them."""
    cells = split_cells(text, delimiter) if delimiter else re.sub(r"(?<=\d) (?=ms\b)", "", text).split()
    return [cell.strip(" \t\"'") for cell in cells]


def time_columns(names: list[str], *, delimited: bool = True) -> list[int]:
    """The columns whose names may stand for onset times, the likeliest first."""
    candidates = [
        (bool(unit_words(names[column]) & OTHER_UNITS), not words <= _NAME_WORDS, rank, column)
        for rank, wanted in enumerate(_TIME_WORDS)
        for column, words in enumerate(map(words_of, names))
        if words & wanted
        and "#" not in names[column]
        and (words <= _NAME_WORDS or (delimited and not words & _NOT_A_START))
    ]
    return list(dict.fromkeys(candidate[-1] for candidate in sorted(candidates)))


def file_column(names: list[str]) -> int | None:
    """The column that names a recording: `audio`, or else such as `path` or `File name`."""
    columns = [
        (words != {"audio"}, column)
        for column, words in enumerate(map(words_of, names))
        if words & _FILE_WORDS and words <= _FILE_WORDS | {"name", "id", "sound", "source"}
    ]
    return min(columns)[1] if columns else None


def split_off_header(rows: list[Line], comments: list[Line]) -> tuple[Header | None, list[Line]]:
    """Set aside titles and the header, but never a line that might be a mistyped time."""
    rows = _with_units_in_header(rows)
    above = rows[:MOST_LINES_ABOVE_DATA]
    start = next(
        (index for index, row in enumerate(above) if _STARTS_LIKE_A_TIME.match(row.text)), len(above)
    )
    for index in reversed(range(start)):
        header = _as_header(rows[index].line, rows[index].text)
        lone = index + 1 < len(rows) and is_time(rows[index + 1].text.strip())
        if header and lone and not header.delimiter and words_of(rows[index].text) <= _NAME_WORDS:
            # "start beat" is one name above one column, and two above two.
            header = header._replace(names=[rows[index].text], column=0)
        if header and (data := _rows_under(header, rows[index + 1 :])) is not None:
            return header, data
    for index in range(min(start + 1, len(rows))):
        if found := _commented_header(rows[index:], comments) or _unnamed_columns(rows[index:]):
            return found
        if index < start and _MISTYPED_TIME.match(rows[index].text[:200]):
            raise _no_time(rows[index])
    if rows and start == len(above):
        raise _no_time(rows[0])
    return None, rows[start:]


def _with_units_in_header(rows: list[Line]) -> list[Line]:
    """Merge a row of units into the header above it: `time,pitch` over `ms,Hz` becomes `time (ms),pitch`."""
    for index, (first, second) in enumerate(pairwise(rows[:MOST_LINES_ABOVE_DATA])):
        if _STARTS_LIKE_A_TIME.match(first.text):
            break
        header = None if re.search(r"\d", second.text) else _as_header(*first)
        if not (header and header.delimiter and all(header.names[1:])):
            continue
        units = [cell.strip("()[]") for cell in cells_of(second.text, header.delimiter)]
        units += [""] * (len(header.names) - len(units))
        if units[header.column].lower() in {"-", *UNIT_WORDS, *OTHER_UNITS}:
            names = [
                f"{name} ({unit})" if unit_words(unit) and not _same_units(name, unit) else name
                for name, unit in zip(header.names, units, strict=False)
            ]
            merged = Line(first.line, header.delimiter.join(f'"{name}"' for name in names))
            return [*rows[:index], merged, *rows[index + 2 :]]
    return rows


def _same_units(one: str, other: str) -> bool:
    first, second = ({UNIT_WORDS.get(word, word) for word in unit_words(each)} for each in (one, other))
    return first == second


def split_at_column(rows: list[Line], comments: list[Line], name: str) -> tuple[Header, list[Line]] | None:
    """The header that has a column of this name, and the rows under it."""
    above = rows[:MOST_LINES_ABOVE_DATA]
    hidden = [Line(row.line, row.text.lstrip("#%/ ")) for row in comments[:MOST_LINES_ABOVE_DATA]]
    for line, text in (*above, *hidden):
        delimiter = delimiter_of(text)
        names = [text.strip()] if _same(text, name) else _names(text, delimiter)
        for column in (column for column, each in enumerate(names) if _same(each, name)):
            header = Header(line, delimiter, names, column)
            data = _rows_under(header, [row for row in rows if row.line > line])
            if data is not None:
                return header, data
    return None


def _same(name: str, other: str) -> bool:
    return name.strip(" \"'").casefold() == other.strip().casefold()


def _no_time(row: Line) -> Exception:
    return line_error(row.line, f"expected a time, or a header that names one, not {excerpt(row.text)}")


def _names(text: str, delimiter: str | None) -> list[str]:
    if delimiter:
        return cells_of(text, delimiter)
    # A unit belongs to the name before it: "time (ms)", "onset time in seconds".
    whole = words_of(text) <= _NAME_WORDS - EVENTS_OR_UNITS or re.fullmatch(r'\s*"[^"]*"', text)
    return [text] if whole else re.split(r"\s+(?![\s(\[])", text.strip())


def _as_header(line: int, text: str) -> Header | None:
    delimiter = delimiter_of(text)
    names = _names(text, delimiter)
    if any(is_time(name) for name in names):
        return None
    columns = time_columns(names, delimited=delimiter is not None)
    return Header(line, delimiter, names, columns[0]) if columns else None


def _commented_header(rows: list[Line], comments: list[Line]) -> tuple[Header, list[Line]] | None:
    """numpy.savetxt writes its header as a comment, and Reaper calls its first column "#"."""
    last = next((row for row in reversed(comments) if row.line < rows[0].line), None)
    header = _as_header(last.line, re.sub(r'^"#"|^[#%/ ]+', "", last.text)) if last else None
    if not (header and header.delimiter):
        return None
    cells = cells_of(rows[0].text, header.delimiter)
    narrower = not header.names[0] and header.column < len(cells) < len(header.names) and cells[0][:1] == "M"
    fits = len(cells) == len(header.names) or narrower
    return (header, rows) if fits and _STARTS_LIKE_A_TIME.match(cells[header.column]) else None


def _unnamed_columns(rows: list[Line]) -> tuple[Header, list[Line]] | None:
    """Two layouts whose times come second: a pandas Series, and Sonic Annotator's, with a recording first."""
    line, text = rows[0]
    delimiter = delimiter_of(text)
    first = cells_of(text, delimiter)
    if delimiter is None or len(first) < 2:
        return None
    second = cells_of(rows[1].text, delimiter) if len(rows) > 1 else []
    numbered = bool(re.fullmatch(r"0([.,]0*)?(e\+?0+)?", first[1], re.I))
    if not first[0] and not any(first[2:]) and (numbered or not is_time(first[1])):
        indexed = all(_is_index(cells_of(row.text, delimiter)) for row in rows[1:])
        if indexed and (second or numbered):
            return Header(line, delimiter, first, 1), rows[1:]
    named_once = first[0] and not is_time(first[0]) and len(second) > 1 and not second[0]
    if is_time(first[1]) and (has_audio_suffix(first[0]) or named_once):
        return Header(line, delimiter, ["file", "time", *[""] * (len(first) - 2)], 1), rows
    return None


def _is_index(cells: list[str]) -> bool:
    whole = NUMBER.fullmatch(cells[0]) and to_float(cells[0]).is_integer()
    return bool(whole) and len(cells) > 1 and not any(cells[2:])


def _rows_under(header: Header, rows: list[Line]) -> list[Line] | None:
    """The data, or None if the supposed header is a title that happens to hold a word like "onsets"."""
    if rows and re.fullmatch(r"[-=_+|:\s]+", rows[0].text):
        rows = rows[1:]
    if not rows:
        return None if _is_prose(header) else rows
    if len(header.names) == 1:
        return rows if _STARTS_LIKE_A_TIME.match(rows[0].text) else None
    cells = cells_of(rows[0].text, header.delimiter)
    if header.delimiter is None:
        fits = len(cells) == len(header.names) and bool(_STARTS_LIKE_A_TIME.match(cells[header.column]))
        # In "Piano onsets" above "0.5 1", the second word does not name the second column.
        titled = header.column and words_of(header.names[0]).isdisjoint(_NAME_WORDS | _NOT_A_START)
        return rows if fits and not (titled and re.match(r"\d*[.,]\d", cells[0])) else None
    return rows if len(cells) > max(1, header.column) else None


def _is_prose(header: Header) -> bool:
    """With no rows under it, only its own words tell a header from a remark such as "slow start"."""
    if re.search(r"[{<:]|[.!?]$", "".join(header.names)):
        return True
    known = _NAME_WORDS | _NOT_A_START | _FILE_WORDS | {"pitch", "velocity", "name"}
    if header.delimiter is None:
        return 2 * sum(words_of(name) <= known for name in header.names) <= len(header.names)
    name = header.names[header.column]
    return " " in name and not words_of(name) <= known
