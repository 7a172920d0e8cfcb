"""The output formats: one table, and a writer for each. The same onsets always give the same bytes."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError, import_extra
from torchonset.io.formats.midi import render_midi
from torchonset.io.formats.units import check_units, from_seconds, too_sparse_for_seconds
from torchonset.onsets import Onsets

__all__ = ["DEFAULT_FORMAT", "FORMATS", "check_format", "format_of", "render_onsets"]

DEFAULT_FORMAT = "times"
JSON_FORMAT = "torchonset.onsets"
JSON_VERSION = 1

_DECIMALS = {"seconds": 6, "milliseconds": 3, "samples": 0}


def render_onsets(onsets: Onsets, format: str = DEFAULT_FORMAT, units: str = "seconds") -> bytes:
    """The contents of a file in one of FORMATS. `read_onsets` reads each of them back.

    Args:
        onsets: Their ends, levels and pitches are written too, if they have any and the format can.
        format: A key of FORMATS.
        units: "seconds", or for times, csv and json also "milliseconds" or "samples".

    Example:
        >>> render_onsets(Onsets(np.array([0.5]), np.ones(1, np.float32), "superflux", 1.1, 44_100, 1.0))
        b'0.500000\\n'
    """
    check_format(format, units)
    return _TABLE[format].write(onsets, units)


def check_format(format: str, units: str = "seconds") -> None:
    """Raise now what `render_onsets` would raise after the work is done."""
    if format not in _TABLE:
        raise UsageError(f"unknown format {format!r}; choose from {', '.join(_TABLE)}")
    check_units(units)
    if units != "seconds" and not _TABLE[format].any_units:
        others = ", ".join(name for name, entry in _TABLE.items() if entry.any_units)
        raise UsageError(f"the {format} format is always in seconds; for {units}, choose from {others}")
    if format == "midi":
        import_extra("mido", "formats")


def format_of(path: str | os.PathLike[str]) -> str | None:
    """The format that a file's suffix stands for, if any."""
    name = os.fspath(path).lower()
    matches = [format for format, suffix in FORMATS.items() if name.endswith(suffix.lower())]
    return max(matches, key=lambda format: len(FORMATS[format]), default=None)


def channel_name(name: str, channel: int | None) -> str:
    """An output's name for one of several channels: `take.ch2.sv.csv` for `take.sv.csv`."""
    if channel is None:
        return name
    format = format_of(name)
    cut = len(name) - len(FORMATS[format] if format else PurePath(name).suffix)
    return f"{name[:cut]}.ch{channel}{name[cut:]}"


def _times(onsets: Onsets, units: str, times: NDArray[np.float64] | None = None) -> list[str]:
    values = from_seconds(onsets.times if times is None else times, units, onsets.sample_rate)
    return [f"{value:.{_DECIMALS[units]}f}" for value in values.tolist()]


def _measures(onsets: Onsets) -> list[dict[str, float | None]]:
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


def _labels(onsets: Onsets) -> list[str]:
    """Such as "3", or with notes "3 level_db=-12.5 pitch_midi=69.02"."""
    return [
        " ".join([str(count), *(f"{name}={value:g}" for name, value in note.items() if value is not None)])
        for count, note in enumerate(_measures(onsets), 1)
    ]


def _strengths(onsets: Onsets) -> list[str]:
    return [f"{strength:.6g}" for strength in onsets.strengths.tolist()]


def _lines(*lines: str) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _write_times(onsets: Onsets, units: str) -> bytes:
    times = _times(onsets, units)
    if units == "seconds" and not too_sparse_for_seconds(np.array(times, dtype=np.float64)):
        return _lines(*times)
    rate = f" at {onsets.sample_rate} Hz" if units == "samples" else ""
    return _lines(f"# units: {units}{rate}", *times)


def _write_csv(onsets: Onsets, units: str) -> bytes:
    columns = {f"time_{units}": _times(onsets, units), "strength": _strengths(onsets)}
    if units == "samples":
        columns["sample_rate"] = [str(onsets.sample_rate)] * len(onsets.times)
    if onsets.ends is not None:
        columns[f"end_{units}"] = _times(onsets, units, onsets.ends)
    for name, values in (("level_db", onsets.levels), ("pitch_midi", onsets.pitches)):
        if values is not None:
            columns[name] = [f"{value:.2f}" if math.isfinite(value) else "" for value in values.tolist()]
    return _lines(",".join(columns), *map(",".join, zip(*columns.values(), strict=True)))


def _write_json(onsets: Onsets, units: str) -> bytes:
    number = int if units == "samples" else float
    ends = _times(onsets, units, onsets.ends)
    rows = zip(_times(onsets, units), _strengths(onsets), ends, _measures(onsets), strict=True)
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
        "format": JSON_FORMAT,
        "version": JSON_VERSION,
        **_settings(onsets),
        "sample_rate": int(onsets.sample_rate),
        "duration": round(float(onsets.duration), 6),
        "units": units,
        "onsets": entries,
    }
    return _lines(json.dumps(document))


def _settings(onsets: Onsets) -> dict[str, Any]:
    settings = {
        "method": onsets.method,
        "threshold": float(onsets.threshold),
        "family": onsets.family,
        "selected_method": onsets.selected_method,
    }
    return {key: value for key, value in settings.items() if value is not None}


def _write_audacity(onsets: Onsets, units: str) -> bytes:
    rows = zip(_times(onsets, units), _times(onsets, units, onsets.ends), _labels(onsets), strict=True)
    return _lines(*map("\t".join, rows))


def _write_sonic_visualiser(onsets: Onsets, units: str) -> bytes:
    # A numeric second column would import as a curve of values; a text label gives time instants.
    return _lines(*(f"{time:.9f},onset" for time in onsets.times.tolist()))


def _write_jams(onsets: Onsets, units: str) -> bytes:
    duration = _span(onsets)
    lengths = (
        [0] * len(onsets.times) if onsets.ends is None else (onsets.ends - onsets.times).round(6).tolist()
    )
    rows = zip(_times(onsets, units), lengths, _measures(onsets), _strengths(onsets), strict=True)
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
            "sandbox": _settings(onsets),
            "time": 0.0,
            "duration": duration,
            "data": observations,
        }
        for namespace, observations in data.items()
    ]
    document = {"file_metadata": {"duration": duration, "jams_version": "0.3.5"}, "annotations": annotations}
    return _lines(json.dumps(document, separators=(",", ":")))


def _write_textgrid(onsets: Onsets, units: str) -> bytes:
    # Praat refuses a grid of no length.
    length = max(_span(onsets), 0.001)
    span = ["xmin = 0", f"xmax = {length:.6f}"]
    points = ['class = "TextTier"', 'name = "onsets"', *span, f"points: size = {len(onsets.times)}"]
    for count, time in enumerate(_times(onsets, units), 1):
        points += [f"points [{count}]:", f"    number = {time}", f'    mark = "{count}"']
    tiers = [points]
    if onsets.ends is not None:
        intervals = _intervals(onsets.times, onsets.ends, _labels(onsets), length)
        notes = ['class = "IntervalTier"', 'name = "notes"', *span, f"intervals: size = {len(intervals)}"]
        for count, (start, end, label) in enumerate(intervals, 1):
            notes += [
                f"intervals [{count}]:",
                f"    xmin = {start:.6f}",
                f"    xmax = {end:.6f}",
                f'    text = "{label}"',
            ]
        tiers.insert(0, notes)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span, "tiers? <exists>"]
    lines += [f"size = {len(tiers)}", "item []:"]
    for count, tier in enumerate(tiers, 1):
        lines += [f"    item [{count}]:", *(f"        {line}" for line in tier)]
    return _lines(*lines)


def _intervals(
    starts: NDArray[np.float64], ends: NDArray[np.float64], labels: list[str], length: float
) -> list[tuple[float, float, str]]:
    """Praat's intervals cover the whole grid, never overlap, and all have a length."""
    edges = [*starts.round(6).tolist(), length]
    intervals = [(0.0, edges[0], "")]
    for (start, following), end, label in zip(pairwise(edges), ends.round(6).tolist(), labels, strict=True):
        stop = min(max(end, round(start + 1e-6, 6)), following)
        intervals += [(start, stop, label), (stop, following, "")]
    return [interval for interval in intervals if interval[1] > interval[0]]


def _span(onsets: Onsets) -> float:
    last = onsets.times if onsets.ends is None else np.maximum(onsets.ends, onsets.times + 1e-6)
    return round(float(last.max(initial=onsets.duration)), 6)


def _write_reaper(onsets: Onsets, units: str) -> bytes:
    labels = _labels(onsets)
    if onsets.ends is None:
        rows = [
            f"M{count},{label},{_clock(time)},,"
            for count, (label, time) in enumerate(zip(labels, onsets.times.tolist(), strict=True), 1)
        ]
    else:
        spans = zip(labels, onsets.times.tolist(), onsets.ends.tolist(), strict=True)
        rows = [
            f"R{count},{label},{_clock(time)},{_clock(end)},{_clock(end - time)}"
            for count, (label, time, end) in enumerate(spans, 1)
        ]
    return _lines("#,Name,Start,End,Length", *rows)


def _clock(seconds: float) -> str:
    """Minutes and seconds, which cannot be taken for bars and beats as a plain number can."""
    minutes, microseconds = divmod(round(seconds * 1e6), 60_000_000)
    return f"{minutes}:{microseconds / 1e6:09.6f}"


@dataclass(frozen=True)
class _Format:
    suffix: str
    write: Callable[[Onsets, str], bytes]
    any_units: bool = False


_TABLE = {
    "times": _Format(".onsets", _write_times, any_units=True),
    "csv": _Format(".csv", _write_csv, any_units=True),
    "json": _Format(".json", _write_json, any_units=True),
    "audacity": _Format(".txt", _write_audacity),
    "sonic-visualiser": _Format(".sv.csv", _write_sonic_visualiser),
    "jams": _Format(".jams", _write_jams),
    "textgrid": _Format(".TextGrid", _write_textgrid),
    "midi": _Format(".mid", lambda onsets, units: render_midi(onsets)),
    "reaper": _Format(".reaper.csv", _write_reaper),
}
FORMATS = {name: entry.suffix for name, entry in _TABLE.items()}
