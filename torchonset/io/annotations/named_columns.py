"""Tables with a header in which not every row is an onset of the recording at hand."""

import re
import unicodedata
from itertools import pairwise
from pathlib import PurePath, PurePosixPath
from typing import NamedTuple

from torchonset.io.annotations.headers import Header, file_column, time_columns
from torchonset.io.annotations.rows import words_of
from torchonset.io.annotations.time_cells import NUMBER, ascends, to_float
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.formats.marks import excerpt, line_error

_YES = {"1", "1.0", "1,0", "true", "yes", "y", "x"}
_NO = {"0", "0.0", "0,0", "false", "no", "n", ""}
_CURVE_WORDS = {"onset", "onsets", "strength", "activation", "novelty", "flux", "probability", "odf"}
# This many rows, evenly spaced and this close, are the frames of a curve.
_CURVE_ROWS, _CURVE_STEP = 20, 0.025


class Record(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def onset_records(
    header: Header, records: list[Record], recording: PurePath | None, *, chosen: bool
) -> tuple[Header, list[Record]]:
    """The header with the right column, and the rows that are onsets. A `chosen` column is not doubted."""
    records = _of_recording(header, records, recording)
    flags = _flag_column(header, records, chosen)
    if flags is not None:
        others = [column for column in time_columns(header.names) if column != flags]
        if flags == header.column and not others:
            raise line_error(
                header.line, f"{header.names[flags]!r} holds flags; name the times with --time-column"
            )
        header = header._replace(column=others[0]) if flags == header.column else header
        return header, [record for record in records if record.cell(flags).lower() in _YES]
    if not chosen:
        _check_no_curve(header, records)
    return header, records


def _flag_column(header: Header, records: list[Record], chosen: bool) -> int | None:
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
        values = [record.cell(column).lower() for record in records]
        if not set(values) <= _YES | _NO:
            continue
        if column != header.column:
            return column if any(values) else None
        # Onsets at 0 and 1 seconds are possible, but only once each.
        plain_time = any(words_of(header.names[rival]) & {"time", "t", "timestamp"} for rival in rivals)
        if not chosen and any(values) and (not ascends(values) or plain_time):
            return column
    return None


def _check_no_curve(header: Header, records: list[Record]) -> None:
    """A value for each frame is no list of onsets, whichever of its columns is called "onset"."""
    name = header.names[header.column]
    times = [record.cell(header.column) for record in records]
    for rival in time_columns(header.names)[1:]:
        plain = words_of(header.names[rival]) <= {"time", "t", "s", "sec", "seconds"}
        if plain and _falls(times) and ascends([record.cell(rival) for record in records]):
            choices = f"{name!r} or {header.names[rival]!r}"
            raise line_error(header.line, f"the times could be {choices}; choose with --time-column")
    curves = [each for each in header.names if each != name and words_of(each) & _CURVE_WORDS]
    if curves and len(times) >= _CURVE_ROWS and ascends(times):
        steps = [b - a for a, b in pairwise(map(to_float, times))]
        if max(steps) <= min(_CURVE_STEP, 1.2 * min(steps)):
            raise line_error(header.line, f"{curves[0]!r} has a value for every frame; list only the onsets")


def _falls(cells: list[str]) -> bool:
    return all(map(NUMBER.fullmatch, cells)) and any(a > b for a, b in pairwise(map(to_float, cells)))


def _of_recording(header: Header, records: list[Record], recording: PurePath | None) -> list[Record]:
    column = file_column(header.names)
    if column is None:
        return records
    # A name may stand on its first row only.
    owners = [record.cell(column) for record in records]
    for row in range(1, len(owners)):
        owners[row] = owners[row] or owners[row - 1]
    names = list(dict.fromkeys(filter(None, owners)))
    if len(names) < 2:
        return records
    matches = _best_matches(names, recording) if recording else []
    if len(matches) == 1:
        return [record for record, owner in zip(records, owners, strict=True) if owner == matches[0]]
    if not matches and _are_slices(header, names, len(records)):
        return records
    listed = f"lists {len(names)} recordings, such as {excerpt(names[0])} and {excerpt(names[1])}"
    wanted = f"; {len(matches) or 'none'} of them could be {recording.name}" if recording else ""
    raise line_error(header.line, f"{listed}{wanted}; give each its own file, or name the recording")


def _are_slices(header: Header, names: list[str], rows: int) -> bool:
    """A table of slices names a file on each row, but all are cut from one recording."""
    sources = {re.sub(r"_\d{3,}\.\w+$", "", name) for name in names}
    return len(names) == rows and len(sources) == 1 and any("end" in words_of(each) for each in header.names)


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
