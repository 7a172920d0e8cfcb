"""A CSV table with a header, and the escaping that any CSV file of ours needs."""

import math
import re

from torchonset.io.formats.fields import (
    join_lines,
    strength_fields,
    time_fields,
)
from torchonset.onsets import Onsets

_FORMULA_START = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]")


def write(onsets: Onsets, units: str) -> bytes:
    columns = {f"time_{units}": time_fields(onsets, units), "strength": strength_fields(onsets)}
    if units == "samples":
        columns["sample_rate"] = [str(onsets.sample_rate)] * len(onsets.times)
    if onsets.ends is not None:
        columns[f"end_{units}"] = time_fields(onsets, units, onsets.ends)
    for name, values in (("level_db", onsets.levels), ("pitch_midi", onsets.pitches)):
        if values is not None:
            columns[name] = [f"{value:.2f}" if math.isfinite(value) else "" for value in values.tolist()]
    return join_lines(",".join(columns), *map(",".join, zip(*columns.values(), strict=True)))


def add_channel(text: str, channel: int) -> str:
    """Add the channel as a last column. Only the first channel keeps the header."""
    header, *rows = text.splitlines()
    return f"{header},channel\n" * (channel == 1) + "".join(f"{row},{channel}\n" for row in rows)


def escape_formula(cell: str, *, is_path: bool = False) -> str:
    """Keep a spreadsheet from running text as a formula. A path stays the same path.

    Example:
        >>> escape_formula("=1+1.wav", is_path=True), escape_formula("@home"), escape_formula("take")
        ('./=1+1.wav', "'@home", 'take')
    """
    return ("./" if is_path else "'") + cell if _FORMULA_START.match(cell) else cell
