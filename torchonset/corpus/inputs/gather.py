"""From the paths, URLs, patterns and folders that a user names to the files of a run."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from braceexpand import braceexpand

from torchonset.corpus.inputs.locations import (
    ARCHIVE_SUFFIXES,
    Input,
    InputOptions,
    Location,
    file_name,
    source_of,
)
from torchonset.errors import UsageError
from torchonset.io.files.paths import AUDIO_SUFFIXES, OnError, find_files
from torchonset.io.files.remote import FileStatus, list_below, list_matches, status_of
from torchonset.io.files.urls import is_url, shown, without_query

MANIFEST_SUFFIXES = (".csv", ".tsv", ".jsonl", ".ndjson")
MOST_EXPANSIONS = 1_000_000

_GLOB = re.compile(r"[*?[]")
_PLAIN = InputOptions()


def gather_inputs(
    given: Iterable[str | os.PathLike[str]], options: InputOptions = _PLAIN, on_error: OnError | None = None
) -> list[Input]:
    """Each file under its own name, and those of a folder or a glob under their paths from there.

    `on_error` gets the error of a subfolder that cannot be listed. That of a named one is raised.
    """
    return [
        item
        for named in given
        for location in _expand_braces(named)
        for item in _gather(location, options, on_error)
    ]


def without_repeats(inputs: Iterable[Input]) -> list[Input]:
    first: dict[str, Input] = {}
    for item in inputs:
        first.setdefault(item.identity, item)
    return list(first.values())


def location_of(named: str | os.PathLike[str]) -> Location:
    return str(named) if is_url(named) else Path(named)


def files_at(location: Location, name: Path, options: InputOptions, on_error: OnError | None) -> list[Input]:
    """A file under `name`, or the recordings in a folder under their paths from `name`."""
    if not _is_folder(location):
        return [Input(location, name)]
    suffixes = (*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES * options.archives)
    if isinstance(location, Path):
        files = find_files(location, suffixes, on_error)
        return [Input(file, name / file.relative_to(location)) for file in files]
    listed = _named(list_below(location), shown(location).partition("::")[0].rstrip("/") + "/")
    return [
        Input(url, name / inner, status)
        for url, inner, status in listed
        if inner.name.lower().endswith(suffixes) and not any(part[0] == "." for part in inner.parts)
    ]


def _expand_braces(named: str | os.PathLike[str]) -> list[Location]:
    text = os.fspath(named)
    names = [text]
    if "{" in text and not os.path.lexists(text):
        with suppress(ValueError):  # unbalanced, and so part of a name
            names = list(islice(braceexpand(text, escape=False), MOST_EXPANSIONS + 1))
    if len(names) > MOST_EXPANSIONS:
        raise UsageError(f"{source_of(location_of(text))}: stands for over {MOST_EXPANSIONS:,} names")
    return list(map(location_of, names))


def _gather(location: Location, options: InputOptions, on_error: OnError | None) -> Iterator[Input]:
    from torchonset.corpus.inputs.lists import manifest_inputs  # it imports this module

    for found, name, status in _matches(location) or [(location, None, None)]:
        if status and not status.is_folder and name and not name.name.lower().endswith(MANIFEST_SUFFIXES):
            yield Input(found, name, status)
        elif _is_folder(found):
            yield from files_at(found, name or Path(), options, on_error)
        elif file_name(found).lower().endswith(MANIFEST_SUFFIXES):
            yield from manifest_inputs(found, options)
        else:
            yield Input(found, name or Path(file_name(found)))


def _matches(pattern: Location) -> list[tuple[Location, Path | None, FileStatus | None]]:
    """What a glob stands for, named from the folder before its first wildcard. Empty for a plain name."""
    text = without_query(os.fspath(pattern))
    after_host = text.find("/", text.find("://") + 3) if text.startswith("http") else 0
    if not (wildcard := _GLOB.search(text, after_host)) or os.path.lexists(text):
        return []
    found: list[tuple[Location, Path, FileStatus | None]]
    if isinstance(pattern, Path):
        folder = Path(text[: wildcard.start()] + "x").parent
        paths = sorted(map(Path, glob.glob(text, recursive=True)))  # noqa: PTH207 (it skips hidden files)
        found = [(path, _inside(path.relative_to(folder)), None) for path in paths]
    else:
        root = shown(text[: wildcard.start()]).rpartition("/")[0] + "/"
        found = [each for each in _named(list_matches(pattern), root) if not each[1].name.startswith(".")]
    # As in a folder, other files are passed over, unless the pattern asks for their suffix.
    wanted = (*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES) if text.endswith("*") else ""
    return [
        (location, name, status)
        for location, name, status in found
        if name.name.lower().endswith(wanted)
        or ("**" not in text and (status.is_folder if status else _is_folder(location)))
    ]


def _named(listed: Iterable[tuple[str, FileStatus]], root: str) -> Iterator[tuple[str, Path, FileStatus]]:
    """With each one's path from `root`."""
    for url, status in listed:
        if (inner := shown(url).removeprefix(root).partition("::")[0]) and not inner.endswith("/"):
            yield url, _inside(Path(inner)), status


def _inside(name: Path) -> Path:
    """An object's key may start with a slash or hold "..", and its output must still lie in the folder."""
    return Path(*("_" if part == ".." else part for part in name.parts if part != name.anchor))


def _is_folder(location: Location) -> bool:
    if isinstance(location, Path):
        # Unlike Path.is_dir it never raises, which leaves a bad path to fail as that file alone.
        return os.path.isdir(location)  # noqa: PTH112
    if without_query(location).endswith("/"):
        return True
    if file_name(location).lower().endswith((*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES, *MANIFEST_SUFFIXES)):
        return False  # not worth a request for each of many files
    with suppress(FileNotFoundError):
        return status_of(location).is_folder
    return False
