"""Write and read JAMS, the JSON Annotated Music Specification."""

import json
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.formats import fields
from torchonset.io.formats.json import read_entries
from torchonset.io.formats.marks import Contents, Hints, Marks, without_chords
from torchonset.onsets import Onsets

_NOTE_NAMESPACES = ("note_midi", "note_hz")


def write(onsets: Onsets, units: str) -> bytes:
    duration, columns = fields.total_length(onsets), fields.column_values(onsets)
    lengths = [length or 0 for length in (fields.ends_of(onsets) - onsets.times).round(6).tolist()]
    # A class alone is the value itself, as other programs write it.
    values = [row["label"] if list(row) == ["label"] else row or None for row in columns]
    rows = zip(
        fields.time_fields(onsets, units), lengths, values, fields.strength_fields(onsets), strict=True
    )
    events: list[dict[str, Any]] = [
        {"time": float(time), "duration": length, "value": value, "confidence": float(size)}
        for time, length, value, size in rows
    ]
    data = {"onset": events}
    if onsets.pitches is not None:
        notes = [event | {"value": event["value"]["pitch_midi"]} for event in events]
        data["note_midi"] = [note for note in notes if note["value"] is not None]
    shared = {
        "annotation_metadata": {"annotation_tools": "torchonset", "data_source": "automatic detection"},
        "sandbox": fields.detection_settings(onsets),
        "time": 0.0,
        "duration": duration,
    }
    annotations = [{"namespace": namespace, **shared, "data": each} for namespace, each in data.items()]
    document = {"file_metadata": {"duration": duration, "jams_version": "0.3.5"}, "annotations": annotations}
    return fields.join_lines(json.dumps(document, separators=(",", ":")))


def read(contents: Contents, hints: Hints) -> Marks | None:
    """Read the `onset` annotation, or else the starts of the notes. `hints.tier` names another namespace."""
    if not (isinstance(contents.json, dict) and "annotations" in contents.json):
        return None
    listed = contents.json["annotations"]
    annotations = [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
    present = [each.get("namespace") for each in annotations]
    namespace = hints.tier or next(
        (name for name in ("onset", *_NOTE_NAMESPACES) if name in present), "onset"
    )
    found = [each.get("data") for each in annotations if each.get("namespace") == namespace]
    # Several lists of notes are strings or voices, as in GuitarSet. Several lists of onsets are rivals.
    if not found or (len(found) > 1 and namespace not in _NOTE_NAMESPACES):
        advice = "" if found else ", or name another with --tier"
        raise AnnotationError(
            f"holds {len(found)} annotations in the {namespace!r} namespace; exactly one is needed{advice}"
        )
    marks = [
        mark for data in found for mark in read_entries(data.get("time") if isinstance(data, dict) else data)
    ]
    if namespace in _NOTE_NAMESPACES:
        # The value of a note is its pitch, and no class.
        marks = without_chords([mark._replace(text="") for mark in marks])
    return Marks(marks, 1.0, "onset")
