"""Tables with a header in which not every row is an onset of the recording at hand."""

import re
import unicodedata
from itertools import pairwise
from pathlib import PurePath, PurePosixPath
from typing import NamedTuple

from torchonset.io.annotations.headers import Header, file_column, time_columns
from torchonset.io.annotations.rows import words_of
from torchonset.io.annotations.time_cells import NUMBER, UNIT_WORDS, ascends, is_time, to_float, unit_words
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

_YES = {"1", "1.0", "1,0", "true", "yes", "y", "x"}
_NO = {"0", "0.0", "0,0", "false", "no", "n", ""}
_TIME_WORDS = {"time", "times", "t", "timestamp", "start", "begin", "position", "onset"}
_CURVE_WORDS = {"onset", "onsets", "strength", "activation", "novelty", "flux", "probability", "odf"}
# This many rows, evenly spaced and this close, are the frames of a curve.
_CURVE_ROWS, _CURVE_STEP = 20, 0.025


class CellRow(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def onset_rows(
    header: Header, rows: list[CellRow], recording: PurePath | None, *, chosen: bool
) -> tuple[Header, list[CellRow]]:
    """The header with the right column, and the rows that are onsets. A `chosen` column is not checked."""
    if "begin time (s)" in (name.lower() for name in header.names):
        return _raven_rows(header, rows, recording, chosen)
    rows = _of_recording(header, rows, recording, file_column(header.names))
    flags = _flag_column(header, rows, chosen)
    if flags is not None:
        others = [column for column in time_columns(header.names) if column != flags]
        if flags == header.column and not others:
            raise line_error(
                header.line, f"{header.names[flags]!r} holds flags; name the times with --time-column"
            )
        header = header._replace(column=others[0]) if flags == header.column else header
        return header, [row for row in rows if row.cell(flags).lower() in _YES]
    if not chosen:
        header = _past_numbering(header, rows)
        _check_no_curve(header, rows)
    return header, rows


def _raven_rows(
    header: Header, rows: list[CellRow], recording: PurePath | None, chosen: bool
) -> tuple[Header, list[CellRow]]:
    """Raven's selections. `Begin Time` runs on through a sequence of files, and `File Offset` does not."""
    columns = {name.lower(): column for column, name in enumerate(header.names)}
    files = columns.get("begin path", columns.get("begin file", file_column(header.names)))
    begin, offset = columns["begin time (s)"], columns.get("file offset (s)")
    several = files is not None and len({row.cell(files) for row in rows} - {""}) > 1
    shifted = offset is not None and not _same_times(rows, begin, offset)
    if not chosen:
        if shifted and files is None:
            raise line_error(header.line, "runs over several files; add the 'Begin File' column in Raven")
        if several and offset is None and files != file_column(header.names):
            raise line_error(
                header.line,
                "runs over several files; add 'File Offset (s)' in Raven,"
                " or give --time-column if the times start again in each file",
            )
        header = header._replace(column=offset if shifted and offset is not None else begin)
    rows = _of_recording(header, rows, recording, files, must_match=shifted)
    if "selection" in columns and "view" in columns:
        # A selection has a row for each view and channel that shows it.
        rows = list({(row.cell(columns["selection"]), row.cell(header.column)): row for row in rows}.values())
    return header, rows


def _same_times(rows: list[CellRow], one: int, other: int, scale: float = 1.0) -> bool:
    """Whether two columns agree to a millisecond, where `other` has `scale` units in a second."""
    pairs = [(row.cell(one), row.cell(other)) for row in rows]
    return all(
        a == b
        or bool(
            NUMBER.fullmatch(a) and NUMBER.fullmatch(b) and abs(to_float(a) - to_float(b) / scale) < 0.001
        )
        for a, b in pairs
    )


def _past_numbering(header: Header, rows: list[CellRow]) -> Header:
    """A column that is called just `onset` may number the onsets, with their times in another."""
    name = header.names[header.column]
    cells = [row.cell(header.column) for row in rows]
    if not words_of(name) <= {"onset", "onsets", "note", "event"} or not all(map(NUMBER.fullmatch, cells)):
        return header
    ordered = sorted(rows, key=lambda row: to_float(row.cell(header.column)))
    values = sorted(map(to_float, cells))
    whole = all(value.is_integer() for value in values)
    counting = whole and all(b - a == 1 for a, b in pairwise(values))
    for rival in time_columns(header.names)[1:]:
        other, times = header.names[rival], [row.cell(rival) for row in ordered]
        units = {UNIT_WORDS.get(word, word) for word in unit_words(other)}
        names_a_time = words_of(other) & _TIME_WORDS and words_of(other) <= _TIME_WORDS | unit_words(
            other
        ) | {"in"}
        if not (names_a_time or (whole and words_of(other) <= set(UNIT_WORDS) and "samples" not in units)):
            continue
        # A cell that is no time is reported later, and must not tip the choice.
        rising = any(map(is_time, times)) and ascends(list(filter(NUMBER.fullmatch, times)))
        if not (rising or (counting and names_a_time)):
            continue
        if _same_times(rows, header.column, rival, 1000 if "milliseconds" in units else 1):
            return header
        if whole and names_a_time and (units or counting):
            return header._replace(column=rival)
        # A time stamp or a count of frames beside fractions of a second is no rival.
        if whole or (units <= {"seconds", "milliseconds"} and "timestamp" not in words_of(other)):
            raise line_error(
                header.line, f"the times could be {name!r} or {other!r}; choose with --time-column"
            )
    return header


def _flag_column(header: Header, rows: list[CellRow], chosen: bool) -> int | None:
    """The column that marks onsets with 1 and other rows with 0."""
    rivals = [column for column in time_columns(header.names) if column != header.column]
    for column, name in enumerate(header.names):
        if not words_of(name) & {"onset", "onsets"} or not words_of(name) <= {
            "onset",
            "onsets",
            "is",
            "flag",
        }:
            continue
        values = [row.cell(column).lower() for row in rows]
        if not set(values) <= _YES | _NO:
            continue
        if column != header.column:
            return column if any(values) else None
        # Onsets at 0 and 1 seconds are possible, but only once each.
        plain_time = any(words_of(header.names[rival]) & {"time", "t", "timestamp"} for rival in rivals)
        if not chosen and any(values) and (not ascends(values) or plain_time):
            return column
    return None


def _check_no_curve(header: Header, rows: list[CellRow]) -> None:
    """A value for each frame is no list of onsets, whichever of its columns is called "onset"."""
    name = header.names[header.column]
    times = [row.cell(header.column) for row in rows]
    for rival in time_columns(header.names)[1:]:
        plain = words_of(header.names[rival]) <= {"time", "t", "s", "sec", "seconds"}
        if plain and _falls(times) and ascends([row.cell(rival) for row in rows]):
            choices = f"{name!r} or {header.names[rival]!r}"
            raise line_error(header.line, f"the times could be {choices}; choose with --time-column")
    curves = [each for each in header.names if each != name and words_of(each) & _CURVE_WORDS]
    if curves and len(times) >= _CURVE_ROWS and ascends(times):
        steps = [b - a for a, b in pairwise(map(to_float, times))]
        if max(steps) <= min(_CURVE_STEP, 1.2 * min(steps)):
            raise line_error(header.line, f"{curves[0]!r} has a value for every frame; list only the onsets")


def _falls(cells: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells)) and any(a > b for a, b in pairwise(map(to_float, cells)))


def _of_recording(
    header: Header,
    rows: list[CellRow],
    recording: PurePath | None,
    column: int | None,
    *,
    must_match: bool = False,
) -> list[CellRow]:
    """The rows that `column` gives to a recording. If all name one file, that may have been renamed."""
    if column is None:
        return rows
    # A name may stand on its first row only.
    owners = [row.cell(column) for row in rows]
    for at in range(1, len(owners)):
        owners[at] = owners[at] or owners[at - 1]
    names = list(dict.fromkeys(filter(None, owners)))
    if len(names) < (1 if must_match else 2):
        return rows
    matches = _best_matches(names, recording) if recording else []
    if len(matches) == 1:
        return [row for row, owner in zip(rows, owners, strict=True) if owner == matches[0]]
    if not matches and not must_match and _are_slices(header, names, len(rows)):
        return rows
    examples = " and ".join(map(excerpt, names[:2]))
    listed = f"lists {len(names)} recordings, such as {examples}" if names[1:] else f"lists only {examples}"
    wanted = f"; {len(matches) or 'none'} of them could be {recording.name}" if recording else ""
    raise line_error(header.line, f"{listed}{wanted}; give each its own file, or name the recording")


def _are_slices(header: Header, names: list[str], count: int) -> bool:
    """A table of slices names a file on each row, but all are cut from one recording."""
    sources = {re.sub(r"_\d{3,}\.\w+$", "", name) for name in names}
    return len(names) == count and len(sources) == 1 and any("end" in words_of(each) for each in header.names)


def _best_matches(names: list[str], recording: PurePath) -> list[str]:
    """The names that end as the recording's path does for the most folders; its suffix settles a tie."""

    def parts(path: str) -> list[str]:
        plain = unicodedata.normalize("NFKC", path).replace("\\", "/")
        return list(PurePosixPath(without_audio_suffix(plain)).parts[::-1])

    def fit(name: str) -> tuple[int, bool]:
        same = [a == b for a, b in zip(parts(name), wanted, strict=False)]
        return [*same, False].index(False), name.endswith(recording.name)

    wanted = parts(recording.as_posix())
    fits = dict(zip(names, map(fit, names), strict=True))
    best = max(fits.values())
    return [name for name in names if fits[name] == best and best[0]]
