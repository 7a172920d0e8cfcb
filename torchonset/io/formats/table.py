"""The table of formats. A new format is a file beside this one, and a line in `TABLE`."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import PurePath

from torchonset.errors import UsageError, import_extra
from torchonset.io.formats import csv, editors, jams, json, midi, textgrid, times
from torchonset.io.formats import sonic_visualiser as sv
from torchonset.io.formats.marks import Contents, Hints, Marks
from torchonset.io.formats.units import check_units
from torchonset.onsets import Onsets


@dataclass(frozen=True)
class Format:
    """How a format is written and read, and what it can hold.

    Attributes:
        write: Gets the onsets and the units. The same onsets must always give the same bytes.
        read: Returns None for contents in another format. Rows of text have no reader here, as
            `io.annotations.tables` reads them in all their dialects.
        any_units: Whether it holds milliseconds and samples as well as seconds.
        notes: Whether it holds each note's end, level and pitch.
        add_channel: Rewrites one channel's text so that several channels can follow one another.
        other_suffixes: Other spellings of `suffix`.
        needs: An optional module, and the extra that brings it.
    """

    suffix: str
    write: Callable[[Onsets, str], bytes]
    read: Callable[[Contents, Hints], Marks | None] | None = None
    _: KW_ONLY
    any_units: bool = False
    notes: bool = True
    add_channel: Callable[[str, int], str] | None = None
    other_suffixes: tuple[str, ...] = ()
    needs: tuple[str, str] | None = None


TABLE = {
    "times": Format(".onsets", times.write, any_units=True, notes=False, add_channel=times.add_channel),
    "csv": Format(".csv", csv.write, any_units=True, add_channel=csv.add_channel),
    "json": Format(".json", json.write, json.read, any_units=True, add_channel=json.add_channel),
    "audacity": Format(".txt", editors.write_audacity),
    "sonic-visualiser": Format(".sv.csv", sv.write_csv, notes=False),
    "jams": Format(".jams", jams.write, jams.read),
    "textgrid": Format(".TextGrid", textgrid.write, textgrid.read),
    "midi": Format(".mid", midi.write, midi.read, other_suffixes=(".midi",), needs=("mido", "formats")),
    "reaper": Format(".reaper.csv", editors.write_reaper),
    "svl": Format(".svl", sv.write_svl, sv.read_svl, notes=False),
}
DEFAULT_FORMAT = "times"
FORMATS = {name: entry.suffix for name, entry in TABLE.items()}
SUFFIXES = {suffix: name for name, entry in TABLE.items() for suffix in (entry.suffix, *entry.other_suffixes)}


def render_onsets(onsets: Onsets, format: str = DEFAULT_FORMAT, units: str = "seconds") -> bytes:
    """Make the contents of a file in one of FORMATS. `read_onsets` reads each of them back.

    Args:
        onsets: Their columns, such as classes, ends and levels, are written too, if the format can.
        format: A key of FORMATS.
        units: "seconds", or for times, csv and json also "milliseconds" or "samples".

    Example:
        >>> render_onsets(Onsets(np.array([0.5]), np.ones(1, np.float32), "superflux", 1.1, 44_100, 1.0))
        b'0.500000\\n'
    """
    check_format(format, units)
    return TABLE[format].write(onsets, units)


def read_marks(contents: Contents, hints: Hints) -> Marks | None:
    """Read a file in the format that recognises it. None if there is none, as for rows of text."""
    # MIDI goes first, as it alone is not text.
    readers = dict.fromkeys([midi.read, *(entry.read for entry in TABLE.values() if entry.read)])
    return next(filter(None, (read(contents, hints) for read in readers)), None)


def check_format(format: str, units: str = "seconds") -> None:
    """Raise now what `render_onsets` would raise after the work is done."""
    if format not in TABLE:
        raise UsageError(f"unknown format {format!r}; choose from {', '.join(TABLE)}")
    check_units(units)
    if units != "seconds" and not TABLE[format].any_units:
        others = ", ".join(name for name, entry in TABLE.items() if entry.any_units)
        raise UsageError(f"the {format} format is always in seconds; for {units}, choose from {others}")
    if needs := TABLE[format].needs:
        import_extra(*needs)


def format_of(path: str | os.PathLike[str]) -> str | None:
    """The format that a file's suffix stands for, if any."""
    return SUFFIXES.get(_known_suffix(os.fspath(path)))


def channel_name(name: str, channel: int | None) -> str:
    """An output's name for one of several channels: `take.ch2.sv.csv` for `take.sv.csv`."""
    if channel is None:
        return name
    cut = len(name) - len(_known_suffix(name) or PurePath(name).suffix)
    return f"{name[:cut]}.ch{channel}{name[cut:]}"


def _known_suffix(name: str) -> str:
    return max((each for each in SUFFIXES if name.lower().endswith(each.lower())), key=len, default="")
