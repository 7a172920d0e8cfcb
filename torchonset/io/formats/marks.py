"""Define what the reader of every format is given and returns, and the steps that readers share."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import from_one_line

Tier = TypeVar("Tier")

MAX_LINE_LENGTH = 100_000

# What Praat, forced aligners and corpora of speech and singing call silence. Brackets around it are optional.
_PAUSE = re.compile(r"[<\[({]?(?i:sil|sp|pau|pause|silence|silent|eps|p:|h#)[>\])}]?")
# How torchonset names a mark that has no class: "3", or "3 level_db=-12.5 pitch_midi=69.02".
_NUMBERED = re.compile(r"([1-9]\d{0,8})((?: \w+=\S+)*)")
# Fewer rising numbers than this may well be the names of classes.
_LEAST_NUMBERED = 3


class Hints(NamedTuple):
    """What the user says about a file. `read_labels` explains each field."""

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


class Marks(NamedTuple):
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

    def classes(self) -> list[str]:
        """Take the texts as classes. All are empty if they only count the marks, or call each an onset."""
        texts = [mark.text for mark in self.items]
        if self.may_be_numbered:
            matches = [_NUMBERED.fullmatch(text) for text in texts if text]
            numbers = [int(match[1]) for match in matches if match]
            counts = len(numbers) >= _LEAST_NUMBERED and all(a < b for a, b in pairwise(numbers))
            is_ours = any(match[2] for match in matches if match)
            if (all(matches) and (counts or is_ours)) or set(texts) == {"onset"}:
                return [""] * len(texts)
        return [from_one_line(text) for text in texts]


def json_marks(entries: Any, key: str = "time") -> list[Mark]:
    """Read a JSON list of times, or of objects with a time under `key` and perhaps an end and a class."""
    if not isinstance(entries, list):
        raise AnnotationError(f"expected a list of onsets, not {excerpt(entries)}")
    marks = []
    for count, entry in enumerate(entries, 1):
        given = entry if isinstance(entry, dict) else {key: entry}
        time, length = given.get(key, given.get("time")), given.get("duration")
        if not isinstance(time, float):
            raise AnnotationError(f"onset {count}: {excerpt(time or entry)} is not a time, which is a number")
        end = given.get("end", time + length if isinstance(length, float) else None)
        # JAMS holds the class as the value, or among its entries.
        value = given.get("label", given.get("class", given.get("value")))
        value = value.get("label") if isinstance(value, dict) else value
        text = value if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else ""
        marks.append(Mark(count, time, end if isinstance(end, float) else math.nan, text))
    return marks


def only_tier(found: Sequence[Tier], names: Sequence[object], kind: str) -> Tier:
    """Return the one tier, layer or annotation that was `found`, or ask the user to choose among `names`."""
    if len(found) != 1:
        advice = f"choose one with --tier (it has {', '.join(map(excerpt, names[:10])) or 'none'})"
        raise AnnotationError(f"holds {len(found)} {kind}; {advice}")
    return found[0]


def without_chords(marks: list[Mark]) -> list[Mark]:
    """Keep only the longest of the notes of one class that start together."""
    ordered = sorted(marks, key=lambda mark: (mark.time, mark.end))
    return list({(mark.time, mark.text): mark for mark in ordered}.values())


def parse_number(text: str | None) -> float:
    """Read a number as programs write it, or give NaN for any other text."""
    return (
        float(text) if text and re.fullmatch(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?", text) else math.nan
    )


def is_pause(label: str) -> bool:
    """Tell whether an interval with this label is silence, and so starts with no onset."""
    return bool(_PAUSE.fullmatch(label))


def line_error(line: int, cause: str) -> AnnotationError:
    """Make the error for a line of a file. `read_labels` puts the file's name in front."""
    return AnnotationError(f"line {line}: {cause}")


def excerpt(value: object) -> str:
    """Quote a value for a one-line message."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
