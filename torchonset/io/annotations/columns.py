"""Choose the rows and the column of onset times in a table with a header.

Not every row need be an onset of the recording at hand, and a column called "onset" need not hold times.
"""

import re
import unicodedata
from itertools import accumulate
from pathlib import PurePath, PurePosixPath

import numpy as np

from torchonset.io.annotations.headers import Header, column_named, file_column, time_columns
from torchonset.io.annotations.rows import Cells, words_of
from torchonset.io.annotations.time_cells import UNIT_WORDS, ascends, units_in, value_of
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

_YES = {"1", "1.0", "1,0", "true", "yes", "y", "x"}
_NO = {"0", "0.0", "0,0", "false", "no", "n", ""}
_TIME_WORDS = {"time", "times", "t", "start", "begin", "position", "onset"}
_CURVE_WORDS = {"onset", "onsets", "strength", "activation", "novelty", "flux", "probability", "odf"}
# This many rows, evenly spaced and this many seconds apart or less, are the frames of a curve.
_CURVE_ROWS, _CURVE_STEP = 20, 0.025


def onset_rows(
    header: Header, rows: list[Cells], recording: PurePath | None, *, chosen: bool
) -> tuple[int, list[Cells]]:
    """Return the column of the times, and the rows that are onsets. A `chosen` column is not doubted."""
    if "begin time (s)" in (name.lower() for name in header.names):
        return _raven_rows(header, rows, recording, chosen)
    rows = _of_recording(header, rows, recording)
    flags = column_named(header.names, ("onset", "onsets"), ("is", "flag"))
    values = [row.at(flags).lower() for row in rows]
    rivals = [column for column in time_columns(header.names) if column != flags]
    is_own = flags == header.column
    # Onsets at 0 and 1 seconds are possible, but only once each.
    may_be_times = is_own and (chosen or (ascends(values) and not rivals))
    if any(values) and set(values) <= _YES | _NO and not may_be_times:
        if is_own and not rivals:
            name = header.names[header.column]
            raise line_error(header.line, f"{name!r} holds flags; name the times with --time-column")
        return rivals[0] if is_own else header.column, [row for row in rows if row.at(flags).lower() in _YES]
    if chosen:
        return header.column, rows
    column = _past_numbering(header, rows, rivals) if is_own else header.column
    _check_no_curve(header, rows, column)
    return column, rows


def _values(rows: list[Cells], column: int) -> np.ndarray:
    return np.array([value_of(row.at(column)) for row in rows])


def _past_numbering(header: Header, rows: list[Cells], rivals: list[int]) -> int:
    """Choose between a column that is called just `onset`, which may number the rows, and one of times."""
    own = _values(rows, header.column)
    whole = not (own % 1).any()
    for rival in rivals:
        name, times = header.names[rival], _values(rows, rival)
        words, units = words_of(name), units_in(name)
        if not words <= {*_TIME_WORDS, *UNIT_WORDS, "in"} or ("samples" in units and not whole):
            continue
        if np.allclose(own, times / (1000 if "milliseconds" in units else 1), rtol=0, atol=0.001):
            break
        if whole and words & _TIME_WORDS and (units or (np.diff(np.sort(own)) == 1).all()):
            return rival
        if (whole or words & _TIME_WORDS) and ascends([row.at(rival) for row in rows]):
            choices = f"{header.names[header.column]!r} or {name!r}"
            raise line_error(header.line, f"the times could be {choices}; choose with --time-column")
    return header.column


def _check_no_curve(header: Header, rows: list[Cells], column: int) -> None:
    """Refuse a table with a strength for every frame, which is no list of onsets."""
    curves = [name for at, name in enumerate(header.names) if at != column and words_of(name) & _CURVE_WORDS]
    steps = np.diff(_values(rows, column))
    if curves and len(rows) >= _CURVE_ROWS and 0 < steps.max() <= min(_CURVE_STEP, 1.2 * steps.min()):
        raise line_error(header.line, f"{curves[0]!r} has a value for every frame; list only the onsets")


def _raven_rows(
    header: Header, rows: list[Cells], recording: PurePath | None, chosen: bool
) -> tuple[int, list[Cells]]:
    """Choose among Raven's selections, where `Begin Time` runs on through a sequence of files."""
    named = {name.lower(): column for column, name in enumerate(header.names)}
    begin, files = named["begin time (s)"], file_column(header.names)
    offset = named.get("file offset (s)", begin)
    shifted = bool((np.abs(_values(rows, begin) - _values(rows, offset)) >= 0.001).any())
    is_sequence = (
        named.keys() & {"begin file", "begin path"} and len({row.at(files) for row in rows} - {""}) > 1
    )
    if not chosen and shifted and files is None:
        raise line_error(header.line, "runs over several files; add the 'Begin File' column in Raven")
    if not chosen and is_sequence and offset == begin:
        raise line_error(
            header.line,
            "runs over several files; add 'File Offset (s)' in Raven,"
            " or give --time-column if the times start again in each file",
        )
    rows = _of_recording(header, rows, recording, must_match=shifted)
    if "selection" in named and "view" in named:
        # A selection has a row for each view and channel that shows it.
        rows = list({(row.at(named["selection"]), row.at(begin)): row for row in rows}.values())
    if chosen or not shifted:
        return header.column if chosen else begin, rows
    end = named.get("end time (s)")
    for row in rows:
        if end is not None and row.at(end):
            # `End Time` runs on too, and has no offset of its own.
            row.cells[end] = str(value_of(row.at(end)) - value_of(row.at(begin)) + value_of(row.at(offset)))
    return offset, rows


def _of_recording(
    header: Header, rows: list[Cells], recording: PurePath | None, *, must_match: bool = False
) -> list[Cells]:
    """Keep the rows of one recording. If all name the same file, that may have been renamed since."""
    column = file_column(header.names)
    # A name may stand on its first row only.
    owners = list(accumulate((row.at(column) for row in rows), lambda above, own: own or above))
    names = list(dict.fromkeys(filter(None, owners)))
    if len(names) < (1 if must_match else 2):
        return rows
    matches = _best_matches(names, recording) if recording else []
    if len(matches) == 1:
        return [row for row, owner in zip(rows, owners, strict=True) if owner == matches[0]]
    # A table of slices names another file on each row, but all are cut from one recording.
    sources = {re.sub(r".*/|_\d{3,}\.\w+$", "", name) for name in names}
    are_slices = len(names) == len(rows) and len(sources) == 1 and "end" in words_of(" ".join(header.names))
    if are_slices and not matches and not must_match:
        return rows
    examples = " and ".join(map(excerpt, names[:2]))
    listed = f"lists {len(names)} recordings, such as {examples}" if names[1:] else f"lists only {examples}"
    wanted = f"; {len(matches) or 'none'} of them could be {recording.name}" if recording else ""
    raise line_error(header.line, f"{listed}{wanted}; give each its own file, or name the recording")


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
