"""JAMS, the JSON Annotated Music Specification."""

import json
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import (
    detection_settings,
    join_lines,
    note_fields,
    strength_fields,
    time_fields,
    total_length,
)
from torchonset.io.formats.json import read_entries
from torchonset.io.formats.marks import Contents, Hints, Marks
from torchonset.onsets import Onsets

_NOTE_NAMESPACES = ("note_midi", "note_hz")


def write(onsets: Onsets, units: str) -> bytes:
    duration = total_length(onsets)
    lengths = (
        [0] * len(onsets.times) if onsets.ends is None else (onsets.ends - onsets.times).round(6).tolist()
    )
    rows = zip(time_fields(onsets, units), lengths, note_fields(onsets), strength_fields(onsets), strict=True)
    events: list[dict[str, Any]] = [
        {"time": float(time), "duration": length, "value": note or None, "confidence": float(size)}
        for time, length, note, size in rows
    ]
    data = {"onset": events}
    if onsets.pitches is not None:
        notes = [event | {"value": event["value"]["pitch_midi"]} for event in events]
        data["note_midi"] = [note for note in notes if note["value"] is not None]
    annotations = [
        {
            "namespace": namespace,
            "annotation_metadata": {"annotation_tools": "torchonset", "data_source": "automatic detection"},
            "sandbox": detection_settings(onsets),
            "time": 0.0,
            "duration": duration,
            "data": observations,
        }
        for namespace, observations in data.items()
    ]
    document = {"file_metadata": {"duration": duration, "jams_version": "0.3.5"}, "annotations": annotations}
    return join_lines(json.dumps(document, separators=(",", ":")))


def recognises(contents: Contents) -> bool:
    return isinstance(contents.json, dict) and "annotations" in contents.json


def read(contents: Contents, hints: Hints) -> Marks:
    """The `onset` annotation, or else the starts of the notes; `hints.tier` names another namespace."""
    listed = contents.json["annotations"]
    annotations = [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
    present = [each.get("namespace") for each in annotations]
    namespace = hints.tier or next(
        (name for name in ("onset", *_NOTE_NAMESPACES) if name in present), "onset"
    )
    found = [each for each in annotations if each.get("namespace") == namespace]
    # Several lists of notes are strings or voices, as in GuitarSet. Several lists of onsets are rivals.
    if not found or (len(found) > 1 and namespace not in _NOTE_NAMESPACES):
        advice = "" if found else ", or name another with --tier"
        raise AnnotationError(
            f"holds {len(found)} annotations in the {namespace!r} namespace; exactly one is needed{advice}"
        )
    marks = Marks(per_second=1.0, place_name="onset")
    for annotation in found:
        data = annotation.get("data")
        for time in read_entries(data.get("time") if isinstance(data, dict) else data, 1.0, "time").values:
            marks.add(time, len(marks.values) + 1)
    return marks.distinct() if namespace in _NOTE_NAMESPACES else marks
