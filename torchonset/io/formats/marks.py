"""What the reader of every format is given, and what it returns."""

import json
import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError
from torchonset.io.files.text import decode_text
from torchonset.io.formats.fields import from_one_line

MAX_LINES = 3_000_000
MAX_LINE_LENGTH = 100_000
MAX_JSON_VALUES = 6_000_000

# What Praat, forced aligners and corpora of speech and singing call silence. Brackets around it are optional.
_PAUSE = re.compile(r"[<\[({]?(?i:sil|sp|pau|pause|silence|silent|eps|p:|h#)[>\])}]?")
# How torchonset names a mark that has no class: "3", or "3 level_db=-12.5 pitch_midi=69.02".
_NUMBERED = re.compile(r"([1-9]\d{0,8})((?: \w+=\S+)*)")
# Fewer rising numbers than this may well be the names of classes.
_LEAST_NUMBERED = 3


class Contents:
    """A file's bytes, decoded at most once however many formats look at them."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    @cached_property
    def text(self) -> str:
        if self.data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise AnnotationError("is not a text file; save a spreadsheet as CSV")
        text = decode_text(self.data)
        if text.count("\n") > MAX_LINES:
            raise AnnotationError(f"is over the limit of {MAX_LINES:,} lines for an annotation file")
        return text

    @cached_property
    def json(self) -> Any:
        """The object or list, with every number as a float. None if the file does not begin as JSON."""
        if not self.starts_with(r"\{|\[\s*([-\d{\[\]]|NaN)"):
            return None
        if self.text.count(",") > MAX_JSON_VALUES:
            raise AnnotationError(f"is over the limit of {MAX_JSON_VALUES:,} values for a JSON file")
        try:
            return json.loads(self.text, parse_int=float)
        except json.JSONDecodeError as error:
            raise line_error(error.lineno, f"is not valid JSON ({error.msg})") from error
        except RecursionError as error:
            raise AnnotationError("is JSON nested too deeply to hold onsets") from error

    def starts_with(self, pattern: str) -> bool:
        """Whether the file is text that begins with a regular expression, after any white space."""
        return bool(re.match(rf"\s*(?:{pattern})", self.text))


@dataclass(frozen=True)
class Hints:
    """What the user says of a file: see `read_labels`."""

    column: str | int | None = None
    per_second: float | None = None
    tier: str | None = None
    recording: Path | None = None


class Mark(NamedTuple):
    """One label in the file's own units. `place` tells a message where it stands."""

    place: int
    time: float
    end: float = math.nan
    text: str = ""


@dataclass(frozen=True)
class Marks:
    """The labels of a file.

    Attributes:
        per_second: How many of the file's units make a second, or None if it states none.
        place_name: What the marks' places count.
        may_be_numbered: Whether programs put running numbers where this file has its texts.
    """

    items: list[Mark]
    per_second: float | None = None
    place_name: str = "line"
    may_be_numbered: bool = False

    def classes(self) -> NDArray[np.str_] | None:
        """Take the texts as classes, unless they only count the marks or call each an onset."""
        texts = [mark.text for mark in self.items]
        if self.may_be_numbered:
            matches = [_NUMBERED.fullmatch(text) for text in texts if text]
            numbers = [int(match[1]) for match in matches if match]
            counts = len(numbers) >= _LEAST_NUMBERED and all(a < b for a, b in pairwise(numbers))
            is_ours = any(match[2] for match in matches if match)
            if (all(matches) and (counts or is_ours)) or set(texts) == {"onset"}:
                return None
        return np.array([from_one_line(text) for text in texts], dtype=object)


def without_chords(marks: list[Mark]) -> list[Mark]:
    """Keep only the longest of the notes of one class that start together."""
    ordered = sorted(marks, key=lambda mark: (mark.time, mark.end))
    return list({(mark.time, mark.text): mark for mark in ordered}.values())


def is_pause(label: str) -> bool:
    """Whether an interval with this label is silence, and so starts with no onset."""
    return bool(_PAUSE.fullmatch(label))


def line_error(line: int, cause: str) -> AnnotationError:
    return AnnotationError(f"line {line}: {cause}")


def excerpt(value: object) -> str:
    """Quote a value for a one-line message."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
