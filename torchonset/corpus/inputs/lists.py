"""Files that name inputs: plain lists, CSV manifests and JSON Lines."""

import json
import os
import posixpath
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from torchonset.corpus.inputs.gather import files_at
from torchonset.corpus.inputs.locations import Input, InputOptions, Location, absolute, file_name, source_of
from torchonset.errors import AnnotationError, ConfigError, UsageError
from torchonset.io.annotations.manifest import is_manifest, read_manifest
from torchonset.io.files.paths import OnError
from torchonset.io.files.remote import read_url
from torchonset.io.files.text import decode_text
from torchonset.io.files.urls import is_url, shown, without_query

JSON_SUFFIXES = (".jsonl", ".ndjson")

_AUDIO_FIELDS = (
    "audio",
    "audio_filepath",
    "audio_path",
    "wav",
    "path",
    "file",
    "file_name",
    "filename",
    "url",
)
_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_LONGEST_LINE = 4096
_PLAIN = InputOptions()


class _Line(NamedTuple):
    """Where an entry's file is, and its path as it was written."""

    location: Location
    written: Path
    key: str | None = None
    error: str | None = None


def read_location(location: Location) -> bytes:
    return location.read_bytes() if isinstance(location, Path) else read_url(location)


def listed_inputs(
    data: bytes, source: Location | None, options: InputOptions = _PLAIN, on_error: OnError | None = None
) -> list[Input]:
    """The files in a list with one path or URL a line. `source` is the list's own, or None for stdin."""
    label = source_of(source) if source else "standard input"
    try:
        text = decode_text(data)
    except AnnotationError as error:
        raise UsageError(f"{label}: {error}; a list has one path on each line") from error
    is_playlist = text.startswith("#EXTM3U") or label.lower().endswith((".m3u", ".m3u8"))
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise UsageError(f"{label}: line {number} is too long to be a path")
        if line.strip() and (found := _locate(line, source)):
            if is_playlist and is_url(_unquoted(line)):
                found = found._replace(
                    error=f"{source_of(found.location)}: a URL in a playlist is never fetched"
                )
            lines.append(found)
    return [
        each
        for item in _named(lines)
        for each in ([item] if item.error else files_at(item.location, item.name, options, on_error))
    ]


def is_listed_manifest(location: Location) -> bool:
    """Whether a file that was given as a list is a manifest, and not one path a line."""
    name = file_name(location).lower()
    is_table = name.endswith((".csv", ".tsv")) and (isinstance(location, str) or is_manifest(location))
    return is_table or name.endswith(JSON_SUFFIXES)


def manifest_inputs(manifest: Location, options: InputOptions) -> list[Input]:
    """The files in a CSV or JSON Lines manifest. Relative paths start from its folder."""
    read = _json_lines if file_name(manifest).lower().endswith(JSON_SUFFIXES) else _table_lines
    return _named(list(read(manifest, options)))


def _table_lines(manifest: Location, options: InputOptions) -> Iterator[_Line]:
    if isinstance(manifest, Path):
        rows = read_manifest(manifest, options.audio_column)
    else:
        with TemporaryDirectory() as folder:
            copy = Path(folder, "manifest.csv")
            copy.write_bytes(read_url(manifest))
            try:
                rows = read_manifest(copy, options.audio_column)
            except ConfigError as error:
                raise ConfigError(str(error).replace(str(copy), shown(manifest))) from None
    column = options.key_column and options.key_column.lower()
    if column and rows and column not in rows[0]:
        raise ConfigError(f"{source_of(manifest)}: has no column {options.key_column!r}")
    for row in rows:
        yield _beside(manifest, row["audio"])._replace(key=(row[column] or None) if column else None)


def _json_lines(manifest: Location, options: InputOptions) -> list[_Line]:
    """A line that names no recording costs only itself."""
    try:
        text = decode_text(read_location(manifest))
    except AnnotationError as error:
        raise ConfigError(f"{source_of(manifest)}: {error}") from error
    fields = [options.audio_column] if options.audio_column else _AUDIO_FIELDS
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip()[:1] in ("", "#"):
            continue
        try:
            row = json.loads(line)
            audio = next(row[field] for field in fields if field in row)
            audio = audio["path"] if isinstance(audio, dict) else audio
            key = row[options.key_column] if options.key_column else None
            found = _beside(manifest, audio)._replace(key=None if key is None else str(key))
        except (ValueError, TypeError, KeyError, StopIteration, RecursionError):
            needed = " and ".join(map(repr, filter(None, (fields[0], options.key_column))))
            place, cause = f"{source_of(manifest)}:{number}", f"is not a JSON object with {needed}"
            found = _Line(Path(place), Path(f"line-{number}"), error=f"{place}: {cause}")
        lines.append(found)
    if lines and all(line.error for line in lines):
        raise ConfigError(f"{lines[0].error}; no line is, so try --audio-column")
    return lines


def _beside(listing: Location, written: str) -> _Line:
    if is_url(written):
        return _Line(written, Path("/", shown(written).rpartition("://")[2]))
    if not written:
        raise ValueError("no name")
    if isinstance(listing, Path) or Path(written).is_absolute():
        return _Line(Path(listing).parent / written, Path(written))
    store, _, path = without_query(listing).rpartition("://")
    return _Line(f"{store}://{posixpath.normpath(f'{path}/../{Path(written).as_posix()}')}", Path(written))


def _named(lines: Sequence[_Line]) -> list[Input]:
    """Outputs mirror a relative path as it stands, and the others from the folder that they share."""
    outside = {
        line.location: absolute(line.location if isinstance(line.location, Path) else line.written)
        for line in lines
        if line.written.anchor or ".." in line.written.parts
    }
    try:
        root = Path(os.path.commonpath([path.parent for path in outside.values()]))
    except ValueError:  # there are none, or they lie on different drives
        root = None
    names = {location: full.relative_to(root or full.anchor) for location, full in outside.items()}
    return [
        Input(line.location, names.get(line.location, line.written), key=line.key, error=line.error)
        for line in lines
    ]


def _locate(line: str, listing: Location | None) -> _Line | None:
    """None for a comment."""
    is_comment = line.lstrip().startswith("#")
    if is_url(_unquoted(line)) or (isinstance(listing, str) and not is_comment):
        return _beside(listing or Path(), _unquoted(line))
    folder = listing.parent if isinstance(listing, Path) else Path()
    for written in map(Path, _spellings(line)):
        for path in (written, folder / written):
            if os.path.lexists(path):
                return _Line(path, written)
    return None if is_comment else _Line(Path(_unquoted(line)), Path(_unquoted(line)))


def _unquoted(line: str) -> str:
    text = line.strip()
    return text[1:-1] if len(text) > 2 and text[0] + text[-1] in _QUOTES else text


def _spellings(line: str) -> Iterator[str]:
    """The line as it is, then without what editors, spreadsheets and other systems do to a path."""
    yield line
    text = _unquoted(line)
    for spelling in (text, text.replace("\\", "/"), os.path.expanduser(text)):  # noqa: PTH111
        yield spelling
        yield from (unicodedata.normalize(form, spelling) for form in ("NFC", "NFD"))
    # A list may hold the very bytes of a name that is not in this system's encoding.
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeError):
            yield os.fsdecode(text.encode(encoding))
