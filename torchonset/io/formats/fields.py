"""Turn the times and columns of onsets into the values and texts that several formats write."""

import json
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.io.formats.units import from_seconds
from torchonset.onsets import Onsets

# The columns whose heading states their unit. They are written with two decimals.
HEADINGS = {"level": "level_db", "pitch": "pitch_midi"}

_DECIMALS = {"seconds": 6, "milliseconds": 3, "samples": 0}
# Unicode has a picture of each control character and of the space. Two more stand for its own line ends.
_PICTURES = {chr(code): chr(0x2400 + code) for code in range(33)} | {"\u2028": "\u2424", "\u2029": "\u2425"}
_CHARACTERS = str.maketrans({picture: character for character, picture in _PICTURES.items()})


def time_fields(onsets: Onsets, units: str, times: NDArray[np.float64] | None = None) -> list[str]:
    """Format the onsets' times, or other `times` of their recording."""
    values = from_seconds(onsets.times if times is None else times, units, onsets.sample_rate)
    return [f"{value:.{_DECIMALS[units]}f}" for value in values.tolist()]


def ends_of(onsets: Onsets) -> NDArray[np.float64]:
    """Give each onset's end. One that has none ends where it starts."""
    return onsets.times if onsets.ends is None else np.fmax(onsets.ends, onsets.times)


def records(onsets: Onsets, units: str = "seconds") -> list[dict[str, Any]]:
    """Give each onset's time, strength and columns by their headings. What is not finite becomes None."""
    rows: list[dict[str, Any]] = [{} for _ in onsets.times]
    number = int if units == "samples" else float
    columns: dict[str, Any] = {"time": onsets.times, "strength": onsets.strengths, **onsets.columns}
    for name, values in columns.items():
        is_time = name in ("time", "end")
        column = time_fields(onsets, units, np.fmax(values, onsets.times)) if is_time else values.tolist()
        for row, value in zip(rows, column, strict=True):
            row[HEADINGS.get(name, name)] = number(value) if is_time else _rounded(value, name)
    return rows


def details(record: dict[str, Any]) -> dict[str, Any]:
    """Leave out of a record what a format of marks has its own places for."""
    return {key: value for key, value in record.items() if key not in ("time", "strength", "end")}


def mark_texts(onsets: Onsets) -> list[str]:
    """Name each mark in an editor: by its class, or else such as "3" or "3 level_db=-12.5 pitch_midi=69"."""
    if onsets.labels is not None:
        return [one_line(label) for label in onsets.labels]
    known = ([item for item in details(row).items() if item[1] is not None] for row in records(onsets))
    texts = ("".join(f" {key}={as_text(value)}" for key, value in items) for items in known)
    return [f"{count}{text}" for count, text in enumerate(texts, 1)]


def _rounded(value: Any, name: str) -> Any:
    """Round a value of the column `name` for JSON, which has no number for NaN or infinity."""
    if not isinstance(value, float):
        return value
    rounded = round(value, 2) + 0.0 if name in HEADINGS else float(f"{value:.6g}")
    return rounded if math.isfinite(value) else None


def as_text(value: float | bool | str) -> str:
    """Write a value as JSON does, but a float with at most six digits."""
    return f"{value:g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def one_line(text: str, keep: str = "") -> str:
    """Show control characters, and spaces at the edges, as their pictures, for formats without quoting.

    Args:
        keep: The characters that the format can hold.

    Example:
        >>> one_line("a\\tb") == "a\\u2409b", from_one_line(one_line(" a\\n"))
        (True, ' a\\n')
    """
    # Readers strip white space from the edges of a cell, even a quoted one.
    inner = "".join(character for character in _PICTURES if character not in f" {keep}")
    return re.sub(rf"\A[ \t\n]|[ \t\n]\Z|[{inner}]", lambda match: _PICTURES[match[0]], text)


def from_one_line(text: str) -> str:
    """Restore the characters that `one_line` replaced by their pictures."""
    return text.translate(_CHARACTERS)


def detection_settings(onsets: Onsets) -> dict[str, Any]:
    """Give the method and the threshold, and for the adaptive method what it chose."""
    settings = {"method": onsets.method, "threshold": float(onsets.threshold)}
    routing = {"family": onsets.family, "selected_method": onsets.selected_method}
    return settings | {key: value for key, value in routing.items() if value is not None}


def total_length(onsets: Onsets) -> float:
    """Find how many seconds hold the recording and all of its marks."""
    last = onsets.times if onsets.ends is None else np.fmax(onsets.ends, onsets.times + 1e-6)
    return round(float(last.max(initial=onsets.duration)), 6)


def join_lines(*lines: str) -> bytes:
    """Make UTF-8 text in which every line ends in a newline, on any system."""
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")
