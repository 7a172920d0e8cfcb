"""The values of onsets as the text that several formats write."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.io.formats.units import from_seconds
from torchonset.onsets import Onsets

_DECIMALS = {"seconds": 6, "milliseconds": 3, "samples": 0}


def time_fields(onsets: Onsets, units: str, times: NDArray[np.float64] | None = None) -> list[str]:
    values = from_seconds(onsets.times if times is None else times, units, onsets.sample_rate)
    return [f"{value:.{_DECIMALS[units]}f}" for value in values.tolist()]


def strength_fields(onsets: Onsets) -> list[str]:
    return [f"{strength:.6g}" for strength in onsets.strengths.tolist()]


def note_fields(onsets: Onsets) -> list[dict[str, float | None]]:
    """Each note's level and pitch, if they were measured. None stands for silence, or no single pitch."""
    columns = {"level_db": onsets.levels, "pitch_midi": onsets.pitches}
    measured = {name: values.tolist() for name, values in columns.items() if values is not None}
    return [
        {
            name: round(values[at], 2) + 0.0 if math.isfinite(values[at]) else None
            for name, values in measured.items()
        }
        for at in range(len(onsets.times))
    ]


def label_fields(onsets: Onsets) -> list[str]:
    """Such as "3", or with notes "3 level_db=-12.5 pitch_midi=69.02"."""
    return [
        " ".join([str(count), *(f"{name}={value:g}" for name, value in note.items() if value is not None)])
        for count, note in enumerate(note_fields(onsets), 1)
    ]


def detection_settings(onsets: Onsets) -> dict[str, Any]:
    settings = {
        "method": onsets.method,
        "threshold": float(onsets.threshold),
        "family": onsets.family,
        "selected_method": onsets.selected_method,
    }
    return {key: value for key, value in settings.items() if value is not None}


def total_length(onsets: Onsets) -> float:
    last = onsets.times if onsets.ends is None else np.maximum(onsets.ends, onsets.times + 1e-6)
    return round(float(last.max(initial=onsets.duration)), 6)


def join_lines(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()
