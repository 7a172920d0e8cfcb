"""Choose the rows and the column of onset times in a table with a header.

Not every row need be an onset of the recording at hand, and a column called "onset" need not hold times.
"""

import re
import unicodedata
from itertools import accumulate
from pathlib import PurePath, PurePosixPath

import numpy as np

from torchonset.io.annotations.headers import file_column, time_columns
from torchonset.io.annotations.rows import Table, column_named, words_of
from torchonset.io.annotations.time_cells import UNIT_WORDS, ascends, units_in, value_of
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

_YES = {"1", "1.0", "1,0", "true", "yes", "y", "x"}
_NO = {"0", "0.0", "0,0", "false", "no", "n", ""}
_TIME_WORDS = {"time", "times", "t", "start", "begin", "position", "onset"}
_CURVE_WORDS = {"onset", "onsets", "strength", "activation", "novelty", "flux", "probability", "odf"}
# This many rows, evenly spaced and this many seconds apart or less, are the frames of a curve.
_CURVE_ROWS, _CURVE_STEP = 20, 0.025


def onset_rows(table: Table, recording: PurePath | None, *, chosen: bool) -> Table:
    """Keep the rows that are onsets, and settle the column of their times unless the user has `chosen` it."""
    if "begin time (s)" in (name.lower() for name in table.names):
        return _raven_rows(table, recording, chosen)
    table = _of_recording(table, recording)
    flags = column_named(table.names, ("onset", "onsets"), ("is", "flag"))
    values = [cell.lower() for cell in table.cells(flags)]
    rivals = [column for column in time_columns(table.names) if column != flags]
    is_own = flags == table.column
    # Onsets at 0 and 1 seconds are possible, but only once each.
    may_be_times = is_own and (chosen or (ascends(values) and not rivals))
    if any(values) and set(values) <= _YES | _NO and not may_be_times:
        if is_own and not rivals:
            raise line_error(table.line, "the onsets are only flags; name the times with --time-column")
        table = table.keep(value in _YES for value in values)
        return table._replace(column=rivals[0]) if is_own else table
    if chosen:
        return table
    column = _past_numbering(table, rivals) if is_own else table.column
    curves = [name for at, name in enumerate(table.names) if at != column and words_of(name) & _CURVE_WORDS]
    steps = np.diff(_values(table, column))
    if curves and len(table.rows) >= _CURVE_ROWS and 0 < steps.max() <= min(_CURVE_STEP, 1.2 * steps.min()):
        raise line_error(table.line, f"{curves[0]!r} has a value for every frame; list only the onsets")
    return table._replace(column=column)


def _values(table: Table, column: int | None) -> np.ndarray:
    """Read a column's numbers, with NaN for any cell that is no finite time. Those are reported later."""
    return np.nan_to_num(list(map(value_of, table.cells(column))), nan=np.nan, posinf=np.nan, neginf=np.nan)


def _past_numbering(table: Table, rivals: list[int]) -> int:
    """Choose between a column that is called just `onset`, which may number the rows, and one of times."""
    own = _values(table, table.column)
    whole = not (own % 1).any()
    for rival in rivals:
        words, units = words_of(table.names[rival]), units_in(table.names[rival])
        if not words <= {*_TIME_WORDS, *UNIT_WORDS, "in"} or ("samples" in units and not whole):
            continue
        if np.allclose(own, _values(table, rival) / (1000 if "milliseconds" in units else 1), 0, 0.001):
            break
        if whole and words & _TIME_WORDS and (units or (np.diff(np.sort(own)) == 1).all()):
            return rival
        if (whole or words & _TIME_WORDS) and ascends(table.cells(rival)):
            choices = f"{table.names[table.column]!r} or {table.names[rival]!r}"
            raise line_error(table.line, f"the times could be {choices}; choose with --time-column")
    return table.column


def _raven_rows(table: Table, recording: PurePath | None, chosen: bool) -> Table:
    """Choose among Raven's selections, where `Begin Time` runs on through a sequence of files."""
    named = {name.lower(): column for column, name in enumerate(table.names)}
    begin, files = named["begin time (s)"], set(table.cells(file_column(table.names))) - {""}
    offset, end = named.get("file offset (s)", begin), named.get("end time (s)")
    shifts = _values(table, begin) - _values(table, offset)
    is_shifted = not chosen and bool((np.abs(shifts) >= 0.001).any())
    if is_shifted and not files:
        raise line_error(table.line, "runs over several files; add the 'Begin File' column in Raven")
    if not chosen and offset == begin and len(files) > 1 and named.keys() & {"begin file", "begin path"}:
        advice = "add 'File Offset (s)' in Raven, or give --time-column if the times start again in each file"
        raise line_error(table.line, f"runs over several files; {advice}")
    if is_shifted and end is not None:
        # `End Time` runs on too, and has no offset of its own.
        for row, time in zip(table.rows, _values(table, end) - shifts, strict=True):
            row.cells[end : end + 1] = [str(time)]
    table = _of_recording(table, recording, must_match=is_shifted)
    # A selection has a row for each view and channel that shows it.
    rows = {(row.at(named.get("selection")) or row.line, row.at(begin)): row for row in table.rows}
    column = offset if is_shifted else table.column if chosen else begin
    return table._replace(column=column, rows=list(rows.values()))


def _of_recording(table: Table, recording: PurePath | None, *, must_match: bool = False) -> Table:
    """Keep the rows of one recording. If all name the same file, that may have been renamed since."""
    # A name may stand on its first row only.
    owners = list(accumulate(table.cells(file_column(table.names)), lambda a, b: b or a, initial=""))[1:]
    names = list(dict.fromkeys(filter(None, owners)))
    if len(names) < (1 if must_match else 2):
        return table
    matches = _best_matches(names, recording) if recording else []
    if len(matches) == 1:
        return table.keep(owner == matches[0] for owner in owners)
    # A table of slices names another file on each row, but all are cut from one recording.
    sources = {re.sub(r".*/|_\d{3,}\.\w+$", "", name) for name in names}
    are_slices = len(names) == len(owners) and len(sources) == 1 and "end" in words_of(" ".join(table.names))
    if are_slices and not matches and not must_match:
        return table
    examples = " and ".join(map(excerpt, names[:2]))
    listed = f"lists {len(names)} recordings, such as {examples}" if names[1:] else f"lists only {examples}"
    wanted = f"; {len(matches) or 'none'} of them could be {recording.name}" if recording else ""
    raise line_error(table.line, f"{listed}{wanted}; give each its own file, or name the recording")


def _best_matches(names: list[str], recording: PurePath) -> list[str]:
    """List the names that end as the recording's path does for the most folders. Its suffix settles a tie."""

    def parts(path: str) -> tuple[str, ...]:
        plain = unicodedata.normalize("NFKC", path).replace("\\", "/")
        return PurePosixPath(without_audio_suffix(plain)).parts[::-1]

    def fit(name: str) -> tuple[int, bool]:
        same = [a == b for a, b in zip(parts(name), parts(recording.as_posix()), strict=False)]
        return [*same, False].index(False), name.endswith(recording.name)

    fits = {name: fit(name) for name in names}
    best = max(fits.values())
    return [name for name in names if fits[name] == best and best[0]]
