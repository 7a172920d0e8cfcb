"""What each output in a folder was made from, which lets a run resume.

It is JSON Lines: a header, then entries, of which the last for an output counts. Each job of an array has a
journal of its own, as appending to one file is not safe on a network drive. The next run that is no job of
an array merges them.
"""

import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from torchonset.errors import UsageError
from torchonset.io.files.atomic import atomic_write
from torchonset.io.files.stamps import JOURNAL

NAME = JOURNAL
_FORMAT = "torchonset.journal"
_VERSION = 1
_HEADER = json.dumps({"format": _FORMAT, "version": _VERSION}).encode() + b"\n"


@dataclass(frozen=True)
class Entry:
    """`recipe` is None while the output is being written, so a kill at that moment leaves it to be redone.

    `sha256` is that of the output as it was written. Version 0.1.0 recorded none.
    `modified_ns` is the store's own version for a URL. `member` and `channel` are set for a member of an
    archive, and `written_ns` in the journal of one job of an array.
    """

    output: str
    input: str
    size: int
    modified_ns: int | str
    recipe: str | None = None
    onsets: int | None = None
    duration: float | None = None
    sample_rate: int | None = None
    family: str | None = None
    selected_method: str | None = None
    sha256: str | None = None
    member: str | None = None
    channel: int | None = None
    written_ns: int | None = None


class Journal:
    """`entries` are those from before this run, of all jobs."""

    def __init__(self, folder: Path, shard: tuple[int, int] | None = None) -> None:
        self._shard, main = shard, folder / NAME
        self.path = folder / "{}-{}-of-{}".format(NAME, *shard) if shard else main
        of_jobs = list(folder.glob(f"{NAME}-*-of-*[0-9]"))
        later = [entry for path in of_jobs for entry in _read(path).values()]
        later.sort(key=lambda entry: entry.written_ns or 0)
        self.entries = _read(main) | {entry.output: replace(entry, written_ns=None) for entry in later}
        if of_jobs and not shard:
            self._write(self.entries)
            for path in of_jobs:
                path.unlink(missing_ok=True)
        elif not (self.path.exists() and self.path.stat().st_size):
            self._write({})  # this also shows, before any work is done, whether the folder can be written
        self.modified_ns = (main if main.exists() else self.path).stat().st_mtime_ns

    def append(self, entries: Iterable[Entry]) -> None:
        now = time.time_ns() if self._shard else None
        if lines := _lines(replace(entry, written_ns=now) for entry in entries):
            with self.path.open("ab") as file:
                # The line break ends whatever a killed run left half written.
                file.write((b"\n" if file.tell() else _HEADER) + lines)

    def tidy(self) -> None:
        """Leave one entry for each output, sorted, so the file is the same however often a run was broken."""
        self._write(_read(self.path))

    def folder_ignores_case(self) -> bool:
        return os.path.lexists(self.path.with_name(self.path.name.upper()))

    def _write(self, entries: dict[str, Entry]) -> None:
        with atomic_write(self.path) as file:
            file.write(_HEADER + _lines(entry for _, entry in sorted(entries.items())))


def _read(path: Path) -> dict[str, Entry]:
    try:
        header, *lines = path.read_bytes().splitlines() or [_HEADER]
    except FileNotFoundError:
        return {}
    try:
        stated = json.loads(header)
        known = stated["format"] == _FORMAT and stated["version"] <= _VERSION
    except (ValueError, KeyError, TypeError):
        known = False
    if not known:
        raise UsageError(f"{path}: is damaged, or from a newer torchonset; upgrade, or delete it")
    entries, names = {}, [field.name for field in fields(Entry)]
    for line in filter(None, lines):
        with suppress(ValueError, TypeError):
            stored = json.loads(line)
            entry = Entry(**{name: stored[name] for name in names if name in stored})
            if isinstance(entry.output, str) and isinstance(entry.input, str):
                entries[entry.output] = entry
    return entries


def _lines(entries: Iterable[Entry]) -> bytes:
    stated = ({name: value for name, value in vars(entry).items() if value is not None} for entry in entries)
    return "".join(json.dumps(entry, separators=(",", ":")) + "\n" for entry in stated).encode()
