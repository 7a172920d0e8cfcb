"""Onsets in structured files: JSON, JAMS, Praat TextGrid and MIDI."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from torchonset.errors import AnnotationError, import_extra
from torchonset.io.formats.marks import Hints, Marks, excerpt, line_error
from torchonset.io.formats.table import JSON_FORMAT, JSON_VERSION
from torchonset.io.formats.units import UNITS, per_second

# Praat reads only quoted text and free-standing numbers, so its long and short forms are the same to it.
_PRAAT_TOKEN = re.compile(r'"((?:[^"]|"")*)"|![^\n]*|(?<![^\s=])([-+.\d]\S*|nan\b)', re.I)


def parse_json(text: str, hints: Hints) -> Marks:
    """torchonset's JSON, JAMS, or a bare list of times."""
    try:
        document = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise line_error(error.lineno, f"is not valid JSON ({error.msg})") from error
    except RecursionError as error:
        raise AnnotationError("is JSON nested too deeply to hold onsets") from error
    key = hints.column if isinstance(hints.column, str) else "time"
    if isinstance(document, list):
        return _entries(document, None, key)
    if "annotations" in document:
        return _entries(_jams_observations(document["annotations"], hints.tier), 1.0, "time")
    if "onsets" not in document:
        raise AnnotationError("is JSON, but has no 'onsets' and is not JAMS")
    if document.get("format") == JSON_FORMAT and document.get("version") != JSON_VERSION:
        raise AnnotationError(f"is not version {JSON_VERSION} of the format; a newer torchonset may read it")
    units, rate = document.get("units"), document.get("sample_rate")
    if units is not None and units not in UNITS:
        raise AnnotationError(f"has unknown units {excerpt(units)}")
    if units == "samples" and not (isinstance(rate, float) and 0 < rate < float("inf")):
        raise AnnotationError("is in samples, but has no valid 'sample_rate'")
    return _entries(document["onsets"], per_second(units, rate) if units else None, key)


def _jams_observations(annotations: Any, tier: str | None) -> Any:
    listed = annotations if isinstance(annotations, list) else []
    namespace = tier or "onset"
    found = [each for each in listed if isinstance(each, dict) and each.get("namespace") == namespace]
    if len(found) != 1:
        advice = "" if found else ", or name another with --tier"
        raise AnnotationError(
            f"holds {len(found)} annotations in the {namespace!r} namespace; exactly one is needed{advice}"
        )
    data = found[0].get("data")
    return data.get("time") if isinstance(data, dict) else data


def _entries(entries: Any, scale: float | None, key: str) -> Marks:
    if not isinstance(entries, list):
        raise AnnotationError(f"expected a list of onsets, not {excerpt(entries)}")
    marks = Marks(per_second=scale, place_name="onset")
    for count, entry in enumerate(entries, 1):
        time = entry.get(key, entry.get("time")) if isinstance(entry, dict) else entry
        if not isinstance(time, float):
            raise AnnotationError(f"onset {count}: {excerpt(entry)} is not a time")
        marks.add(time, count)
    return marks


class _PraatTokens:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._tokens = self._scan(text)

    def _scan(self, text: str) -> Iterator[re.Match[str]]:
        position = 0
        for match in _PRAAT_TOKEN.finditer(text):
            self.line += text.count("\n", position, match.start())
            position = match.start()
            if match.lastindex:
                yield match

    def _next(self, group: int, expected: str) -> str:
        match = next(self._tokens, None)
        if match is None or match[group] is None:
            found = excerpt(match[0]) if match else "the end of the file"
            raise line_error(self.line, f"expected {expected}, not {found}")
        return match[group]

    def text(self) -> str:
        return self._next(1, "quoted text")

    def number(self) -> float:
        token = self._next(2, "a number")
        try:
            return float(token)
        except ValueError as error:
            raise line_error(self.line, f"{excerpt(token)} is not a number") from error

    def count(self) -> int:
        number = self.number()
        if number < 0 or not number.is_integer():
            raise line_error(self.line, f"{number:g} is not a count")
        return int(number)

    def finish(self) -> None:
        if next(self._tokens, None):
            raise line_error(self.line, "holds more entries than its 'size' states")


class _Tier(NamedTuple):
    """`marks` are the points, or the starts of the labelled intervals; `size` counts all entries."""

    name: str
    has_points: bool
    marks: Marks
    size: int


def parse_textgrid(text: str, wanted: str | None) -> Marks:
    """The tier that is `wanted`; or else the only one, with points before intervals and "onset" first."""
    tiers = _read_tiers(text)
    if wanted is not None:
        found = [tier for tier in tiers if tier.name == wanted]
        found = found or [tier for tier in tiers if tier.name.strip().casefold() == wanted.casefold()]
    else:
        found = [tier for tier in tiers if tier.has_points] or tiers
        named = [tier for tier in found if tier.name.lower().startswith("onset")]
        # Praat offers a point tier with each new grid, and it often stays empty.
        unused = not any(tier.size for tier in found)
        found = named or (unused and [tier for tier in tiers if tier.marks.values]) or found
    if len(found) != 1:
        names = ", ".join(excerpt(tier.name) for tier in tiers) or "none"
        problem = (
            f"{len(found)} tiers named {wanted!r}" if wanted else f"{len(found)} tiers that may be onsets"
        )
        raise AnnotationError(f"has {problem}; choose one with --tier (it has {names})")
    (tier,) = found
    if tier.size > 1 and not tier.marks.values:
        raise AnnotationError(
            f"has no label in tier {excerpt(tier.name)}; label each interval that is a sound"
        )
    return tier.marks


def _read_tiers(text: str) -> list[_Tier]:
    tokens = _PraatTokens(text)
    tokens.text()
    kind = tokens.text()
    if kind != "TextGrid":
        raise AnnotationError(f"is a Praat {excerpt(kind)}, not a TextGrid")
    tokens.number(), tokens.number()
    tiers = []
    for _ in range(tokens.count()):
        has_points, name, marks = tokens.text() == "TextTier", tokens.text(), Marks(per_second=1.0)
        tokens.number(), tokens.number()
        size = tokens.count()
        for _ in range(size):
            start, line = tokens.number(), tokens.line
            if not has_points:
                tokens.number()
            if tokens.text().strip() or has_points:
                marks.add(start, line)
        tiers.append(_Tier(name, has_points, marks, size))
    tokens.finish()
    return tiers


def parse_midi(data: bytes) -> Marks:
    """The start of every note; a chord counts once."""
    mido = import_extra("mido", "formats")
    marks = Marks(per_second=1.0, place_name="note")
    now = 0.0
    try:
        song = mido.MidiFile(file=io.BytesIO(data), clip=True)
        if song.ticks_per_beat <= 0:
            raise ValueError("it counts time in video frames")
        for message in song:
            now += message.time
            if message.type == "note_on" and message.velocity and marks.values[-1:] != [now]:
                marks.add(now, len(marks.values) + 1)
    # mido has no error type of its own, and raises half a dozen built-in ones.
    except Exception as error:
        raise AnnotationError(f"cannot be read as MIDI ({str(error) or 'it is cut short'})") from error
    return marks
