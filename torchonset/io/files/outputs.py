"""Writing outputs without losing the user's files. Every command writes through here.

An output replaces only an unedited output of its own kind. Anything else in its place is first moved
aside, and the user is told through the `torchonset` logger.
"""

import io
import logging
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, Literal

from torchonset.errors import UsageError
from torchonset.io.files.atomic import atomic_write
from torchonset.io.files.ledger import Record, add_record, digest_of, records_of, written_as

# "onsets" are a detector's, and "labels" are a person's.
Kind = Literal["onsets", "labels", "audio", "slice", "table", "picture", "model", "export", "demo"]

# Syncing each of these to the disk would take longer than making it again after a power cut.
_WRITTEN_IN_BULK = ("onsets", "slice")
_LONGEST_NAME = 255
_BACKUP = re.compile(r"(.+)\.backup(?:-(\d+))?", re.S)

_log = logging.getLogger("torchonset")
_forced = ContextVar("forced", default=False)
_backup_listings: ContextVar[dict[Path, dict[str, list[str]]] | None] = ContextVar("listings", default=None)


def write_output(
    path: str | os.PathLike[str], kind: Kind, origin: Mapping[str, Any] | None = None
) -> AbstractContextManager[BinaryIO]:
    """Give a binary file that becomes `path` if the block succeeds; until then the old file stays.

    Args:
        path: Missing folders are made. A file there that `is_own` denies is kept as `NAME.backup`.
        kind: What is being written.
        origin: JSON values that say what it is made from. They go into the ledger, for `state_of`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "take.onsets")
        ...     _ = path.write_text("0.5")
        ...     with write_output(path, "onsets") as file:
        ...         _ = file.write(b"0.25")
        ...     [(each.name, each.read_text()) for each in (path, *backups_of(path))]
        [('take.onsets', '0.25'), ('take.onsets.backup', '0.5')]
    """
    force = is_forced()

    def approve(file: BinaryIO, target: Path) -> bool:
        digest = digest_of(file)
        if not force and target.is_file() and not is_own(target, kind):
            if not os.access(target, os.R_OK) or digest_of(target) != digest:
                _back_up(target)
            elif kind != "labels":
                # The same bytes are there, so the file stays its owner's. The new time is for build tools.
                with suppress(OSError):
                    os.utime(target)
                return False
        add_record(target, Record(kind, digest, dict(origin or {})))
        return True

    return atomic_write(path, durable=kind not in _WRITTEN_IN_BULK, approve=approve)


def write_stdout(data: bytes, kind: Kind) -> None:
    """Write to stdout. If the shell makes a file of just these bytes, record it like any other output."""
    try:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()
    except OSError as error:
        error.filename = "stdout"
        raise
    with suppress(OSError, ValueError):
        path = Path(f"/proc/self/fd/{sys.stdout.fileno()}").resolve()  # Only Linux tells the file's name.
        if path.is_file() and path.stat().st_size == len(data):
            add_record(path, Record(kind, digest_of(io.BytesIO(data)), {}))


@contextmanager
def forced(force: bool = True) -> Iterator[None]:
    """Let outputs replace any file and keep no copy, as `--force` does, within the block and this thread."""
    token = _forced.set(force)
    try:
        yield
    finally:
        _forced.reset(token)


def is_forced() -> bool:
    """Tell whether this thread is within `forced`."""
    return _forced.get()


def is_own(path: str | os.PathLike[str], kind: Kind) -> bool:
    """Tell whether torchonset wrote this file, under this name and as this kind, and nobody has edited it."""
    return written_as(path) == kind


def remove_own(path: Path, kind: Kind) -> bool:
    """Delete a file if `is_own` holds, even when forced, and return whether it did."""
    if path.is_symlink() or not is_own(path, kind):
        return False
    path.unlink(missing_ok=True)
    return True


def move_aside(path: Path) -> Path:
    """Rename a file that is in the way to the name of a backup, tell the user, and return that name."""
    backup = _back_up(path)
    path.unlink(missing_ok=True)
    return backup


def backups_of(path: Path) -> list[Path]:
    """List the files that were moved aside from `path`, the latest first."""
    listings = _backup_listings.get()
    if listings is None:
        listings = {}
    if path.parent not in listings:
        listings[path.parent] = _list_backups(path.parent)
    return [path.with_name(name) for name in listings[path.parent].get(path.name, [])]


@contextmanager
def listing_backups_once() -> Iterator[None]:
    """Make `backups_of` list each folder once within the block, for code that only reads."""
    token = _backup_listings.set({})
    try:
        yield
    finally:
        _backup_listings.reset(token)


def original_of(backup: Path) -> Path | None:
    """Give the name that a backup had, or None if it is no backup."""
    match = _BACKUP.fullmatch(backup.name)
    return backup.with_name(match[1]) if match and match[1] != "." else None


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    """Raise if `output` is one of `inputs`, under any name."""
    for source in inputs:
        if source is not None and output.exists() and source.exists() and output.samefile(source):
            raise UsageError(f"{output}: is an input and would be overwritten; choose another output")


def _back_up(path: Path) -> Path:
    """Give a file a second name. It keeps its first where links exist, so that it is never missing."""
    edited = any(each.sha256 for each in records_of(path)) and written_as(path) is None
    # Only a second backup needs a look through the folder.
    taken = _list_backups(path.parent).get(path.name) if os.path.lexists(_backup_name(path, 1)) else None
    for number in count(_backup_number(taken[0]) + 1 if taken else 1):
        backup = _backup_name(path, number)
        with suppress(FileExistsError):
            _link_or_move(path, backup)
            break
    cause = "was edited since torchonset wrote it" if edited else "is not an earlier output of this kind"
    _log.warning("%s: %s, so it is kept as %s (--force keeps no copy)", path, cause, backup.name)
    return backup


def _link_or_move(path: Path, backup: Path) -> None:
    """Give a file the name `backup`, or raise FileExistsError. A plain rename would replace that backup."""
    try:
        os.link(path, backup)
    except OSError:
        backup.touch(exist_ok=False)
        try:
            path.replace(backup)
        except OSError:
            backup.unlink()
            raise


def _backup_name(path: Path, number: int) -> Path:
    """Name a backup. Its ending comes last, so that no search for inputs takes it for one."""
    name, ending = path.name, ".backup" if number == 1 else f".backup-{number}"
    while len(os.fsencode(name + ending)) > _LONGEST_NAME:
        name = name[:-1]
    return path.with_name(name + ending)


def _list_backups(folder: Path) -> dict[str, list[str]]:
    """List the names of the backups in a folder, the latest first, under the names of their originals."""
    backups: dict[str, list[str]] = {}
    with suppress(OSError):
        for name in os.listdir(folder):  # noqa: PTH208
            if ".backup" in name and (match := _BACKUP.fullmatch(name)):
                backups.setdefault(match[1], []).append(name)
    return {original: sorted(names, key=_backup_number, reverse=True) for original, names in backups.items()}


def _backup_number(name: str) -> int:
    return int(name.rpartition(".backup")[2].lstrip("-") or 1)
