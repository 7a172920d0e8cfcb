"""Reading an annotation file of any format, and checking its times."""

import math
import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations.labels import Labels, parse_checked
from torchonset.io.annotations.tables import parse_table
from torchonset.io.annotations.time_cells import UNIT_WORDS
from torchonset.io.audio.source import MAX_HOURS
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.formats.marks import Contents, Hints, Marks
from torchonset.io.formats.table import read_marks
from torchonset.io.formats.units import per_second, too_sparse_for_seconds

MAX_MEGABYTES = 64
# Seconds by which a label may lie past the end of the sound, as codecs and editors disagree a little.
_OVERHANG = 0.1
_HOW_TO_STATE_UNITS = (
    "give --time-units, or state the units in a first line like '# units: milliseconds' or '# units: seconds'"
)


def read_labels(
    path: str | os.PathLike[str],
    *,
    duration: float | None = None,
    recording: str | os.PathLike[str] | None = None,
    column: str | int | None = None,
    units: str | float | None = None,
    tier: str | None = None,
) -> Labels:
    """Onset times in seconds, and the stretches that are marked as checked.

    The format is told from the contents. Anything ambiguous or impossible raises an AnnotationError with
    the file, the line and the cause.

    Args:
        path: The annotation file.
        duration: The recording's length in seconds. Times beyond it are refused.
        recording: Whose rows to take from a table of several recordings; by default, the file's namesake.
        column: The name of the column with the times, or its number, counted from 1.
        units: For a file that states none that can be read: "seconds", "milliseconds", "samples" (of
            `recording`), or the number of units in a second.
        tier: The name of a TextGrid's tier, or the namespace of a JAMS annotation.

    Example:
        >>> read_labels("take.onsets").stretches(6.0).tolist()
        [[0.0, 6.0]]
    """
    check_reading(column, units)
    owner = Path(recording) if recording else Path(path).with_name(Path(path).stem or "_")
    try:
        hints = Hints(column, _scale(units, owner), tier, owner.absolute())
        marks, checked = _parse(Contents(_contents(Path(path))), hints)
        marks.per_second = marks.per_second or hints.per_second
        return Labels(_to_seconds(marks, duration), checked)
    except FileNotFoundError as error:
        raise AnnotationError(f"{path}: no such file") from error
    except OSError as error:
        raise AnnotationError(f"{path}: {error.strerror}") from error
    except AnnotationError as error:
        raise AnnotationError(f"{path}: {error}") from error


def read_onsets(
    path: str | os.PathLike[str],
    *,
    duration: float | None = None,
    recording: str | os.PathLike[str] | None = None,
    column: str | int | None = None,
    units: str | float | None = None,
    tier: str | None = None,
) -> NDArray[np.float64]:
    """Every onset time in a file, checked or not, in seconds and ascending.

    Args:
        path, duration, recording, column, units, tier: As for `read_labels`.

    Example:
        >>> read_onsets("take.onsets", duration=6.0).dtype
        dtype('float64')
    """
    return read_labels(
        path, duration=duration, recording=recording, column=column, units=units, tier=tier
    ).times


def check_reading(column: str | int | None, units: str | float | None) -> None:
    """Raise now what `read_labels` would raise for every file."""
    if re.fullmatch(r"\s*(-\d+|0*)", str(column)):
        raise UsageError(f"the time column is a name, or a number counted from 1, not {column!r}")
    if units is None or str(units).lower() in UNIT_WORDS:
        return
    try:
        valid = 0 < float(units) < math.inf
    except ValueError:
        valid = False
    if not valid:
        raise UsageError(
            f"unknown units {units!r}; give seconds, milliseconds, samples, or how many make a second"
        )


def _scale(units: str | float | None, recording: Path) -> float | None:
    if units is None:
        return None
    name = UNIT_WORDS.get(str(units).lower())
    if name != "samples":
        return per_second(name, 0) if name else float(units)
    if not has_audio_suffix(recording.name):
        raise AnnotationError("samples need a recording; without one, give the sample rate as the units")
    # Most readers of annotations need no decoder.
    from torchonset.io.audio import audio_info

    return audio_info(recording).sample_rate


def _contents(path: Path) -> bytes:
    with path.open("rb") as file:
        data = file.read(1 << 16)
        if len(data) == 1 << 16:
            data += file.read(MAX_MEGABYTES << 20)
    if len(data) > MAX_MEGABYTES << 20:
        raise AnnotationError(f"is over the limit of {MAX_MEGABYTES} MB for an annotation file")
    return data


def _parse(contents: Contents, hints: Hints) -> tuple[Marks, NDArray[np.float64] | None]:
    if marks := read_marks(contents, hints):
        return marks, None
    return parse_table(contents.text, hints), parse_checked(contents.text)


def _to_seconds(marks: Marks, duration: float | None) -> NDArray[np.float64]:
    values = np.array(marks.values, dtype=np.float64)
    seconds = values / (marks.per_second or 1.0)

    def refuse(wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            index = int(wrong.argmax())
            raise AnnotationError(f"{marks.place_name} {marks.places[index]}: {values[index]:.10g} {cause}")

    refuse(np.isnan(values), "is not a time (NaN)")
    refuse(np.isinf(values), "is not a finite time")
    refuse(values < 0, "is a negative time")
    advice = (
        _HOW_TO_STATE_UNITS if marks.place_name == "line" else "give --time-units, or add a 'units' entry"
    )
    hint = "" if marks.per_second else f"; if these are milliseconds or samples, {advice}"
    if duration is not None:
        refuse(seconds > duration + _OVERHANG, f"lies past the end of the {duration:.2f} s recording{hint}")
    elif marks.per_second is None and too_sparse_for_seconds(values):
        refuse(values > 0, f"and the other times look like milliseconds or samples, not seconds; {advice}")
    refuse(seconds > MAX_HOURS * 3600 + _OVERHANG, f"lies past the limit of {MAX_HOURS} hours{hint}")
    # Adding zero turns "-0.0" into 0.
    return np.sort(seconds) + 0.0
