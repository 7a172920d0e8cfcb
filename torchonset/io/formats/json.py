"""Write and read torchonset's own JSON. The reader also takes JAMS, and a bare list of times."""

import json
import math
from typing import Any

from torchonset.errors import AnnotationError
from torchonset.io.formats import jams
from torchonset.io.formats.fields import detection_settings, join_lines, records
from torchonset.io.formats.marks import Hints, Marks, excerpt, json_marks, line_error
from torchonset.io.formats.units import UNITS, per_second
from torchonset.onsets import Onsets

NAME = "torchonset.onsets"
VERSION = 1
MAX_VALUES = 6_000_000


def write(onsets: Onsets, units: str) -> bytes:
    """Write one object with the settings, the recording's rate and length, and a list of the onsets."""
    recording = {"sample_rate": int(onsets.sample_rate), "duration": round(float(onsets.duration), 6)}
    document = {"format": NAME, "version": VERSION, **detection_settings(onsets), **recording}
    return join_lines(json.dumps(document | {"units": units, "onsets": records(onsets, units)}))


def add_channel(text: str, channel: int) -> str:
    """Add a `channel` key. Several channels then make JSON Lines."""
    return json.dumps(json.loads(text) | {"channel": channel}) + "\n"


def read(text: str, hints: Hints) -> Marks:
    """Read any JSON file of onsets. All numbers are parsed as floats, so that no integer can overflow."""
    if text.count(",") > MAX_VALUES:
        raise AnnotationError(f"is over the limit of {MAX_VALUES:,} values for a JSON file")
    try:
        parsed = json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise line_error(error.lineno, f"is not valid JSON ({error.msg})") from error
    except RecursionError as error:
        raise AnnotationError("is JSON nested too deeply to hold onsets") from error
    document: dict[str, Any] = {"onsets": parsed} if isinstance(parsed, list) else parsed
    if isinstance(document.get("annotations"), list):
        return jams.read(document["annotations"], hints)
    if "onsets" not in document:
        raise AnnotationError("is JSON, but has no 'onsets' and is not JAMS")
    if document.get("format") == NAME and document.get("version") != VERSION:
        raise AnnotationError(f"is not version {VERSION} of the format; a newer torchonset may read it")
    units, rate = document.get("units"), document.get("sample_rate", 0.0)
    if units is not None and units not in UNITS:
        raise AnnotationError(f"has unknown units {excerpt(units)}")
    if units == "samples" and not (isinstance(rate, float) and 0 < rate < math.inf):
        raise AnnotationError("is in samples, but has no valid 'sample_rate'")
    marks = json_marks(document["onsets"], hints.column if isinstance(hints.column, str) else "time")
    return Marks(marks, per_second(units, rate) if units else None, "onset")
