"""Telling what torchonset wrote, and whether it was edited since.

A stamp is a file's name, kind and digest. It is kept in an extended attribute of the file, so that it
changes no byte and adds nothing to the folder; where there are none, in a ledger in the folder. A corpus's
journal also lists the digests of its outputs, so they are recognised after a copy that drops attributes.

A file with no stamp counts as a person's, so a lost or unreadable stamp costs at most a needless backup.
"""

import hashlib
import json
import os
import sys
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple

from torchonset.io.files.atomic import atomic_write

ATTRIBUTE = "user.torchonset"
LEDGER = ".torchonset-stamps"
JOURNAL = ".torchonset-journal"
VERSION = 1
# The kind of what a detector found, which is all that a journal lists.
DETECTED = "onsets"


class Stamp(NamedTuple):
    """`output` is the file's name. A journal of version 0.1.0 has no `sha256`."""

    output: str
    kind: str
    sha256: str | None


def digest_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 16):
            digest.update(block)
    return digest.hexdigest()


def add_stamp(temporary: Path, target: Path, kind: str, sha256: str) -> None:
    """Stamp a finished file that is about to be renamed to `target`."""
    stamp = Stamp(target.name, kind, sha256)
    if not _set_attribute(temporary, _encode(stamp)):
        with suppress(OSError):
            _stamp_file(target.absolute().with_name(LEDGER)).append(stamp)


def stamp_open_file(descriptor: int, kind: str, data: bytes) -> None:
    """Stamp the file behind a descriptor, if `data` is all that it holds. Only Linux tells its name."""
    if sys.platform == "linux" and os.fstat(descriptor).st_size == len(data):
        path = Path(f"/proc/self/fd/{descriptor}").resolve()
        if path.is_file():
            _set_attribute(path, _encode(Stamp(path.name, kind, hashlib.sha256(data).hexdigest())))


def written_as(path: str | os.PathLike[str]) -> str | None:
    """The kind of output that a file is, if torchonset wrote it under this name and it is unedited."""
    digest = None
    with suppress(OSError):
        for stamp in stamps_of(Path(path)):
            if stamp.sha256 and stamp.sha256 == (digest := digest or digest_of(Path(path))):
                return stamp.kind
    return None


def stamps_of(path: Path) -> list[Stamp]:
    """Whatever was recorded for a file, whether or not it still fits."""
    if not path.is_file():
        return []
    stamp = _decode(_get_attribute(path))
    if not stamp or stamp.output != path.name:
        path = path.resolve()
    if stamp:
        return [stamp] if stamp.output == path.name else []
    found = _stamp_file(path.with_name(LEDGER)).about(path.name)
    for folder in path.parents:
        if os.path.exists(journal := folder / JOURNAL):  # noqa: PTH110
            found += _stamp_file(journal).about(path.relative_to(folder).as_posix())
    return found


def _set_attribute(path: Path, value: bytes) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(path, ATTRIBUTE, value)
            return True
    return False


def _get_attribute(path: Path) -> bytes:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(path, ATTRIBUTE)
    return b""


def _encode(stamp: Stamp) -> bytes:
    return json.dumps({"version": VERSION, **stamp._asdict()}, separators=(",", ":")).encode()


def _decode(line: bytes, implied: dict[str, Any] | None = None) -> Stamp | None:
    try:
        stored = (implied or {}) | json.loads(line)
        stamp = Stamp(stored["output"], stored["kind"], stored.get("sha256"))
        return stamp if stored["version"] == VERSION and isinstance(stamp.output, str) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


class _StampFile:
    """The stamps in a ledger or a journal: JSON Lines that other processes may be appending to."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._implied = {"version": VERSION, "kind": DETECTED} if path.name == JOURNAL else {}
        self._lock = Lock()
        self._forget()

    def about(self, name: str) -> list[Stamp]:
        """Newest first. The one before counts too, as a kill can come between a stamp and its file."""
        with self._lock:
            self._catch_up()
            return self._by_name.get(name, [])[::-1]

    def append(self, stamp: Stamp) -> None:
        if self.about(stamp.output)[:1] == [stamp]:
            return
        if self._lines > 4 * len(self._by_name) + 256:
            with self._lock, atomic_write(self._path) as file:
                file.writelines(_encode(old) + b"\n" for stamps in self._by_name.values() for old in stamps)
        with self._path.open("ab", buffering=0) as file:
            # One write keeps processes apart, and the first line break ends what a killed one left.
            file.write(b"\n" + _encode(stamp) + b"\n")

    def _forget(self) -> None:
        self._by_name: dict[str, list[Stamp]] = {}
        self._lines = self._offset = 0
        self._tail = b""

    def _catch_up(self) -> None:
        """Read only what is new, unless the file was rewritten."""
        try:
            with self._path.open("rb") as file:
                file.seek(self._offset - len(self._tail))
                inode = os.fstat(file.fileno()).st_ino
                if self._offset and (inode != self._inode or file.read(len(self._tail)) != self._tail):
                    self._forget()
                    file.seek(0)
                self._inode: int = inode
                data = file.read()
        except OSError:
            self._forget()
            return
        whole = data[: data.rfind(b"\n") + 1]
        self._offset += len(whole)
        self._tail = (self._tail + whole[-512:])[-512:]
        for line in filter(None, whole.splitlines()):
            self._lines += 1
            if stamp := _decode(line, self._implied):
                self._by_name[stamp.output] = [*self._by_name.get(stamp.output, [])[-1:], stamp]


_stamp_file = lru_cache(maxsize=64)(_StampFile)
