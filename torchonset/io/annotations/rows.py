"""A text table as rows and cells, for annotations and manifests alike."""

import csv
import re
from typing import NamedTuple

MOST_LINES_ABOVE_DATA = 20

# A backslash starts the frequency range of an Audacity label.
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|//|\\|sep=.["\s,;]*$)')
# Or the fence that comes along when a table is copied from Markdown.
_BLANK = re.compile(r'[\s,;|"]*|```\w*\s*')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"(?:[^"]|"")*$')
_CLOSING_QUOTE = re.compile(r'(?:[^"]|"")*"(?:[,;\t|]|$)')
_MOST_LINES_IN_A_CELL = 20


class Line(NamedTuple):
    line: int
    text: str


def split_rows(text: str) -> tuple[list[Line], list[Line]]:
    """The rows that hold something, and the comments."""
    rows: list[Line] = []
    comments: list[Line] = []
    lines = text.split("\n")
    index = 0
    while index < len(lines):
        content, line = lines[index], index + 1
        index += 1
        if _BLANK.fullmatch(content):
            continue
        if _COMMENT.match(content):
            comments.append(Line(line, content.rstrip()))
            continue
        if content.count('"') % 2 and _OPEN_QUOTE.search(content) and not _is_label(content):
            rest = _rest_of_cell(lines[index : index + _MOST_LINES_IN_A_CELL])
            content, index = " ".join([content, *rest]), index + len(rest)
        rows.append(Line(line, content.rstrip()))
    return rows, comments


def delimiter_of(header: str) -> str | None:
    """What separates a header's names, or None for spaces or a single name."""
    unquoted = re.sub(r'"[^"]*"', "", header)
    return next((mark for mark in "\t;,|" if mark in unquoted), None)


def split_cells(text: str, delimiter: str) -> list[str]:
    if '"' in text and len(text) < csv.field_size_limit():
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def words_of(name: str) -> set[str]:
    """The words in a column's name, however they are joined."""
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _is_label(content: str) -> bool:
    """Audacity quotes nothing, so a quotation mark in its label opens no cell."""
    return bool(re.match(r"\d+[.,]\d{6}\t", content))


def _rest_of_cell(lines: list[str]) -> list[str]:
    """The further lines of a quoted cell that a spreadsheet broke; none if the quote is a stray one."""
    for count, line in enumerate(lines, 1):
        if '"' in line.replace('""', ""):
            closes = _CLOSING_QUOTE.match(line) and not re.match(r'[\d.]+\s*[,;\t|]\s*"', line)
            return lines[:count] if closes else []
    return []
