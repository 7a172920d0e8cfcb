"""torchonset's own JSON. The reader also takes a bare list of times."""

import json
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import (
    detection_settings,
    join_lines,
    note_fields,
    strength_fields,
    time_fields,
)
from torchonset.io.formats.marks import Contents, Hints, Marks, excerpt
from torchonset.io.formats.units import UNITS, per_second
from torchonset.onsets import Onsets

NAME = "torchonset.onsets"
VERSION = 1


def write(onsets: Onsets, units: str) -> bytes:
    number = int if units == "samples" else float
    ends = time_fields(onsets, units, onsets.ends)
    rows = zip(time_fields(onsets, units), strength_fields(onsets), ends, note_fields(onsets), strict=True)
    entries = [
        {
            "time": number(time),
            "strength": float(size),
            **({} if onsets.ends is None else {"end": number(end)}),
            **note,
        }
        for time, size, end, note in rows
    ]
    document = {
        "format": NAME,
        "version": VERSION,
        **detection_settings(onsets),
        "sample_rate": int(onsets.sample_rate),
        "duration": round(float(onsets.duration), 6),
        "units": units,
        "onsets": entries,
    }
    return join_lines(json.dumps(document))


def add_channel(text: str, channel: int) -> str:
    """Add a `channel` key. Several channels then make JSON Lines."""
    return json.dumps(json.loads(text) | {"channel": channel}) + "\n"


def recognises(contents: Contents) -> bool:
    return contents.json is not None and not (
        isinstance(contents.json, dict) and "annotations" in contents.json
    )


def read(contents: Contents, hints: Hints) -> Marks:
    document = contents.json
    key = hints.column if isinstance(hints.column, str) else "time"
    if isinstance(document, list):
        return read_entries(document, None, key)
    if "onsets" not in document:
        raise AnnotationError("is JSON, but has no 'onsets' and is not JAMS")
    if document.get("format") == NAME and document.get("version") != VERSION:
        raise AnnotationError(f"is not version {VERSION} of the format; a newer torchonset may read it")
    units, rate = document.get("units"), document.get("sample_rate")
    if units is not None and units not in UNITS:
        raise AnnotationError(f"has unknown units {excerpt(units)}")
    if units == "samples" and not (isinstance(rate, float) and 0 < rate < float("inf")):
        raise AnnotationError("is in samples, but has no valid 'sample_rate'")
    return read_entries(document["onsets"], per_second(units, rate) if units else None, key)


def read_entries(entries: Any, scale: float | None, key: str) -> Marks:
    """The times in a JSON list of numbers, or of objects that hold them under `key`."""
    if not isinstance(entries, list):
        raise AnnotationError(f"expected a list of onsets, not {excerpt(entries)}")
    marks = Marks(per_second=scale, place_name="onset")
    for count, entry in enumerate(entries, 1):
        time = entry.get(key, entry.get("time")) if isinstance(entry, dict) else entry
        if not isinstance(time, float):
            raise AnnotationError(f"onset {count}: {excerpt(entry)} is not a time")
        marks.add(time, count)
    return marks
