"""Write and read JAMS, the JSON Annotated Music Specification."""

import json

from torchonset.io.formats import fields
from torchonset.io.formats.marks import Hints, Marks, json_marks, only_tier, without_chords
from torchonset.onsets import Onsets

_NOTE_NAMESPACES = ("note_midi", "note_hz")


def write(onsets: Onsets, units: str) -> bytes:
    """Write an annotation in the `onset` namespace and, if there are pitches, one in `note_midi`."""
    duration, lengths = fields.total_length(onsets), (fields.ends_of(onsets) - onsets.times).round(6).tolist()
    data: dict[str, list[object]] = {"onset": []} | ({} if onsets.pitches is None else {"note_midi": []})
    for row, length in zip(fields.records(onsets), lengths, strict=True):
        # A class alone is the value itself, as other programs write it.
        value = row["label"] if list(fields.details(row)) == ["label"] else fields.details(row) or None
        span = {"time": row["time"], "duration": length if "end" in row else 0}
        event = span | {"value": value, "confidence": row["strength"]}
        data["onset"].append(event)
        if row.get("pitch_midi") is not None:
            data["note_midi"].append(event | {"value": row["pitch_midi"]})
    shared = {
        "annotation_metadata": {"annotation_tools": "torchonset", "data_source": "automatic detection"},
        "sandbox": fields.detection_settings(onsets),
        "time": 0.0,
        "duration": duration,
    }
    annotations = [{"namespace": namespace, **shared, "data": each} for namespace, each in data.items()]
    document = {"file_metadata": {"duration": duration, "jams_version": "0.3.5"}, "annotations": annotations}
    return fields.join_lines(json.dumps(document, separators=(",", ":")))


def read(listed: list[object], hints: Hints) -> Marks:
    """Read the `onset` annotation, or else the starts of the notes. `hints.tier` names another namespace."""
    annotations = [each for each in listed if isinstance(each, dict)]
    present = [each.get("namespace") for each in annotations]
    namespace = hints.tier or next(filter(present.__contains__, ("onset", *_NOTE_NAMESPACES)), "onset")
    found = [each.get("data") for each in annotations if each.get("namespace") == namespace]
    lists = [json_marks(data.get("time") if isinstance(data, dict) else data) for data in found]
    if lists and namespace in _NOTE_NAMESPACES:
        # Several lists of notes are strings or voices, as in GuitarSet. A note's value is no class.
        lists = [without_chords([mark._replace(text="") for marks in lists for mark in marks])]
    return Marks(only_tier(lists, present, f"annotations in the {namespace!r} namespace"), 1.0, "onset")
