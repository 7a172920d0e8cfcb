"""Write the lists of marks that audio editors import: Audacity's labels, and Reaper's markers and regions."""

from torchonset.io.formats.csv import text_cell
from torchonset.io.formats.fields import ends_of, join_lines, mark_texts, time_fields
from torchonset.onsets import Onsets


def write_audacity(onsets: Onsets, units: str) -> bytes:
    """Write the start, the end and the text of each label, with tabs between them."""
    starts, ends = time_fields(onsets, units), time_fields(onsets, units, ends_of(onsets))
    return join_lines(*map("\t".join, zip(starts, ends, mark_texts(onsets), strict=True)))


def write_reaper(onsets: Onsets, units: str) -> bytes:
    """Write a marker for each onset, or a region if the onsets have ends."""
    names = mark_texts(onsets) if onsets.labels is None else map(text_cell, mark_texts(onsets))
    rows = [
        f"M{count},{name},{_clock(time)},,"
        if onsets.ends is None
        else f"R{count},{name},{_clock(time)},{_clock(end)},{_clock(end - time)}"
        for count, (name, time, end) in enumerate(zip(names, onsets.times, ends_of(onsets), strict=True), 1)
    ]
    return join_lines("#,Name,Start,End,Length", *rows)


def _clock(seconds: float) -> str:
    """Write minutes and seconds, which Reaper cannot take for bars and beats as it can a plain number."""
    minutes, microseconds = divmod(round(float(seconds) * 1e6), 60_000_000)
    return f"{minutes}:{microseconds / 1e6:09.6f}"
