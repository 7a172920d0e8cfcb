"""The times in a column: their spellings, their thousands, and the units that the table states."""

import re
from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from torchonset.errors import AnnotationError
from torchonset.io.annotations.rows import Line, words_of
from torchonset.io.formats.marks import Marks, excerpt, line_error
from torchonset.io.formats.units import per_second

NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf|infinity)", re.I)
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
SUMMARY_LABELS = {"total", "sum", "mean", "average"}

_CLOCK = re.compile(r"(?:(\d+):)?(\d+):([0-5]\d(?:[.,]\d+)?)")
_WITH_UNIT = re.compile(r"(.*\d) ?(ms|s|sec)")
_UNITS_COMMENT = re.compile(r"\W*units?\s*[:=]\s*([a-z]+)(?:\s+at\s+(\d+)\s*hz)?", re.I)
_SPACED_THOUSANDS = re.compile("[1-9]\\d{0,2}([ '\u2019]\\d{3})+([.,]\\d+)?")
# In seconds: how close onsets never are, how close they seldom are, and how early the last one never is.
_SHORTEST_GAP, _USUAL_GAP, _SHORTEST_SPAN = 0.001, 0.03, 0.01


def is_time(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell))


def to_float(number: str) -> float:
    return float(number.replace(",", "."))


def ascends(cells: Sequence[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells)) and all(a < b for a, b in pairwise(map(to_float, cells)))


def unit_words(name: str) -> set[str]:
    """The units, readable or not, that a column's name states."""
    words = words_of(name.replace("\u03bc", "u"))
    if words & {"time", "times", *UNIT_WORDS} and not re.search(r"[(\[] *(beat|bar|measure)", name, re.I):
        words -= EVENTS_OR_UNITS
    return words & {*UNIT_WORDS, *OTHER_UNITS}


def stated_scale(
    comments: list[Line], name: Line | None, rate: str | None, given: float | None
) -> float | None:
    """Units in a second, if a `# units:` comment or the column's `name` tells; or else those `given`."""
    statements = []
    for row in comments:
        if match := _UNITS_COMMENT.match(row.text):
            statements.append((row.line, match[1].lower()))
            rate = rate or match[2]
    if name:
        statements += [(name.line, word) for word in sorted(unit_words(name.text))]
    scales = set()
    for line, word in statements:
        scale = per_second(UNIT_WORDS[word], float(rate or 0)) if word in UNIT_WORDS else None
        if not (scale or given):
            raise line_error(
                line,
                "samples need a rate; add a line like '# units: samples at 44100 Hz', or give --time-units"
                if word in UNIT_WORDS
                else f"cannot read times in {word}; give --time-units, the number of them in a second",
            )
        scales.add(scale or given)
    if len(scales) > 1:
        raise AnnotationError(f"lines {statements[0][0]} and {statements[-1][0]} state different units")
    return scales.pop() if scales else given


def read_times(
    column: list[Line], scale: float | None, delimiter: str | None, *, ours: bool = False
) -> Marks:
    """A column's cells as times. Cells that carry their own unit override `scale`.

    Args:
        ours: Whether the units are stated as torchonset does it, which writes no separators of thousands.
    """
    marks = Marks()
    decimal_marks: set[str] = set()
    kinds: set[bool] = set()
    as_written = ours and all(re.fullmatch(r"\d+\.\d{3}", cell) for _, cell in column)
    for line, cell in column if as_written else _without_thousands(column, scale, delimiter):
        value, has_unit = _read_time(cell, line)
        kinds.add(has_unit)
        decimal_marks.update(mark for mark in ".," if mark in cell)
        if len(decimal_marks) > 1:
            raise line_error(line, f"{excerpt(cell)} has another decimal mark than the lines above it")
        if len(kinds) > 1:
            raise line_error(line, f"{excerpt(cell)} is written in another way than the times above it")
        marks.add(value, line)
    marks.per_second = 1.0 if True in kinds else scale
    return marks


def has_spaced_thousands(cell: str) -> bool:
    return bool(_SPACED_THOUSANDS.fullmatch(cell))


def _read_time(cell: str, line: int) -> tuple[float, bool]:
    """A cell's value, and whether it carried its own unit, in which case the value is in seconds."""
    if NUMBER.fullmatch(cell):
        return to_float(cell), False
    if clock := _CLOCK.fullmatch(cell):
        return 3600 * float(clock[1] or 0) + 60 * float(clock[2]) + to_float(clock[3]), True
    if (suffixed := _WITH_UNIT.fullmatch(cell)) and NUMBER.fullmatch(suffixed[1]):
        return to_float(suffixed[1]) / (1000 if suffixed[2] == "ms" else 1), True
    if has_spaced_thousands(cell):
        return to_float(re.sub(r"[^\d.,]", "", cell)), False
    if re.fullmatch(r"\d+\.\d+\.\d\d", cell):
        raise line_error(line, f"{excerpt(cell)} is not a time; if it counts bars and beats, export seconds")
    raise line_error(line, f"{excerpt(cell)} is not a time" if cell else "the time is missing")


def _without_thousands(column: list[Line], scale: float | None, delimiter: str | None) -> list[Line]:
    """Take out commas or points that group thousands, as in "1,500" milliseconds."""
    if column and all(cell.endswith("ms") for _, cell in column):
        bare = [Line(line, cell.removesuffix("ms").rstrip()) for line, cell in column]
        return [Line(line, f"{cell}ms") for line, cell in _without_thousands(bare, 1000.0, delimiter)]
    for mark, other in (",.", ".,"):
        spelling = re.compile(rf"(0|[1-9]\d{{0,2}}(\{mark}\d{{3}})*)(\{other}\d+)?")
        marked = next((row for row in column if mark in row.text), None)
        if marked is None or not all(spelling.fullmatch(cell) for _, cell in column):
            continue
        verdict = _groups_thousands([cell for _, cell in column], mark, scale, delimiter)
        if verdict is None:
            raise line_error(
                marked.line,
                f"the {mark!r} in {excerpt(marked.text)} could mark decimals or thousands;"
                " leave out separators of thousands, or write another number of decimals",
            )
        if verdict:
            return [Line(line, cell.replace(mark, "")) for line, cell in column]
    return column


def _groups_thousands(cells: list[str], mark: str, scale: float | None, delimiter: str | None) -> bool | None:
    """Whether `mark` groups thousands in cells that can all be read so. None if either is plausible."""
    if any(mark in cell and len(re.findall("[.,]", cell)) > 1 for cell in cells):
        return True
    plain = [to_float(cell) for cell in cells if mark not in cell]
    as_decimals, as_thousands = ascends(cells), ascends([cell.replace(mark, "") for cell in cells])
    if scale is None or scale == 1:
        return None if as_thousands and not as_decimals and max(plain, default=0) >= 100 else False
    # Nobody writes fractions of a sample.
    if scale > 1000 or (as_thousands and not as_decimals):
        return True
    gaps = [b - a for a, b in pairwise(sorted(set(map(to_float, cells))))]
    # The usual gap in seconds if the mark is a decimal one. The other reading makes it 1,000 times longer.
    gap = median(gaps) / scale if gaps else to_float(cells[0]) / scale
    crowded = gap < _SHORTEST_GAP or max(map(to_float, cells)) < _SHORTEST_SPAN * scale
    if plain and not as_decimals:
        return True if mark == delimiter or crowded else None
    if mark == "." and delimiter != ";":
        # Points group thousands where commas mark decimals, and there semicolons separate the columns.
        return None if crowded else False
    if crowded:
        return True
    if gap < _USUAL_GAP:
        return True if mark == delimiter else None
    return None if mark == delimiter else False
