"""Files that appear whole or not at all. This alone does not protect what it replaces: see `outputs`."""

import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_PARTIAL = re.compile(r"\.torchonset-[0-9a-f]{16}-\d+\.part")


@contextmanager
def atomic_write(
    path: str | os.PathLike[str], install: Callable[[Path, Path], object] = os.replace
) -> Iterator[BinaryIO]:
    """Give a binary file that becomes `path` only if the block succeeds. Missing folders are made.

    Only torchonset's own records and caches are written with this directly.

    Args:
        path: A link is followed. A device or a pipe is written to, not replaced.
        install: Gets the finished temporary file and the target, and puts the one in the other's place.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        # A folder fails here, under its own name.
        with target.open("wb") as device:
            yield device
        return
    if target.is_symlink():
        target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    _sweep_once(target.parent.absolute())
    try:
        with _temporary_for(target) as (temporary, file):
            with file:
                yield file
            install(temporary, target)
    except OSError as error:
        if error.errno and (error.filename is None or _PARTIAL.fullmatch(Path(str(error.filename)).name)):
            error.filename, error.filename2 = str(target), None
        raise


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed runs left in `folder`, but not those of running ones."""
    with suppress(OSError), os.scandir(folder) as entries:
        for name in [entry.name for entry in entries if _PARTIAL.fullmatch(entry.name)]:
            _remove_if_abandoned(folder / name)


# Listing a folder for each of its 10,000 outputs would take longer than finding their onsets.
_sweep_once = lru_cache(maxsize=4096)(sweep)


@contextmanager
def _temporary_for(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file beside `target`, which stays locked until it is renamed or removed."""
    # A digest, because the target's own name may already be as long as names can be.
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    # What version 0.1.0 leaves when it is killed.
    target.with_name(f".{digest}.part").unlink(missing_ok=True)
    for slot in count():
        temporary = target.with_name(f".torchonset-{digest}-{slot}.part")
        _remove_if_abandoned(temporary)
        try:
            with ExitStack() as stack:
                try:
                    file = stack.enter_context(temporary.open("x+b"))
                except FileExistsError:
                    continue
                created = os.fstat(file.fileno())
                if sys.platform != "win32":
                    # The lock must outlast the file, which is closed before it is renamed.
                    lock = os.dup(file.fileno())
                    stack.callback(os.close, lock)
                    with suppress(OSError):
                        fcntl.flock(lock, fcntl.LOCK_EX)
                if not _still_names(temporary, created):
                    continue  # swept away before it was locked
                try:
                    yield temporary, file
                finally:
                    file.close()
                    if _still_names(temporary, created):
                        temporary.unlink()
                return
        except KeyboardInterrupt:
            # A signal can come between the file's creation and the block that would remove it.
            _remove_if_abandoned(temporary)
            raise


def _remove_if_abandoned(temporary: Path) -> None:
    """A lock ends with its process. Windows needs none, as it does not remove an open file."""
    with suppress(OSError):
        if sys.platform == "win32":
            temporary.unlink()
            return
        with temporary.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if _still_names(temporary, os.fstat(file.fileno())):
                temporary.unlink()


def _still_names(path: Path, status: os.stat_result) -> bool:
    try:
        return os.path.samestat(path.stat(), status)
    except FileNotFoundError:
        return False
