"""Work out the columns of a table that does not name them, and refuse one that can be read in two ways."""

import re
from itertools import islice

import numpy as np

from torchonset.io.annotations.rows import FROM_AN_EDITOR, Row, Table
from torchonset.io.annotations.time_cells import ascends, is_time, value_of
from torchonset.io.formats.marks import excerpt, line_error

_REMARK_AFTER_A_TIME = re.compile(r"^(\s*[-+\d.,:e]+) *#.*")
# The column after the times holds ends only if they usually lie within so many seconds of the starts.
_USUAL_LENGTH = 10.0


def name_columns(table: Table, chosen: int | None) -> Table:
    """Split the rows, and make up names for them: the time, and then perhaps an end and a label.

    Args:
        table: It has no names, or a single one that may state the units.
        chosen: The index of the column of times, if the user has chosen one.
    """
    rows = [Row(row.line, _REMARK_AFTER_A_TIME.sub(r"\1", row.text)) for row in table.rows]
    column = chosen or 0
    delimiter = _guess_delimiter(rows, chosen)
    rows = [row.split(delimiter) for row in rows]
    while not column and all(len(row.cells) > 1 and not row.at(0) for row in rows):
        rows = [row._replace(cells=row.cells[1:]) for row in rows]
    if column and not is_time(rows[0].at(column)):
        raise line_error(rows[0].line, f"has no time in column {column + 1}")
    found = Table(table.line, delimiter, [*[""] * column, "".join(table.names)], column, rows)
    if chosen is None:
        _check_first_column(rows, named=bool(table.names))
        check_commas(found, min(len(row.cells) for row in rows), named=bool(table.names))
    lengths = np.array([value_of(row.at(column + 1)) - value_of(row.at(column)) for row in rows])
    if any(re.fullmatch(r'[^,"]+,".*"', row.text) for row in rows):
        lengths[:] = np.nan  # A quoted cell after a bare time is text, even if it reads "007".
    is_audacity = delimiter == "\t" and FROM_AN_EDITOR.match(rows[0].text)
    if (lengths >= 0).all() and (is_audacity or np.median(lengths) < _USUAL_LENGTH):
        found.names.append("end")
    elif not np.isnan(lengths).all():
        # Right after the time, a number is more likely a pitch or a strength than the name of a class.
        return found
    for row in rows if delimiter is None else ():
        # Where spaces separate the cells, the label is the rest of the row, up to a remark.
        row.cells[len(found.names) :] = [re.sub(r"(^| )# .*", "", " ".join(row.cells[len(found.names) :]))]
    return found._replace(names=[*found.names, "label"])


def check_commas(table: Table, width: int, *, named: bool) -> None:
    """Refuse a comma that may be a decimal mark in a table whose columns are separated by commas.

    It may be one if its row is wider than `width`, or if every row allows it and the columns are not `named`.
    """
    at = table.column
    split = [row for row in table.rows if row.at(at).isdecimal() and row.at(at + 1).isdecimal()]
    for row in split if table.delimiter == "," else ():
        if len(row.cells) > width or (not named and split == table.rows):
            cause = "could be a decimal mark; use a decimal point"
            raise line_error(row.line, f"a comma in {excerpt(row.text)} {cause}")


def _guess_delimiter(rows: list[Row], chosen: int | None) -> str | None:
    """Choose the separator that leaves the longest times in the column. None stands for spaces.

    So "0,25;60" is split at its semicolon, and "0.25,60" at its comma. A plain list is split at tabs.
    """
    sample = list(islice((row for row in rows if chosen or not is_time(row.text)), 50))

    def length(delimiter: str | None) -> int:
        split = [row.split(delimiter) for row in sample]
        cells = [row.at(chosen) if chosen else next(filter(None, row.cells), "") for row in split]
        return sum(map(len, filter(is_time, cells)))

    return max(("\t", ";", "|", None, ","), key=length)


def _check_first_column(rows: list[Row], *, named: bool) -> None:
    """Make sure that each row holds one onset, and that its time is in the first column."""
    # "1,5" above "2,7" may be two columns, and so may "1 440" above "2 392", unless a header names just one.
    pairs = [re.fullmatch(r"\s*([-+]?\d+)(,\d| \d{3}([.,]\d+)?)", row.text) for row in rows]
    if not named and len({pair[1] for pair in pairs if pair}) == len(rows):
        cause = "could be one number or two columns; use a decimal point or a header"
        raise line_error(rows[0].line, f"{excerpt(rows[0].text)} {cause}")
    filled = [[cell for cell in row.cells if cell] for row in rows]
    widths, (line, text, *_) = set(map(len, filled)), rows[0]
    # Numbers that rise along each line and on into the next are a wrapped list. Two are a start and an end.
    if (max(widths) > 2 or widths == {1, 2}) and ascends([cell for row in filled for cell in row]):
        wide = next(row for row, each in zip(rows, filled, strict=True) if len(each) > 1)
        if not FROM_AN_EDITOR.match(wide.text):
            cause = "seems to hold several times; put each on its own line, or give --time-column"
            raise line_error(wide.line, cause)
    if len(rows) == 1 or not rows[0].at(0).isdecimal():
        return
    if filled[0][1:] and not any(map(is_time, filled[0][1:])) and max(map(len, filled[1:])) == 1:
        raise line_error(line, f"{excerpt(text)} could be a title or a time; start a title with #")
    leading, *others = zip(*(row.cells for row in rows), strict=False)
    if all(map(str.isdecimal, leading)):
        counting = set(np.diff(list(map(float, leading)))) == {1}
        for column in others:
            has_fractions = all(map(is_time, column)) and not all(map(str.isdecimal, column))
            # Any two of these signs make it likelier that this column holds the times.
            if sum([counting, has_fractions, ascends(column)]) >= 2:
                cause = "the times may not be in the first column; add a header, or give --time-column"
                raise line_error(line, cause)
