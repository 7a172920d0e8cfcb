"""The files of a run, from paths, folders and list files."""

import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.files.paths import find_audio
from torchonset.io.files.text import decode_text

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_LONGEST_PATH = 4096


class Input(NamedTuple):
    """A file, and the relative path that its output mirrors."""

    path: Path
    name: Path


def gather_inputs(paths: Iterable[Path]) -> list[Input]:
    """Each file under its own name, and the audio below each folder under its path from there."""
    return [item for path in paths for item in _expand(path, Path() if _is_folder(path) else Path(path.name))]


def listed_inputs(data: bytes, source: Path | None) -> list[Input]:
    """The files in a list with one path a line. `source` is the list's own path, or None for stdin.

    Outputs mirror a relative path as it stands, and the others from the folder that they share.
    """
    label = source or "standard input"
    try:
        lines = decode_text(data).split("\n")
    except AnnotationError as error:
        raise UsageError(f"{label}: {error}; a list has one path on each line") from error
    paths = []
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_PATH:
            raise UsageError(f"{label}: line {number} is too long to be a path")
        if line.strip():
            paths.append(_locate(line, source.parent if source else Path()))
    entries = [entry for entry in paths if entry]
    outside = {path: absolute(path) for path, written in entries if written.anchor or ".." in written.parts}
    try:
        root = Path(os.path.commonpath([path.parent for path in outside.values()]))
    except ValueError:  # there are none, or they lie on different drives
        root = None
    names = {path: full.relative_to(root or full.anchor) for path, full in outside.items()}
    return [item for path, written in entries for item in _expand(path, names.get(path, written))]


def absolute(path: Path) -> Path:
    """Without "..", but with its links: two links to one recording are two inputs."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def without_repeats(inputs: Iterable[Input]) -> list[Input]:
    first: dict[Path, Input] = {}
    for item in inputs:
        first.setdefault(absolute(item.path), item)
    return list(first.values())


def _is_folder(path: Path) -> bool:
    # Unlike Path.is_dir it never raises, which leaves a bad path to fail as that file alone.
    return os.path.isdir(path)  # noqa: PTH112


def _expand(path: Path, name: Path) -> list[Input]:
    if _is_folder(path):
        return [Input(file, name / file.relative_to(path)) for file in find_audio(path)]
    return [Input(path, name)]


def _locate(line: str, folder: Path) -> tuple[Path, Path] | None:
    """Where a line's file is, and its path as written. None for a comment."""
    for written in map(Path, _spellings(line)):
        for path in (written, folder / written):
            if os.path.lexists(path):
                return path, written
    missing = Path(_unquoted(line))
    return None if line.lstrip().startswith("#") else (missing, missing)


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
