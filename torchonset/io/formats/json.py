"""Write and read torchonset's own JSON. The reader also takes a bare list of times."""

import json
import math
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import detection_settings, join_lines, records
from torchonset.io.formats.marks import Contents, Hints, Mark, Marks, excerpt
from torchonset.io.formats.units import UNITS, per_second
from torchonset.onsets import Onsets

NAME = "torchonset.onsets"
VERSION = 1


def write(onsets: Onsets, units: str) -> bytes:
    recording = {"sample_rate": int(onsets.sample_rate), "duration": round(float(onsets.duration), 6)}
    document = {"format": NAME, "version": VERSION, **detection_settings(onsets), **recording}
    return join_lines(json.dumps(document | {"units": units, "onsets": records(onsets, units)}))


def add_channel(text: str, channel: int) -> str:
    """Add a `channel` key. Several channels then make JSON Lines."""
    return json.dumps(json.loads(text) | {"channel": channel}) + "\n"


def read(contents: Contents, hints: Hints) -> Marks | None:
    document = {"onsets": contents.json} if isinstance(contents.json, list) else contents.json
    if document is None or "annotations" in document:
        return None
    if "onsets" not in document:
        raise AnnotationError("is JSON, but has no 'onsets' and is not JAMS")
    if document.get("format") == NAME and document.get("version") != VERSION:
        raise AnnotationError(f"is not version {VERSION} of the format; a newer torchonset may read it")
    units, rate = document.get("units"), document.get("sample_rate")
    if units is not None and units not in UNITS:
        raise AnnotationError(f"has unknown units {excerpt(units)}")
    if units == "samples" and not (isinstance(rate, float) and 0 < rate < math.inf):
        raise AnnotationError("is in samples, but has no valid 'sample_rate'")
    marks = read_entries(document["onsets"], hints.column if isinstance(hints.column, str) else "time")
    return Marks(marks, per_second(units, rate) if units else None, "onset")


def read_entries(entries: Any, key: str = "time") -> list[Mark]:
    """Read a JSON list of times, or of objects with a time under `key` and perhaps an end and a class."""
    if not isinstance(entries, list):
        raise AnnotationError(f"expected a list of onsets, not {excerpt(entries)}")
    marks = []
    for count, entry in enumerate(entries, 1):
        given = entry if isinstance(entry, dict) else {key: entry}
        time, length = given.get(key, given.get("time")), given.get("duration")
        if not isinstance(time, float):
            raise AnnotationError(f"onset {count}: {excerpt(entry)} is not a time")
        end = given.get("end", time + length if isinstance(length, float) else None)
        # JAMS holds the class as the value, or among its entries.
        value = given.get("label", given.get("class", given.get("value")))
        value = value.get("label") if isinstance(value, dict) else value
        text = value if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else ""
        marks.append(Mark(count, time, end if isinstance(end, float) else math.nan, text))
    return marks
