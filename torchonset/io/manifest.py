"""A manifest: a CSV table with one row for each annotated recording."""

import csv
import io
from pathlib import Path

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.text import decode_text


def is_manifest(path: Path) -> bool:
    """Whether `path` is a CSV file whose header has an `audio` column, and not a table of onset times."""
    if path.suffix.lower() != ".csv" or not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(4096)
    try:
        return "audio" in _header(decode_text(start))[0]
    except AnnotationError:
        return False


def read_manifest(path: Path) -> list[dict[str, str]]:
    """The rows, by lower-case column name. `audio` is a path from the manifest's folder."""
    try:
        text = decode_text(path.read_bytes())
        names, delimiter = _header(text)
        _, *rows = csv.reader(io.StringIO(text.lstrip()), delimiter=delimiter)
    except (ValueError, csv.Error) as error:
        raise ConfigError(f"{path}: is not a CSV table ({error})") from error
    entries = []
    for number, row in enumerate(rows, 2):
        entry = dict.fromkeys(names, "") | dict(zip(names, map(str.strip, row), strict=False))
        if any(row[len(names) :]):
            raise ConfigError(f"{path}: row {number} has more cells than the header")
        if entry.get("audio"):
            entries.append(entry)
        elif any(entry.values()):
            raise ConfigError(f"{path}: row {number} names no 'audio' file")
    return entries


def _header(text: str) -> tuple[list[str], str]:
    line = text.lstrip().partition("\n")[0]
    delimiter = max(",;\t", key=line.count)
    return [name.strip(' "').lower() for name in line.split(delimiter)], delimiter
