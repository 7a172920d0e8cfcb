"""What the reader of every format is given, and what it returns."""

import json
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.files.text import decode_text

MAX_LINES = 3_000_000
MAX_LINE_LENGTH = 100_000
MAX_JSON_VALUES = 6_000_000

# What Praat, forced aligners and corpora of speech and singing call silence. Brackets around it are optional.
_PAUSE = re.compile(r"[<\[({]?(?i:sil|sp|pau|pause|silence|silent|eps|p:|h#)[>\])}]?")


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
        return bool(re.match(rf"\s*(?:{pattern})", self._head))

    @cached_property
    def _head(self) -> str:
        return decode_text(self.data[:4096], strict=False)


@dataclass(frozen=True)
class Hints:
    """What the user says of a file: see `read_labels`."""

    column: str | int | None = None
    per_second: float | None = None
    tier: str | None = None
    recording: Path | None = None


@dataclass
class Marks:
    """Times as the file gives them, and where each stands.

    `places` count lines, unless `place_name` differs. `per_second` is None if no unit is stated.
    """

    values: list[float] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    per_second: float | None = None
    place_name: str = "line"

    def add(self, value: float, place: int) -> None:
        self.values.append(value)
        self.places.append(place)

    def distinct(self) -> "Marks":
        """The same with each time only once, as for the notes of a chord."""
        places = dict(zip(self.values, self.places, strict=True))
        return Marks(list(places), list(places.values()), self.per_second, self.place_name)


def is_pause(label: str) -> bool:
    """Whether an interval with this label is silence, and so starts with no onset."""
    return bool(_PAUSE.fullmatch(label))


def line_error(line: int, cause: str) -> AnnotationError:
    return AnnotationError(f"line {line}: {cause}")


def excerpt(value: object) -> str:
    """A value quoted for a one-line message."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
