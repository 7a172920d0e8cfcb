"""The table of formats. A new format is a file beside this one, and a line in `TABLE`."""

import os
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import PurePath

from torchonset.errors import UsageError, import_extra
from torchonset.io.formats import csv, editors, jams, json, midi, textgrid, times
from torchonset.io.formats import sonic_visualiser as sv
from torchonset.io.formats.marks import Hints, Marks
from torchonset.io.formats.units import check_units
from torchonset.onsets import Onsets


@dataclass(frozen=True)
class Format:
    """How a format is written, and what it can hold.

    Attributes:
        write: Gets the onsets and the units. The same onsets must always give the same bytes.
        any_units: Whether it holds milliseconds and samples as well as seconds.
        notes: Whether it holds each note's end, level and pitch.
        add_channel: Rewrites one channel's text so that several channels can follow one another.
        other_suffixes: Other spellings of `suffix`.
        needs: An optional module, and the extra that brings it.
    """

    suffix: str
    write: Callable[[Onsets, str], bytes]
    _: KW_ONLY
    any_units: bool = False
    notes: bool = True
    add_channel: Callable[[str, int], str] | None = None
    other_suffixes: tuple[str, ...] = ()
    needs: tuple[str, str] | None = None


TABLE = {
    "times": Format(".onsets", times.write, any_units=True, notes=False, add_channel=times.add_channel),
    "csv": Format(".csv", csv.write, any_units=True, add_channel=csv.add_channel),
    "json": Format(".json", json.write, any_units=True, add_channel=json.add_channel),
    "audacity": Format(".txt", editors.write_audacity),
    "sonic-visualiser": Format(".sv.csv", sv.write_csv, notes=False),
    "jams": Format(".jams", jams.write),
    "textgrid": Format(".TextGrid", textgrid.write),
    "midi": Format(".mid", midi.write, other_suffixes=(".midi",), needs=("mido", "formats")),
    "reaper": Format(".reaper.csv", editors.write_reaper),
    "svl": Format(".svl", sv.write_svl, notes=False),
}
# The readers of text formats, by how a file begins. Any other text is read as rows, by `io.annotations`.
_READERS = {
    r"\s*(\{|\[\s*([-\d{\[\]]|NaN))": json.read,
    r'\s*(File type\s*=\s*)?"ooTextFile': textgrid.read,
    r"\s*<(\?xml|!DOCTYPE sonic|sv>)": sv.read_svl,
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


def read_marks(text: str, hints: Hints) -> Marks | None:
    """Read a text file in the format that its beginning shows. Return None if there is none, as for rows."""
    return next((read(text, hints) for start, read in _READERS.items() if re.match(start, text)), None)


def check_format(format: str, units: str = "seconds") -> None:
    """Refuse a format or units that cannot be written, before any work is done."""
    if format not in TABLE:
        raise UsageError(f"unknown format {format!r}; choose from {', '.join(TABLE)}")
    check_units(units)
    if units != "seconds" and not TABLE[format].any_units:
        others = ", ".join(name for name, entry in TABLE.items() if entry.any_units)
        raise UsageError(f"the {format} format is always in seconds; for {units}, choose from {others}")
    if needs := TABLE[format].needs:
        import_extra(*needs)


def format_of(path: str | os.PathLike[str]) -> str | None:
    """Name the format that a file's suffix stands for, or give None."""
    return SUFFIXES.get(_known_suffix(os.fspath(path)))


def channel_name(name: str, channel: int | None) -> str:
    """Name the output for one of several channels: `take.ch2.sv.csv` for `take.sv.csv`."""
    if channel is None:
        return name
    cut = len(name) - len(_known_suffix(name) or PurePath(name).suffix)
    return f"{name[:cut]}.ch{channel}{name[cut:]}"


def _known_suffix(name: str) -> str:
    """Find the longest suffix of a format that a name ends in, whatever its case. It is "" if none fits."""
    return max((each for each in SUFFIXES if name.lower().endswith(each.lower())), key=len, default="")
