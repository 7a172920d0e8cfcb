"""Plain lists of inputs, and the paths that they and manifests hold."""

import os
import posixpath
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from torchonset.corpus.inputs import Input, absolute
from torchonset.errors import AnnotationError, UsageError
from torchonset.io.files.text import decode_text
from torchonset.io.files.urls import Location, is_url, parent, shown, split_url

_QUOTES = ('""', "''", "\u201c\u201d", "\u2018\u2019")
_LONGEST_LINE = 4096


def listed_inputs(data: bytes, listing: Location | None) -> list[Input]:
    """Read a list with one path or URL on each line. `listing` is where it lies, or None for stdin."""
    label = shown(listing) if listing else "standard input"
    try:
        text = decode_text(data)
    except AnnotationError as error:
        raise UsageError(f"{label}: {error}; a list has one path on each line") from error
    is_playlist = text.startswith("#EXTM3U") or label.lower().endswith((".m3u", ".m3u8"))
    folders = [parent(listing)] if isinstance(listing, str) else [Path(), parent(listing or Path())]
    inputs = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE:
            raise UsageError(f"{label}: line {number} is too long to be a path")
        item = locate(line, folders)
        if is_playlist and is_url(_unquoted(line)):
            item = replace(item, error=f"{item.source}: a URL in a playlist is never fetched")
        # A recording's name may begin as a comment does.
        if line.strip() and (line.lstrip()[0] != "#" or os.path.lexists(item.path)):
            inputs.append(item)
    return with_output_names(inputs)


def locate(line: str, folders: Sequence[Location]) -> Input:
    """Make an input of a path or URL as it was written, from the first of `folders` that holds it."""
    text, folder = _unquoted(line), folders[0]
    if is_url(text):
        return Input(text, Path("/", split_url(shown(text))[0].rpartition("://")[2]))
    if isinstance(folder, str) and not Path(text).is_absolute():
        (path, rest), name = split_url(folder), text.replace("\\", "/")
        if folder.startswith("http"):
            # The file's name is no URL, and the manifest's query is not the file's.
            name, rest = name.replace("#", "%23").replace("?", "%3F"), ""
        store, _, path = path.rpartition("://")
        return Input(f"{store}://{posixpath.normpath(posixpath.join(path, name))}{rest}", Path(text))
    for written in _spellings(line):
        for place in folders:
            if os.path.lexists(found := Path(place, written)):
                return Input(found, Path(written))
    return Input(Path(folder, text), Path(text))


def with_output_names(inputs: Sequence[Input]) -> list[Input]:
    """Let outputs mirror a relative path as it stands, and the others from the folder that they share."""
    outside = {
        at: absolute(item.path if item.is_local else item.name)
        for at, item in enumerate(inputs)
        if item.name.anchor or ".." in item.name.parts
    }
    root = None
    with suppress(ValueError):  # There are none, or they lie on different drives.
        root = os.path.commonpath([path.parent for path in outside.values()])
    names = {at: path.relative_to(root or path.anchor) for at, path in outside.items()}
    return [replace(item, name=names.get(at, item.name)) for at, item in enumerate(inputs)]


def _unquoted(line: str) -> str:
    text = line.strip()
    return text[1:-1] if len(text) > 2 and text[0] + text[-1] in _QUOTES else text


def _spellings(line: str) -> Iterator[str]:
    """Yield the line as it is, then without what editors, spreadsheets and other systems do to a path."""
    yield line
    text = _unquoted(line)
    for spelling in (text, text.replace("\\", "/"), os.path.expanduser(text)):  # noqa: PTH111
        yield spelling
        yield from (unicodedata.normalize(form, spelling) for form in ("NFC", "NFD"))
    # A list may hold the very bytes of a name that is not in this system's encoding.
    for encoding in ("utf-8", "cp1252"):
        with suppress(UnicodeError):
            yield os.fsdecode(text.encode(encoding))
