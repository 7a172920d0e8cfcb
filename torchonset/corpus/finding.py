"""From the paths, URLs, patterns, folders and lists that a user names to the inputs of a run."""

import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from itertools import islice
from pathlib import Path

from braceexpand import braceexpand

from torchonset.corpus.inputs import ARCHIVE_SUFFIXES, Input
from torchonset.corpus.lists import listed_inputs
from torchonset.corpus.manifests import MANIFEST_SUFFIXES, inputs_in
from torchonset.corpus.settings import Settings
from torchonset.errors import ConfigError, UsageError
from torchonset.io.annotations.manifest import is_manifest as has_header
from torchonset.io.files.paths import AUDIO_SUFFIXES, find_files
from torchonset.io.files.remote import FileStatus, list_folder, message_of, read_file, side_by_side, status_of
from torchonset.io.files.urls import Location, child, file_name, location_of, shown, split_url

MOST_EXPANSIONS = 1_000_000

# The folder before a pattern's first wildcard, and the rest. A host's brackets are no wildcard.
_PATTERN = re.compile(r"((?:.*://\[.*?\])?[^*?[]*[/\\]|)([^/\\]*[*?[].*)", re.S)
_KNOWN_SUFFIXES = (*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES, *MANIFEST_SUFFIXES)


def passed_over_as(name: str) -> str:
    """Name the kind of a file that is passed over, for the count in the closing line."""
    if any(part[:1] == "." and part.strip(".") for part in re.split(r"[/\\]", name)):
        return "hidden"
    return Path(name).suffix.lower() or "without a suffix"


@dataclass
class Search:
    """Finds inputs, and notes on the way what it could not list and what it passed over.

    Attributes:
        problems: A message for each folder, list or manifest that could not be read.
        passed: How many files were passed over, by their suffix.
    """

    settings: Settings = field(default_factory=Settings)
    problems: list[str] = field(default_factory=list)
    passed: Counter[str] = field(default_factory=Counter)

    def inputs(self, named: str | os.PathLike[str]) -> Iterator[Input]:
        """Find what a name stands for. The files of a folder or a pattern are named by their path from it."""
        locations = _expand_braces(os.fspath(named))
        for location in locations:
            known, matches = len(self.problems), self._matches(location)
            as_it_is = [Input(location, Path(file_name(location)))] if len(self.problems) == known else []
            for item in matches or as_it_is:
                with self._noting():
                    if _is_folder(item):
                        yield from self._in_folder(item.location, item.name if matches else Path())
                    else:
                        yield from inputs_in(item, self.settings, alone=len(locations) == 1 and not matches)

    def listed(self, named: str | os.PathLike[str]) -> Iterator[Input]:
        """Find the inputs in a list or a manifest. The name "-" stands for stdin."""
        location = None if named == "-" else location_of(named)
        name = file_name(location).lower() if location else ""
        # A spreadsheet saves a plain list as CSV too.
        is_plain = isinstance(location, Path) and name.endswith((".csv", ".tsv")) and not has_header(location)
        with self._noting():
            if location and name.endswith(MANIFEST_SUFFIXES) and not is_plain:
                yield from inputs_in(Input(location, Path()), self.settings, alone=True)
                return
            for item in listed_inputs(read_file(location) if location else sys.stdin.buffer.read(), location):
                is_folder = not item.error and _is_folder(item)
                yield from self._in_folder(item.location, item.name) if is_folder else [item]

    def _in_folder(self, folder: Location, name: Path) -> Iterator[Input]:
        suffixes = (*AUDIO_SUFFIXES, *(ARCHIVE_SUFFIXES if self.settings.archives else ()))
        if isinstance(folder, Path):
            # Unlike a store, a disk has links, and this search does not follow them in circles.
            paths = find_files(folder, suffixes, self._note, self._pass_over)
            found = [Input(path, path.relative_to(folder)) for path in paths]
        else:
            found = self._walk(folder, ["**", "*"], suffixes)
        for item in found:
            with self._noting():
                yield from inputs_in(replace(item, name=name / item.name), self.settings, alone=False)

    def _matches(self, pattern: Location) -> list[Input]:
        """Find the files and folders that a pattern stands for. A plain name stands for none."""
        text, rest = split_url(pattern) if isinstance(pattern, str) else (str(pattern), "")
        if not (match := _PATTERN.fullmatch(text)) or os.path.lexists(text):
            return []
        segments = re.split(r"[/\\]+", match[2].rstrip("/"))
        segments += ["*"] if segments[-1] == "**" else []
        # As in a folder, other files are passed over, unless the pattern asks for their suffix.
        wanted = (*AUDIO_SUFFIXES, *ARCHIVE_SUFFIXES) if text.endswith("*") else ("",)
        return self._walk(location_of(match[1] + rest), segments, wanted)

    def _walk(self, root: Location, segments: list[str], suffixes: tuple[str, ...]) -> list[Input]:
        """Match the segments of a pattern below a folder, one level of folders at a time."""
        found, level = {}, [(root, Path(), segments)]
        while level:
            folders, level = level, []
            listings = side_by_side(self._listing, [folder for folder, _, _ in folders])
            for (folder, path, remaining), listing in zip(folders, listings, strict=True):
                is_deep = remaining[0] == "**"
                pattern, *rest = remaining[is_deep:]
                for name, status in listing.items():
                    place, fits = (child(folder, name), path / name), fnmatchcase(name, pattern)
                    # A web page's links may lead anywhere, and so may the key of an object.
                    if ".." in name.split("/") or (name[0] in ".?" and name[0] != pattern[0]):
                        self._pass_over(name if fits else "")
                    elif status.is_folder and (is_deep or rest):
                        level += [(*place, remaining)] if is_deep else []
                        level += [(*place, rest)] if fits and rest else []
                    elif fits and not rest and (status.is_folder or name.lower().endswith(suffixes)):
                        found[path / name] = Input(*place, status)
                    elif fits and not rest:
                        self._pass_over(name)
        return [found[name] for name in sorted(found)]

    def _listing(self, folder: Location) -> dict[str, FileStatus]:
        with self._noting():
            return list_folder(folder)
        return {}

    @contextmanager
    def _noting(self) -> Iterator[None]:
        """Let a folder, a list or a manifest that cannot be read cost only itself."""
        try:
            yield
        except (OSError, ConfigError) as error:
            self._note(error)

    def _note(self, error: Exception) -> None:
        self.problems.append(message_of(error))

    def _pass_over(self, name: str) -> None:
        if name and not name.startswith((".torchonset", "?")):
            self.passed[passed_over_as(name)] += 1


def distinct(inputs: Iterable[Input]) -> list[Input]:
    """Drop the inputs that were named twice, and bring those of one file together.

    Rows of a manifest that name the same audio, but differ in their key or their kept columns, all stay.
    """
    files: dict[str, dict[str, list[Input]]] = defaultdict(lambda: defaultdict(list))
    for item in inputs:
        same = files[item.file][item.tag]
        if all((item.key, item.kept) != (other.key, other.kept) for other in same):
            same.append(replace(item, tag=f"{item.tag}#{len(same) + 1}") if same else item)
    return [item for tags in files.values() for same in tags.values() for item in same]


def _expand_braces(text: str) -> list[Location]:
    names = [text]
    if "{" in text and not os.path.lexists(text):
        with suppress(ValueError):  # The braces are unbalanced, and so part of a name.
            names = list(islice(braceexpand(text, escape=False), MOST_EXPANSIONS + 1))
    if len(names) > MOST_EXPANSIONS:
        raise UsageError(f"{shown(location_of(text))}: stands for over {MOST_EXPANSIONS:,} names")
    return list(map(location_of, names))


def _is_folder(item: Input) -> bool:
    if isinstance(item.location, Path):
        # Unlike Path.is_dir, this never raises, which leaves a bad path to fail as that file alone.
        return os.path.isdir(item.location)  # noqa: PTH112
    if item.status.is_folder or split_url(item.location)[0].endswith("/"):
        return True
    # A request for each of many files is not worth it, and a web server cannot tell.
    if item.has_suffix(_KNOWN_SUFFIXES) or item.location.startswith("http"):
        return False
    with suppress(FileNotFoundError):
        return status_of(item.location).is_folder
    return False
