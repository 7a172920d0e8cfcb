"""Write and read JAMS, the JSON Annotated Music Specification."""

import json

from torchonset.errors import AnnotationError
from torchonset.io.formats import fields
from torchonset.io.formats.json import read_entries
from torchonset.io.formats.marks import Contents, Hints, Marks, without_chords
from torchonset.onsets import Onsets

_NOTE_NAMESPACES = ("note_midi", "note_hz")


def write(onsets: Onsets, units: str) -> bytes:
    duration, lengths = fields.total_length(onsets), (fields.ends_of(onsets) - onsets.times).round(6).tolist()
    data: dict[str, list[object]] = {"onset": []} | ({} if onsets.pitches is None else {"note_midi": []})
    for row, length in zip(fields.records(onsets), lengths, strict=True):
        # A class alone is the value itself, as other programs write it.
        value = row["label"] if list(fields.details(row)) == ["label"] else fields.details(row) or None
        event = {"time": row["time"], "duration": length or 0, "value": value, "confidence": row["strength"]}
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


def read(contents: Contents, hints: Hints) -> Marks | None:
    """Read the `onset` annotation, or else the starts of the notes. `hints.tier` names another namespace."""
    if not (isinstance(contents.json, dict) and "annotations" in contents.json):
        return None
    listed = contents.json["annotations"]
    annotations = [each for each in listed if isinstance(each, dict)] if isinstance(listed, list) else []
    present = [each.get("namespace") for each in annotations]
    namespace = hints.tier or next(filter(present.__contains__, ("onset", *_NOTE_NAMESPACES)), "onset")
    found = [each.get("data") for each in annotations if each.get("namespace") == namespace]
    # Several lists of notes are strings or voices, as in GuitarSet. Several lists of onsets are rivals.
    if not found or (len(found) > 1 and namespace not in _NOTE_NAMESPACES):
        advice = "exactly one is needed" + ", or name another with --tier" * (not found)
        raise AnnotationError(f"holds {len(found)} annotations in the {namespace!r} namespace; {advice}")
    lists = (data.get("time") if isinstance(data, dict) else data for data in found)
    marks = [mark for entries in lists for mark in read_entries(entries)]
    if namespace in _NOTE_NAMESPACES:
        # The value of a note is its pitch, and no class.
        marks = without_chords([mark._replace(text="") for mark in marks])
    return Marks(marks, 1.0, "onset")
