"""Split a text table into rows and cells, for annotations and manifests alike."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

MOST_LINES_ABOVE_DATA = 20
# Audacity and Sonic Visualiser write seconds, each with its own fixed number of decimals.
FROM_AN_EDITOR = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}(\t|$)|\d+\.\d{9}([,\t]|$)")

# A backslash starts the frequency range of an Audacity label. A spreadsheet's "#N/A" is no comment.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//|\\|sep=.["\s,;]*$)')
# Empty cells, a ruled line, or the fence that comes along when a table is copied from Markdown.
_BLANK = re.compile(r'[-=_+:\s,;|"]*|```\w*\s*')
_MOST_LINES_IN_A_CELL = 100


class Row(NamedTuple):
    """A row of a table, and the number of the line on which it begins."""

    line: int
    text: str
    is_comment: bool = False


class Cells(NamedTuple):
    """A row that has been split."""

    line: int
    cells: list[str]

    def at(self, column: int | None) -> str:
        """The cell in a column. It is empty if the row is shorter, or if there is no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def split_rows(text: str) -> Iterator[Row]:
    """Yield the rows and comments of a table, without its blank lines."""
    lines, index = text.split("\n"), 0
    while index < len(lines):
        line, count = lines[index], 1
        if not _BLANK.fullmatch(line):
            is_comment = bool(_COMMENT.match(line))
            if line.count('"') % 2 and not is_comment:
                count = _lines_in_row(lines[index : index + _MOST_LINES_IN_A_CELL])
            yield Row(index + 1, "\n".join(lines[index : index + count]).rstrip(), is_comment)
        index += count


def split_cells(text: str, delimiter: str | None) -> list[str]:
    """Split a row at `delimiter`, or at spaces if that is None.

    Many tables quote nothing, so quotation marks that are no valid quoting are part of the text.
    """
    if delimiter is None:
        return [cell.strip("\"'") for cell in re.sub(r"(?<=\d) (?=ms\b)", "", text).split()]
    cells = _unquoted(text, delimiter) if '"' in text else None
    return [cell.strip() for cell in cells or text.split(delimiter)]


def delimiter_of(row: str) -> str | None:
    """Find what separates the cells of a header. None stands for spaces or a single cell."""
    unquoted = re.sub(r'"[^"]*"', "", row)
    return next((mark for mark in "\t;,|" if mark in unquoted), None)


def words_of(name: str) -> set[str]:
    """The words in a column's name, in lower case, however they are joined."""
    plain = unicodedata.normalize("NFKC", name).replace("\u03bc", "u")
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()))


def _unquoted(text: str, delimiter: str) -> list[str] | None:
    """Split one row of CSV. Return None if its quotation marks are not those of CSV."""
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
    except csv.Error:
        return None
    # Audacity quotes nothing, and no program that separates by tabs puts one inside a cell.
    return None if delimiter == "\t" and (FROM_AN_EDITOR.match(text) or "\t" in "".join(cells)) else cells


def _lines_in_row(lines: list[str]) -> int:
    """Count the lines of a row whose first line leaves a quotation mark open.

    If each of the lines up to the closing mark is a whole row by itself, both marks are stray ones.
    """
    count = next((count for count, line in enumerate(lines[1:], 2) if line.count('"') % 2), 1)
    text = "\n".join(lines[:count])
    delimiter = delimiter_of(text) or ","
    cells = _unquoted(text, delimiter)
    is_broken = cells and any(line.count(delimiter) != len(cells) - 1 for line in lines[:count])
    return count if is_broken else 1
