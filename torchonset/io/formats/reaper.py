"""The CSV list of Reaper's Region/Marker Manager."""

from torchonset.io.formats.fields import (
    join_lines,
    label_fields,
)
from torchonset.onsets import Onsets


def write(onsets: Onsets, units: str) -> bytes:
    labels = label_fields(onsets)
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
    return join_lines("#,Name,Start,End,Length", *rows)


def _clock(seconds: float) -> str:
    """Minutes and seconds, which cannot be taken for bars and beats as a plain number can."""
    minutes, microseconds = divmod(round(seconds * 1e6), 60_000_000)
    return f"{minutes}:{microseconds / 1e6:09.6f}"
