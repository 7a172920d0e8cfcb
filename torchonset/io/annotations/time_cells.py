"""Read the times in a column: their spellings, their thousands, and the units that the table states."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from torchonset.io.annotations.rows import Row, Table, column_named, words_of
from torchonset.io.formats.marks import excerpt, line_error

UNIT_WORDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "seconds"),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), "milliseconds"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
# "beat time" is in seconds, but "start beat" is not.
EVENTS_OR_UNITS = {"beat", "bar", "measure", "quarter", "step"}
OTHER_UNITS = {
    *("frame", "frames", "tick", "ticks", "pulses", "ppq", "div", "divs", "hops"),
    *("min", "mins", "minute", "minutes", "hours", "us", "usec", "microseconds", "ns", "nanoseconds"),
    *EVENTS_OR_UNITS,
    *(f"{word}s" for word in EVENTS_OR_UNITS),
}

_NUMBER = re.compile(r"([-+]?(?:(?:\d+\.?|\d*[.,]\d+)(?:e[-+]?\d+)?|inf|infinity)) ?(ms|s|sec)?", re.I)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_SPACED_THOUSANDS = re.compile("[1-9]\\d{0,2}([ '\u2019]\\d{3})+([.,]\\d+)?")
_UNITS_COMMENT = re.compile(r"\W*units?\s*[:=]\s*([a-z]+)(?:\s+at\s+(\d+)\s*hz)?", re.I)
_NO_RATE = "samples need a rate, as in a first line '# units: samples at 44100 Hz'"
_BARS_AND_BEATS = "; if it counts bars and beats, export seconds"
# In seconds: how close onsets never are, how close they seldom are, and how early the last one never is.
_SHORTEST_GAP, _USUAL_GAP, _SHORTEST_SPAN = 0.001, 0.03, 0.01
# Onsets seldom follow each other this closely, in seconds, from the very start of a recording.
_TIGHTEST_RUN = 0.005


def value_of(cell: str) -> float:
    """Read a cell as a time, or give NaN. One with its own unit, as in "0:01.5" or "9 ms", is in seconds."""
    cell = _plain(cell)
    if number := _NUMBER.fullmatch(cell):
        return float(number[1].replace(",", ".")) / (1000 if str(number[2]).lower() == "ms" else 1)
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + float(clock[3].replace(",", "."))
    return value_of(re.sub(r"[^\d.,]", "", cell)) if _SPACED_THOUSANDS.fullmatch(cell) else math.nan


def is_time(cell: str) -> bool:
    """Tell whether a cell can be read as a time."""
    return not math.isnan(value_of(cell))


def ascends(cells: Sequence[str]) -> bool:
    """Tell whether all cells are times, and each is later than the one before."""
    return bool((np.diff([-1.0, *map(value_of, cells)]) > 0).all())


def units_in(name: str) -> set[str]:
    """Find the units that a column's name states, including those that cannot be converted."""
    words = words_of(name)
    if words & {"time", "times", *UNIT_WORDS} and not re.search(r"[(\[] *(beat|bar|measure)", name, re.I):
        words -= EVENTS_OR_UNITS
    return {UNIT_WORDS.get(word, word) for word in words & {*UNIT_WORDS, *OTHER_UNITS}}


def stated_scale(table: Table, comments: list[Row], given: float | None) -> float | None:
    """Find how many units make a second, from the name of the table's column or a `# units:` comment.

    Args:
        given: What the user says. It counts where the file states nothing that can be read.
    """
    stated = dict.fromkeys(sorted(units_in(table.names[table.column])), table.line)
    rate = "".join(table.cells(column_named(table.names, ["rate"], ["sample"]))[:1])
    for row in comments:
        if match := _UNITS_COMMENT.match(row.text):
            stated[UNIT_WORDS.get(match[1].lower(), match[1])] = row.line
            rate = rate or match[2] or ""
    known = {"seconds": 1.0, "milliseconds": 1000.0, "samples": float(rate) if rate.isdecimal() else None}
    scales = {known.get(unit) or given for unit in stated} or {given}
    for unit, line in stated.items():
        if not (known.get(unit) or given):
            cause = _NO_RATE if unit == "samples" else f"cannot read times in {unit}"
            raise line_error(line, f"{cause}; give --time-units, the number of them in a second")
    if len(scales) > 1:
        raise line_error(max(stated.values()), f"the file states different units: {' and '.join(stated)}")
    return scales.pop()


def read_times(table: Table, scale: float | None, *, ours: bool) -> tuple[list[float], float | None]:
    """Read the table's column. Return the times, and how many of their units make a second, if that is known.

    Args:
        scale: The units in a second that the table states. Cells that carry their own unit override it.
        ours: Whether torchonset wrote the numbers, which never groups thousands.
    """
    cells = list(map(_plain, table.cells(table.column)))
    grouping = "" if ours else _thousands_mark(table, cells, scale)
    values, decimal_marks, with_unit = [], set(), set()
    for row, written in zip(table.rows, cells, strict=True):
        cell = written.replace(grouping, "")
        values.append(value_of(cell))
        if math.isnan(values[-1]):
            cause = f"{excerpt(cell)} is not a time" if cell else "the time is missing"
            raise line_error(row.line, cause + _BARS_AND_BEATS * (cell.count(".") == 2))
        decimal_marks |= set(cell) & {".", ","}
        with_unit.add(":" in cell or cell[-1] in "scSC")
        if len(decimal_marks) > 1 or len(with_unit) > 1:
            other = "decimal mark" if len(decimal_marks) > 1 else "spelling"
            raise line_error(row.line, f"{excerpt(cell)} has another {other} than the times above it")
    return values, 1.0 if True in with_unit else scale


def _plain(cell: str) -> str:
    """Replace the wide digits, narrow spaces and minus signs of word processors by plain ones."""
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").strip(" \"'")


def _thousands_mark(table: Table, cells: list[str], scale: float | None) -> str:
    """Find the comma or point that groups thousands, as in "1,500" milliseconds. It is "" if none does."""
    scale = 1000 if all(cell.endswith("ms") for cell in cells) else scale or 1
    cells = [cell.removesuffix("ms").rstrip() for cell in cells]
    for mark, other in (",.", ".,"):
        grouped = re.compile(rf"(0|[1-9]\d{{0,2}}(\{mark}\d{{3}})*)(\{other}\d+)?")
        at = next((at for at, cell in enumerate(cells) if mark in cell), None)
        if at is not None and all(map(grouped.fullmatch, cells)):
            verdict = _groups_thousands(cells, mark, scale, table.delimiter)
            if verdict is None:
                doubt = f"the {mark!r} in {cells[at]!r} could mark decimals or thousands"
                advice = "leave out separators of thousands, or write another number of decimals"
                raise line_error(table.rows[at].line, f"{doubt}; {advice}")
            if verdict:
                return mark
    return ""


def _groups_thousands(cells: list[str], mark: str, scale: float, delimiter: str | None) -> bool | None:
    """Tell whether `mark` groups thousands in cells that allow it. None means that either is plausible."""
    # No number has two decimal marks, and nobody writes fractions of a sample.
    if scale > 1000 or any(mark in cell and len(re.findall("[.,]", cell)) > 1 for cell in cells):
        return True
    unmarked = [value_of(cell) for cell in cells if mark not in cell]
    only_as_thousands = not ascends(cells) and ascends([cell.replace(mark, "") for cell in cells])
    if scale == 1:
        return None if only_as_thousands and max(unmarked, default=0) >= 100 else False
    # These are the seconds if the mark is a decimal one. The other reading makes them 1,000 times longer.
    times = np.unique([value_of(cell) / scale for cell in cells])
    gap = np.median(np.diff(times)) if len(times) > 1 else times[0]
    crowded = gap < _SHORTEST_GAP or times[-1] < _SHORTEST_SPAN
    if unmarked and not ascends(cells):
        return True if only_as_thousands or crowded or mark == delimiter else None
    if mark == "." and delimiter != ";":
        # Points group thousands where commas mark decimals, and there semicolons separate the columns.
        return None if crowded or times[-1] < _TIGHTEST_RUN * len(times) else False
    return True if crowded else None if gap < _USUAL_GAP or mark == delimiter else False
