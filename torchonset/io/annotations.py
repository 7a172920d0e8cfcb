"""Find annotation files, and read onset times from them whatever their format."""

import os
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError
from torchonset.io.documents import parse_json, parse_midi, parse_textgrid
from torchonset.io.formats import FORMATS
from torchonset.io.marks import Marks
from torchonset.io.source import MAX_HOURS
from torchonset.io.tables import parse_table
from torchonset.io.text import decode_text
from torchonset.io.units import too_sparse_for_seconds

__all__ = ["ANNOTATION_SUFFIXES", "find_annotation", "read_onsets"]

# In order of preference, where a recording has several.
ANNOTATION_SUFFIXES = tuple(
    dict.fromkeys(
        [
            ".onsets",
            ".onsets.txt",
            ".jams",
            ".TextGrid",
            ".sv.csv",
            ".csv",
            ".tsv",
            ".lab",
            ".txt",
            *FORMATS.values(),
        ]
    )
)
MAX_MEGABYTES = 64
_MAX_LINES = 3_000_000
# Seconds by which a label may lie past the end of the sound, as codecs and editors disagree a little.
_OVERHANG = 0.1
_HOW_TO_STATE_UNITS = "state the units in a first line like '# units: milliseconds' or '# units: seconds'"


def read_onsets(path: str | os.PathLike[str], *, duration: float | None = None) -> NDArray[np.float64]:
    """Onset times in seconds, ascending. The format is told from the contents.

    Given the recording's `duration` in seconds, times beyond it are refused. Anything ambiguous or
    impossible raises an AnnotationError with the file, the line and the cause.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(1 << 16)
            if len(data) == 1 << 16:
                data += file.read(MAX_MEGABYTES << 20)
        if len(data) > MAX_MEGABYTES << 20:
            raise AnnotationError(f"is over the limit of {MAX_MEGABYTES} MB for an annotation file")
        return _to_seconds(_parse(data), duration)
    except FileNotFoundError as error:
        raise AnnotationError(f"{path}: no such file") from error
    except OSError as error:
        raise AnnotationError(f"{path}: {error.strerror}") from error
    except AnnotationError as error:
        raise AnnotationError(f"{path}: {error}") from error


def find_annotation(audio_path: str | os.PathLike[str]) -> Path | None:
    """The annotation beside a recording: `take.flac.onsets` or `take.onsets`, then the other suffixes."""
    audio = Path(audio_path)
    for suffix in ANNOTATION_SUFFIXES:
        for stem in (audio.name, audio.stem):
            for spelling in dict.fromkeys((suffix, suffix.lower(), suffix.upper())):
                if (candidate := audio.with_name(stem + spelling)).is_file():
                    return candidate
    return None


def _parse(data: bytes) -> Marks:
    if data.startswith(b"MThd"):
        return parse_midi(data)
    text = decode_text(data)
    if text.count("\n") > _MAX_LINES:
        raise AnnotationError(f"is over the limit of {_MAX_LINES:,} lines for an annotation file")
    if re.match(r"\s*(\{|\[\s*([-\d{\[\]]|NaN))", text):
        return parse_json(text)
    if re.match(r'\s*(File type\s*=\s*)?"ooTextFile', text):
        return parse_textgrid(text)
    return parse_table(text)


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
    advice = _HOW_TO_STATE_UNITS if marks.place_name == "line" else "add a 'units' entry"
    hint = "" if marks.per_second else f"; if these are milliseconds or samples, {advice}"
    if duration is not None:
        refuse(seconds > duration + _OVERHANG, f"lies past the end of the {duration:.2f} s recording{hint}")
    elif marks.per_second is None and too_sparse_for_seconds(values):
        refuse(values > 0, f"and the other times look like milliseconds or samples, not seconds; {advice}")
    refuse(seconds > MAX_HOURS * 3600 + _OVERHANG, f"lies past the limit of {MAX_HOURS} hours{hint}")
    # Adding zero turns "-0.0" into 0.
    return np.sort(seconds) + 0.0
