"""The one record of which files torchonset wrote, what it made them from, and whether they were edited since.

Each folder with outputs has a hidden ledger. It is JSON Lines, with a line for each time that an output was
written, and it names the outputs without their folder, so the folder can be moved or copied. A line is added
just before its file is put in place, and the file's digest tells which line describes it. So a kill at any
moment leaves a true record. A file that matches no line counts as a person's, and is never just replaced.
"""

import hashlib
import json
import os
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, BinaryIO, Literal, NamedTuple

from torchonset.io.files.atomic import atomic_write, open_locked
from torchonset.stored.stamps import earlier_entries

LEDGER = ".torchonset-ledger"
VERSION = 1
# The kind of output that holds what a detector found.
DETECTED = "onsets"

State = Literal["missing", "current", "stale", "edited", "foreign"]


class Record(NamedTuple):
    """One writing of an output. `origin` holds JSON values that say what the writer made it from."""

    kind: str
    sha256: str | None
    origin: dict[str, Any]


def add_record(path: Path, record: Record) -> None:
    """Record an output that is about to be put at `path`."""
    # Where the ledger belongs to another user, the output goes unrecorded, which costs a needless backup.
    with suppress(PermissionError):
        _ledger_of(path.parent.absolute()).append(path.name, record)


def records_of(path: str | os.PathLike[str]) -> list[Record]:
    """List the records of a file, the latest first, whether or not they fit it. A missing file has none."""
    if not os.path.isfile(path):  # noqa: PTH113
        return []
    path = Path(path).resolve()
    return _ledger_of(path.parent).about(path.name) + [Record(*entry) for entry in earlier_entries(path)]


def record_of(path: str | os.PathLike[str]) -> Record | None:
    """Find the record of a file that torchonset wrote under this name, and that nobody has edited since."""
    with suppress(OSError):
        if records := records_of(path):
            digest = digest_of(Path(path))
            return next((record for record in records if record.sha256 == digest), None)
    return None


def written_as(path: str | os.PathLike[str]) -> str | None:
    """Tell which kind of unedited output a file is, or give None."""
    record = record_of(path)
    return record.kind if record else None


def state_of(path: Path, kind: str, origin: Mapping[str, Any]) -> State:
    """Tell whether an output has to be made, for a run that keeps what it can.

    Args:
        origin: What the output would be made from now. Only these keys are compared with its record.

    Returns:
        "current" or "stale" for an unedited output of this kind, "edited" for one that was changed since,
        "foreign" for any other file, and "missing" if there is none.
    """
    record = record_of(path)
    if record and record.kind == kind:
        return "current" if all(record.origin.get(key) == origin[key] for key in origin) else "stale"
    if not os.path.isfile(path):  # noqa: PTH113
        return "missing"
    if record or not any(each.sha256 for each in records_of(path)):
        return "foreign"
    # A power cut can leave a file empty that was recorded with its contents.
    return "edited" if path.stat().st_size else "stale"


def digest_of(file: Path | BinaryIO) -> str:
    """Compute the SHA-256 digest of a file, or of the rest of an open one."""
    if isinstance(file, Path):
        with file.open("rb") as opened:
            return digest_of(opened)
    digest = hashlib.sha256()
    while block := file.read(1 << 16):
        digest.update(block)
    return digest.hexdigest()


class _Ledger:
    """A folder's ledger, to which other processes may be adding lines. Locks keep them apart."""

    def __init__(self, folder: Path) -> None:
        self._path, self._threads = folder / LEDGER, Lock()
        self._forget()

    def about(self, name: str) -> list[Record]:
        with self._threads:
            try:
                with open_locked(self._path, "rb") as file:
                    self._catch_up(file)
            except OSError:
                self._forget()
            return list(self._records.get(name, []))

    def append(self, name: str, record: Record) -> None:
        with self._threads, open_locked(self._path, "a+b") as file:
            # The first line break ends whatever a killed process left half written.
            file.write(b"\n" + _line(name, record))
            if self._lines > 4 * len(self._records) + 256:
                self._catch_up(file)
                with suppress(OSError), atomic_write(self._path) as shorter:
                    for output, records in self._records.items():
                        shorter.writelines(_line(output, each) for each in reversed(records))
                self._forget()

    def _forget(self) -> None:
        self._records: dict[str, list[Record]] = {}
        self._lines, self._offset, self._last = 0, 0, b""

    def _catch_up(self, file: BinaryIO) -> None:
        """Read the lines that are new. If the last known one is not in its place, all of them are."""
        file.seek(self._offset - len(self._last))
        if file.read(len(self._last)) != self._last:
            self._forget()
            file.seek(0)
        for line in file:
            if line.strip() and line.endswith(b"\n"):
                self._lines, self._offset, self._last = self._lines + 1, file.tell(), line
                self._take(line)

    def _take(self, line: bytes) -> None:
        """Add a line's record, unless it is damaged or of a later version."""
        with suppress(ValueError, TypeError, KeyError):
            stored = json.loads(line)
            if stored["version"] == VERSION:
                record = Record(stored["kind"], stored["sha256"], dict(stored["origin"]))
                # Two earlier ones stay, as a kill can come between a line and its file.
                earlier = [
                    old for old in self._records.get(stored["output"], []) if old.sha256 != record.sha256
                ]
                self._records[stored["output"]] = [record, *earlier[:2]]


def _line(name: str, record: Record) -> bytes:
    """Encode a record. Its time makes the line unique, by which a reader finds its place again."""
    stored = {"version": VERSION, "output": name, **record._asdict(), "written_ns": time.time_ns()}
    return json.dumps(stored, separators=(",", ":")).encode() + b"\n"


_ledger_of = lru_cache(maxsize=64)(_Ledger)
