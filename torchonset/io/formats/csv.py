"""Write a CSV table with a header. The escaping here serves every CSV file that torchonset writes."""

import math
import re
from typing import Any

from torchonset.io.formats.fields import HEADINGS, as_text, ends_of, join_lines, one_line, time_fields
from torchonset.onsets import Onsets

# Text that already has apostrophes before a formula gets one more, so that reading can take one off.
_FORMULA_START = re.compile(r"'*(\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n])")


def write(onsets: Onsets, units: str) -> bytes:
    """Write each onset's time, its strength, and every further column that it has."""
    strengths = [f"{strength:.6g}" for strength in onsets.strengths.tolist()]
    columns = {f"time_{units}": time_fields(onsets, units), "strength": strengths}
    if units == "samples":
        columns["sample_rate"] = [str(onsets.sample_rate)] * len(onsets.times)
    for name, values in onsets.columns.items():
        if name == "end":
            columns[f"end_{units}"] = time_fields(onsets, units, ends_of(onsets))
        else:
            columns[HEADINGS.get(name, name)] = [_cell(value, name) for value in values.tolist()]
    return join_lines(",".join(columns), *map(",".join, zip(*columns.values(), strict=True)))


def add_channel(text: str, channel: int) -> str:
    """Add the channel as a last column. Only the first channel keeps the header."""
    header, *rows = re.findall(r'(?:[^"\n]|"[^"]*")+', text)
    return f"{header},channel\n" * (channel == 1) + "".join(f"{row},{channel}\n" for row in rows)


def text_cell(text: str) -> str:
    """Make a cell of a user's text. All but plain words are quoted, so that "007" is marked as text."""
    cell = escape_formula(one_line(text, keep="\t\n"))
    return cell if re.fullmatch(r"[^\W\d][\w -]*|", cell) else '"' + cell.replace('"', '""') + '"'


def escape_formula(cell: str, *, is_path: bool = False) -> str:
    """Keep a spreadsheet from running text as a formula. A path stays the same path.

    Example:
        >>> escape_formula("=1+1.wav", is_path=True), escape_formula("@home"), escape_formula("take")
        ('./=1+1.wav', "'@home", 'take')
    """
    return ("./" if is_path else "'") + cell if _FORMULA_START.match(cell) else cell


def unescape_formula(cell: str) -> str:
    """Take off the apostrophe that `escape_formula` put before a cell."""
    return cell.removeprefix("'") if _FORMULA_START.match(cell) else cell


def _cell(value: Any, name: str) -> str:
    """Write one value of the column `name`. A number that is not finite leaves the cell empty."""
    if isinstance(value, float) and (name in HEADINGS or not math.isfinite(value)):
        return f"{value:.2f}" if math.isfinite(value) else ""
    return text_cell(value) if isinstance(value, str) else as_text(value)
