"""The output formats: one table, and a writer for each. The same onsets always give the same bytes."""

import io
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchonset.errors import UsageError, import_extra
from torchonset.io.units import check_units, from_seconds, too_sparse_for_seconds
from torchonset.onsets import Onsets

__all__ = ["DEFAULT_FORMAT", "FORMATS", "check_format", "format_of", "render_onsets"]

DEFAULT_FORMAT = "times"
JSON_FORMAT = "torchonset.onsets"
JSON_VERSION = 1

_DECIMALS = {"seconds": 6, "milliseconds": 3, "samples": 0}
_TICKS_PER_BEAT = 960
_MICROSECONDS_PER_BEAT = 500_000
_MIDI_NOTE = 60
_LONGEST_MIDI_NOTE = 0.1


def render_onsets(onsets: Onsets, format: str = DEFAULT_FORMAT, units: str = "seconds") -> bytes:
    """The contents of a file in one of FORMATS. `read_onsets` reads each of them back."""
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


def _times(onsets: Onsets, units: str) -> list[str]:
    values = from_seconds(onsets.times, units, onsets.sample_rate)
    return [f"{value:.{_DECIMALS[units]}f}" for value in values.tolist()]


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
    extra_name, extra = (",sample_rate", f",{onsets.sample_rate}") if units == "samples" else ("", "")
    rows = zip(_times(onsets, units), _strengths(onsets), strict=True)
    return _lines(f"time_{units},strength{extra_name}", *(f"{time},{size}{extra}" for time, size in rows))


def _write_json(onsets: Onsets, units: str) -> bytes:
    number = int if units == "samples" else float
    rows = zip(_times(onsets, units), _strengths(onsets), strict=True)
    document = {
        "format": JSON_FORMAT,
        "version": JSON_VERSION,
        **_settings(onsets),
        "sample_rate": int(onsets.sample_rate),
        "duration": round(float(onsets.duration), 6),
        "units": units,
        "onsets": [{"time": number(time), "strength": float(size)} for time, size in rows],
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
    return _lines(*(f"{time}\t{time}\t{count}" for count, time in enumerate(_times(onsets, units), 1)))


def _write_sonic_visualiser(onsets: Onsets, units: str) -> bytes:
    # A numeric second column would import as a curve of values; a text label gives time instants.
    return _lines(*(f"{time:.9f},onset" for time in onsets.times.tolist()))


def _write_jams(onsets: Onsets, units: str) -> bytes:
    duration = _span(onsets)
    rows = zip(_times(onsets, units), _strengths(onsets), strict=True)
    annotation = {
        "namespace": "onset",
        "annotation_metadata": {"annotation_tools": "torchonset", "data_source": "automatic detection"},
        "sandbox": _settings(onsets),
        "time": 0.0,
        "duration": duration,
        "data": [
            {"time": float(time), "duration": 0, "value": None, "confidence": float(size)}
            for time, size in rows
        ],
    }
    document = {"file_metadata": {"duration": duration, "jams_version": "0.3.5"}, "annotations": [annotation]}
    return _lines(json.dumps(document, separators=(",", ":")))


def _write_textgrid(onsets: Onsets, units: str) -> bytes:
    # Praat refuses a grid of no length.
    span = ["xmin = 0", f"xmax = {max(_span(onsets), 0.001):.6f}"]
    tier = ['class = "TextTier"', 'name = "onsets"', *span, f"points: size = {len(onsets.times)}"]
    for count, time in enumerate(_times(onsets, units), 1):
        tier += [f"points [{count}]:", f"    number = {time}", f'    mark = "{count}"']
    head = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span, "tiers? <exists>", "size = 1"]
    return _lines(*head, "item []:", "    item [1]:", *(f"        {line}" for line in tier))


def _span(onsets: Onsets) -> float:
    return round(float(onsets.times.max(initial=onsets.duration)), 6)


def _write_midi(onsets: Onsets, units: str) -> bytes:
    mido = import_extra("mido", "formats")
    ticks_per_second = _TICKS_PER_BEAT * 1e6 / _MICROSECONDS_PER_BEAT
    starts = np.rint(onsets.times * ticks_per_second).astype(np.int64)
    ends = starts + round(_LONGEST_MIDI_NOTE * ticks_per_second)
    ends[:-1] = np.minimum(ends[:-1], starts[1:])
    loudness = np.clip(onsets.strengths / onsets.strengths.max(initial=1e-12), 0, 1)
    track = mido.MidiTrack([mido.MetaMessage("set_tempo", tempo=_MICROSECONDS_PER_BEAT)])
    now = 0
    for start, end, level in zip(starts.tolist(), ends.tolist(), loudness.tolist(), strict=True):
        velocity = 32 + round(95 * level)
        track.append(mido.Message("note_on", note=_MIDI_NOTE, velocity=velocity, time=start - now))
        track.append(mido.Message("note_off", note=_MIDI_NOTE, time=end - start))
        now = end
    buffer = io.BytesIO()
    mido.MidiFile(type=0, ticks_per_beat=_TICKS_PER_BEAT, tracks=[track]).save(file=buffer)
    return buffer.getvalue()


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
    "midi": _Format(".mid", _write_midi),
}
FORMATS = {name: entry.suffix for name, entry in _TABLE.items()}
