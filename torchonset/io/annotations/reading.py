"""Read an annotation file of any format, and check its times."""

import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations.labels import Labels, parse_checked
from torchonset.io.annotations.tables import parse_table
from torchonset.io.annotations.time_cells import UNIT_WORDS
from torchonset.io.audio import audio_info
from torchonset.io.audio.source import MAX_HOURS
from torchonset.io.files.paths import has_audio_suffix
from torchonset.io.files.text import decode_text
from torchonset.io.formats import midi
from torchonset.io.formats.marks import Hints, Marks, parse_number
from torchonset.io.formats.table import read_marks
from torchonset.io.formats.units import per_second, too_sparse_for_seconds

MAX_MEGABYTES = 64
MAX_LINES = 3_000_000
# Seconds by which a label may lie past the end of the sound, as codecs and editors disagree a little.
_OVERHANG = 0.1


def read_labels(
    path: str | os.PathLike[str],
    *,
    duration: float | None = None,
    recording: str | os.PathLike[str] | None = None,
    column: str | int | None = None,
    units: str | float | None = None,
    tier: str | None = None,
) -> Labels:
    """Read a file's onset times in seconds, their classes and ends, and the stretches that are checked.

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
        marks, checked = _parse(Path(path), hints)
        scale = marks.per_second or hints.per_second
        ends = np.array([mark.end for mark in marks.items]) / (scale or 1)
        return Labels(_to_seconds(marks, scale, duration), checked, np.array(marks.classes(), object), ends)
    except OSError as error:
        cause = "no such file" if isinstance(error, FileNotFoundError) else error.strerror
        raise AnnotationError(f"{path}: {cause}") from error
    except AnnotationError as error:
        raise AnnotationError(f"{path}: {error}") from error


def read_onsets(path: str | os.PathLike[str], **options: Any) -> NDArray[np.float64]:
    """Read every onset time in a file, checked or not, in seconds and ascending.

    Several classes that start at once are one onset.

    Args:
        path: The annotation file.
        options: `duration`, `recording`, `column`, `units` and `tier`, as for `read_labels`.

    Example:
        >>> read_onsets("take.onsets", duration=6.0).dtype
        dtype('float64')
    """
    return read_labels(path, **options).onsets


def check_reading(column: str | int | None, units: str | float | None) -> None:
    """Refuse a wrong column or wrong units once, before `read_labels` would refuse them for every file."""
    if re.fullmatch(r"\s*(-\d+|0*)", str(column)):
        raise UsageError(f"the time column is a name, or a number counted from 1, not {column!r}")
    if not (units is None or str(units).lower() in UNIT_WORDS or 0 < parse_number(str(units)) < math.inf):
        choices = "seconds, milliseconds, samples, or how many make a second"
        raise UsageError(f"unknown units {units!r}; give {choices}")


def _scale(units: str | float | None, recording: Path) -> float | None:
    """Find how many of the `units` that the user names make a second."""
    if units is None:
        return None
    name = UNIT_WORDS.get(str(units).lower())
    if name != "samples":
        return per_second(name, 0) if name else float(units)
    if not has_audio_suffix(recording.name):
        raise AnnotationError("samples need a recording; without one, give the sample rate as the units")
    return audio_info(recording).sample_rate


def _parse(path: Path, hints: Hints) -> tuple[Marks, NDArray[np.float64] | None]:
    """Read a file's marks in its own units, and the stretches that it marks as checked."""
    with path.open("rb") as file:
        data = file.read((MAX_MEGABYTES << 20) + 1)
    if len(data) > MAX_MEGABYTES << 20:
        raise AnnotationError(f"is over the limit of {MAX_MEGABYTES} MB for an annotation file")
    if data.startswith(b"MThd"):
        return midi.read(data), None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise AnnotationError("is not a text file; save a spreadsheet as CSV")
    if (text := decode_text(data)).count("\n") > MAX_LINES:
        raise AnnotationError(f"is over the limit of {MAX_LINES:,} lines for an annotation file")
    marks = read_marks(text, hints)
    return (marks, None) if marks else (parse_table(text, hints), parse_checked(text))


def _to_seconds(marks: Marks, scale: float | None, duration: float | None) -> NDArray[np.float64]:
    """Convert the times, of which `scale` make a second, and refuse the first that is impossible."""
    values = np.array([mark.time for mark in marks.items], dtype=np.float64)
    seconds = values / (scale or 1.0)

    def refuse(wrong: NDArray[np.bool_], cause: str) -> None:
        if wrong.any():
            mark = marks.items[wrong.argmax()]
            raise AnnotationError(f"{marks.place_name} {mark.place}: {mark.time:.10g} {cause}")

    refuse(~np.isfinite(values), "is not a finite time")
    refuse(values < 0, "is a negative time")
    statement = "a line like '# units: milliseconds'" if marks.place_name == "line" else "a 'units' entry"
    advice = f"give --time-units, or state the units in {statement}"
    hint = "" if scale else f"; if these are milliseconds or samples, {advice}"
    if duration is not None:
        refuse(seconds > duration + _OVERHANG, f"lies past the end of the {duration:.2f} s recording{hint}")
    elif scale is None and too_sparse_for_seconds(values):
        refuse(values > 0, f"and the other times look like milliseconds or samples, not seconds; {advice}")
    refuse(seconds > MAX_HOURS * 3600 + _OVERHANG, f"lies past the limit of {MAX_HOURS} hours{hint}")
    # Adding zero turns "-0.0" into 0.
    return seconds + 0.0
