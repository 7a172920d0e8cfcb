"""Split a text table into rows and cells, for annotations and manifests alike."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

# How many rows of titles may stand above a header.
MOST_TITLES = 20
# Audacity and Sonic Visualiser write seconds, each with its own fixed number of decimals.
FROM_AN_EDITOR = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}(\t|$)|\d+\.\d{9}([,\t]|$)")

# A backslash starts the frequency range of an Audacity label. A spreadsheet's "#N/A" is no comment.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//|\\|sep=.["\s,;]*$)')
# Empty cells, a ruled line, or the fence that comes along when a table is copied from Markdown. A dash
# alone stands for a missing time.
_BLANK = re.compile(r'(?!\s*-\s*$)[-=_+:\s,;|"]*|```\w*\s*')
_MOST_LINES_IN_A_CELL = 100


class Row(NamedTuple):
    """A row of a table, with the number of the line on which it begins, and its cells once it is split."""

    line: int
    text: str
    is_comment: bool = False
    cells: list[str] = []  # noqa: RUF012

    def at(self, column: int | None) -> str:
        """Give the cell in a column. It is empty if the row is shorter, or if there is no such column."""
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def split(self, delimiter: str | None, *, quotes: bool = True) -> "Row":
        """Split the row at `delimiter`, or at spaces if that is None.

        Many tables quote nothing, so quotation marks that are no valid quoting are part of the text.
        """
        if delimiter is None:
            cells = [cell.strip("\"'") for cell in re.sub(r"(?<=\d) (?=ms\b)", "", self.text).split()]
        else:
            cells = (quotes and '"' in self.text and _unquoted(self.text, delimiter)) or self.text.split(
                delimiter
            )
        return Row(self.line, self.text, self.is_comment, [cell.strip() for cell in cells])


class Table(NamedTuple):
    """The rows under a header on `line`. `column` is the index of the column of times, or of recordings."""

    line: int
    delimiter: str | None
    names: list[str]
    column: int
    rows: list[Row]

    def cells(self, column: int | None) -> list[str]:
        """Give a column's cell in every row."""
        return [row.at(column) for row in self.rows]

    def keep(self, flags: Iterable[object]) -> "Table":
        """Keep the rows whose flag is true."""
        return self._replace(rows=[row for row, flag in zip(self.rows, flags, strict=True) if flag])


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


def delimiter_of(row: str) -> str | None:
    """Find what separates the cells of a header. None stands for spaces or a single cell."""
    unquoted = re.sub(r'"[^"]*"', "", row)
    return next((mark for mark in "\t;,|" if mark in unquoted), None)


def words_of(name: str) -> set[str]:
    """Split a column's name into lower-case words, however they are joined."""
    plain = unicodedata.normalize("NFKC", name).replace("\u03bc", "u")
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).lower()))


def column_named(names: Sequence[str], keywords: Iterable[str], others: Iterable[str] = ()) -> int | None:
    """Find the column whose name has the earliest of `keywords`, and beside it only words of `others`."""
    words, others = list(map(words_of, names)), set(others)
    found = (at for key in keywords for at, own in enumerate(words) if key in own and own <= {key, *others})
    return next(found, None)


def _unquoted(text: str, delimiter: str) -> list[str] | None:
    """Split one row of CSV. Return None if its quotation marks are not those of CSV."""
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=True)
    except csv.Error:
        return None
    # Audacity quotes nothing, and its labels hold no tab or newline that a spreadsheet might have quoted.
    is_audacity = delimiter == "\t" and FROM_AN_EDITOR.match(text) and not re.search("[\t\n]", "".join(cells))
    return None if is_audacity else cells


def _lines_in_row(lines: list[str]) -> int:
    """Count the lines of a row whose first line leaves a quotation mark open.

    Both marks are stray ones if each line up to the closing mark is a whole row by itself, or if they would
    enclose the tabs between cells.
    """
    count = next((count for count, line in enumerate(lines[1:], 2) if line.count('"') % 2), 1)
    text = "\n".join(lines[:count])
    delimiter = delimiter_of(text) or ","
    cells = _unquoted(text, delimiter) or []
    are_rows = all(line.count(delimiter) == len(cells) - 1 for line in lines[:count])
    return 1 if not cells or are_rows or (delimiter == "\t" and "\t" in "".join(cells)) else count
