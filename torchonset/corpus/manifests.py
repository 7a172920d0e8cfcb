"""Manifests: tables and JSON Lines with a row for each recording, or for each stretch of one.

They are read as NeMo, Lhotse, Common Voice and Hugging Face write them.
"""

import gzip
import json
import logging
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchonset.corpus import datasets
from torchonset.corpus.inputs import Input
from torchonset.corpus.lists import locate, with_output_names
from torchonset.corpus.settings import Settings
from torchonset.errors import AnnotationError, ConfigError
from torchonset.inference.inputs import cell_input
from torchonset.io.annotations.manifest import split_manifest
from torchonset.io.annotations.time_cells import value_of
from torchonset.io.files.remote import FileStatus, exists, open_file, read_file
from torchonset.io.files.text import decode_text
from torchonset.io.files.urls import Location, child, digest, file_name, parent, shown
from torchonset.io.selection import Selection

_JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
MANIFEST_SUFFIXES = tuple(kind + gz for kind in (".csv", ".tsv", *_JSON_SUFFIXES) for gz in ("", ".gz"))

Row = dict[str, Any]


def inputs_in(item: Input, settings: Settings, *, alone: bool) -> list[Input]:
    """Give the recordings that a file names, or else the file. A Parquet file of paths alone names them.

    Args:
        alone: Whether it was named by itself. Opening each of many remote shards would take too long.
    """
    is_manifest = item.has_suffix(MANIFEST_SUFFIXES)
    if item.has_suffix(".parquet") and (alone or item.is_local):
        # A file that cannot be read is reported when its turn comes.
        with suppress(OSError, ValueError), open_file(item.location) as file:
            is_manifest = datasets.holds_only_paths(file, settings)
    return _manifest_inputs(item.location, settings) if is_manifest else [item]


def _manifest_inputs(manifest: Location, settings: Settings) -> list[Input]:
    """Make an input of each row. A row that names no recording costs only itself."""
    label, folder = shown(manifest), parent(manifest)
    try:
        rows, column = _read_rows(manifest, settings)
    except (AnnotationError, EOFError, zlib.error, gzip.BadGzipFile, json.JSONDecodeError) as error:
        raise ConfigError(f"{label}: {error}") from error
    columns = list(dict.fromkeys(name for row in rows.values() for name in row))
    # A column may be named in any case, as spreadsheets let it be.
    spelled = {name.casefold(): name for name in columns}
    asked = (settings.key_column or "", *settings.kept(columns))
    key, *kept = (name if name in columns else spelled.get(name.casefold(), name) for name in asked)
    if missing := [name for name in (key, *kept) if name and rows and name not in columns]:
        raise ConfigError(f"{label}: has no column {missing[0]!r}, but {', '.join(columns)}")
    # Common Voice keeps its audio in clips/. NeMo and Lhotse write paths from the folder that they ran in.
    folders = [folder, child(folder, "clips"), *([] if column or isinstance(folder, str) else [Path()])]
    if column and rows and isinstance(folder, str):
        first = str(next(iter(rows.values()))[column])
        folders = [each for each in folders if exists(locate(first, [each]).location)] or folders
    inputs = []
    for number, row in rows.items():
        place = f"{label}:{number}"
        item = Input(Path(place), Path(f"line-{number}"), alias=place)
        try:
            item = _row_input(datasets.plain(row), column or settings.audio_column, folders, item)
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            item = replace(item, error=f"{place}: {error}")
        values = {name: row.get(name) for name in kept if not datasets.holds_audio(row.get(name))}
        inputs.append(replace(item, key=datasets.key_of(row.get(key) if key else None), kept=values or None))
    if inputs and all(item.error for item in inputs):
        raise ConfigError(f"{inputs[0].error}; no row can be used")
    if repeats := len(inputs) - len({item.identity for item in inputs}):
        logging.getLogger("torchonset").warning(
            f"{label}: {repeats:,} rows name the same audio as an earlier one;"
            " if they are stretches of it, call their columns start and end, or offset and duration"
        )
    return with_output_names(inputs)


def _read_rows(manifest: Location, settings: Settings) -> tuple[dict[int, Row], str | None]:
    """Give the rows by their number, and the column of audio if the file settles it."""
    name = file_name(manifest).lower()
    if name.endswith(".parquet"):
        with open_file(manifest) as file:
            listed, column = datasets.path_rows(file, settings)
        return dict(enumerate(listed, 1)), column
    data = gzip.decompress(read_file(manifest)) if name.endswith(".gz") else read_file(manifest)
    if not name.removesuffix(".gz").endswith(_JSON_SUFFIXES):
        folder = parent(manifest)
        is_there = (lambda name: (folder / name).is_file()) if isinstance(folder, Path) else None
        names, audio, cells = split_manifest(data, shown(manifest), settings.audio_column, is_there)
        columns: list[Any] = list(zip(*cells, strict=True))
        columns = [each if at == audio else _typed(each) for at, each in enumerate(columns)]
        rows = (dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True))
        return dict(enumerate(rows, 1)), names[audio]
    text = decode_text(data)
    lines = map(json.dumps, json.loads(text)) if text.lstrip().startswith("[") else text.split("\n")
    filled = {number: line for number, line in enumerate(lines, 1) if line.strip()[:1] not in ("", "#")}
    return {number: _json_row(line) for number, line in filled.items()}, None


def _json_row(line: str) -> Row:
    with suppress(ValueError, RecursionError):
        if isinstance(row := json.loads(line), dict):
            return row
    return {}


def _typed(cells: Sequence[str]) -> list[Any]:
    """Make numbers of a column if they spell its cells again. "007" and "1.10" stay text."""
    with suppress(ValueError, RecursionError):
        numbers = [json.loads(cell or "null") for cell in cells]
        if [str(each) if type(each) in (int, float) else "" for each in numbers] == list(cells):
            return numbers
    return list(cells)


def _row_input(row: Row, column: str | None, folders: Sequence[Location], line: Input) -> Input:
    """Make the input that a row names. `line` stands for the row itself, which may hold the samples."""
    channel = None
    cell = next((row[name] for name in ([column] if column else datasets.PATH_COLUMNS) if name in row), None)
    if cell is None and "sources" in row.get("recording", row):
        cell, channel = _lhotse_source(row)
    if datasets.holds_audio(cell):
        status = FileStatus(0, digest(json.dumps(cell)))
        item = replace(line, status=status, audio=cell_input(cell))
    elif isinstance(path := cell.get("path") if isinstance(cell, dict) else cell, str) and path.strip():
        item = locate(path, folders)
    else:
        raise ValueError(f"is not a JSON object with {column or 'audio'!r}; see --audio-column")
    times = dict(_times(row))
    start = times.get("offset", times.get("start"))
    # A duration without a start is only the length of the file.
    end = times.get("end", start + times["duration"] if start is not None and "duration" in times else None)
    stretch = Selection(start or 0.0, end, channel)
    span = f"{start or 0:.9g}" + ("" if end is None else f",{end:.9g}")
    tag = ("" if start is None and end is None else f"#t={span}") + (f"#ch{channel}" if channel else "")
    stem = item.name.stem + re.sub(r"#(t=)?", ".", tag).replace(",", "-")
    return replace(item, name=item.name.parent / (stem + item.name.suffix), stretch=stretch, tag=tag)


def _times(row: Row) -> Iterator[tuple[str, float]]:
    """Yield the cells that place a stretch, in seconds."""
    given = {name.lower(): value for name, value in row.items() if value not in (None, "")}
    for name in ("offset", "start", "end", "duration") if given.keys() & {"offset", "start", "end"} else ():
        if name in given:
            if not (seconds := value_of(str(given[name]))) >= 0:
                raise ValueError(f"its {name} is {given[name]!r}, and not a number of seconds")
            yield name, seconds


def _lhotse_source(row: Row) -> tuple[str, int | None]:
    """Give the file of a Lhotse recording or cut, and the channel of it if the cut takes just one."""
    recording, channel = row.get("recording", row), row.get("channel")
    one = isinstance(channel, int)
    source, *others = (each for each in recording["sources"] if not one or channel in each["channels"])
    if others or source["type"] not in ("file", "url") or recording.get("transforms"):
        raise ValueError("is not one plain file, but several, a command's output or a transformed recording")
    channels = source["channels"]
    return source["source"], channels.index(channel) + 1 if one and len(channels) > 1 else None
