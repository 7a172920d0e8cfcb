"""Files that appear whole or not at all. `outputs` adds the protection of what they replace."""

import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_PARTIAL = re.compile(r"\.torchonset-[-0-9a-f]+\.part")
_ACCESS_LIST = "system.posix_acl_access"
_MOST_LINKS = 40

Approval = Callable[[BinaryIO, Path], bool]


@contextmanager
def atomic_write(
    path: str | os.PathLike[str], *, durable: bool = False, approve: Approval | None = None
) -> Iterator[BinaryIO]:
    """Give a binary file that becomes `path` only if the block succeeds. Missing folders are made.

    This keeps no backup, so it is for files that nobody edits, such as caches and the parts of a table.

    Args:
        path: A link is followed, and a file that is replaced hands on its permissions. A device, a pipe
            or an open descriptor such as /dev/stdout is written to, not replaced.
        durable: Sync the file and its folder to the disk, so that it survives a power cut.
        approve: Gets the finished file and the path that it is about to take, and says whether it should.
    """
    try:
        target = _follow_links(Path(path))
        if isinstance(target, int) or (target.exists() and not target.is_file()):
            # A writer cannot seek back to its header in a pipe or after `>>`, so it writes a copy first.
            with (
                open(target, "wb", closefd=isinstance(target, Path)) as stream,
                tempfile.TemporaryFile() as copy,
            ):
                yield from _lend(copy)
                shutil.copyfileobj(copy, stream)
        else:
            yield from _replace(target, durable, approve)
    except OSError as error:
        # The error of a full disk names no file, and the temporary name would tell nobody anything.
        if error.errno and (error.filename is None or _PARTIAL.search(str(error.filename))):
            error.filename, error.filename2 = os.fspath(path), None
        raise


def make_folders(folder: Path) -> None:
    """Make a folder and its parents. `mkdir(parents=True)` recurses, and so fails 1,000 levels down."""
    for each in reversed(list(takewhile(lambda each: not each.exists(), (folder, *folder.parents)))):
        each.mkdir(exist_ok=True)


def open_locked(path: Path, mode: str) -> BinaryIO:
    """Open and lock a binary file, again if another process removed or replaced it before it was locked."""
    while True:
        file: BinaryIO = path.open(mode)  # type: ignore[assignment]
        if sys.platform != "win32":
            with suppress(OSError):  # Some network drives have no locks.
                fcntl.flock(file, fcntl.LOCK_SH if mode == "rb" else fcntl.LOCK_EX)
        with suppress(FileNotFoundError):
            if os.path.samestat(path.stat(), os.fstat(file.fileno())):
                return file
        file.close()


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed runs left in `folder`, but not those of running ones."""
    with suppress(OSError):
        for name in filter(_PARTIAL.fullmatch, os.listdir(folder)):  # noqa: PTH208
            with suppress(OSError):
                if sys.platform == "win32":
                    (folder / name).unlink()  # This fails while its writer has it open.
                else:
                    with (folder / name).open("rb") as file:
                        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                        (folder / name).unlink()


# Listing a folder for each of its 10,000 outputs would take longer than finding their onsets.
_sweep_once = lru_cache(maxsize=4096)(sweep)


def _follow_links(path: Path) -> Path | int:
    """Find the path that a link leads to, or the number of this process's descriptor that it stands for."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == os.path.realpath("/dev/fd"):
            return int(path.name)
        if not path.is_symlink():
            return path
        path = path.parent / path.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))


def _lend(file: BinaryIO) -> Iterator[BinaryIO]:
    """Yield a second handle on a file, which the caller is free to close, and then rewind the file."""
    with os.fdopen(os.dup(file.fileno()), "r+b") as handle:
        yield handle
    file.seek(0)


def _replace(target: Path, durable: bool, approve: Approval | None) -> Iterator[BinaryIO]:
    """Yield a hidden file beside `target`, and then rename it. Its lock tells `sweep` that it is in use."""
    make_folders(target.parent)
    _sweep_once(target.parent.absolute())
    temporary = target.with_name(f".torchonset-{os.urandom(8).hex()}.part")
    try:
        with open_locked(temporary, "x+b") as file:
            _inherit_access(temporary, target)
            yield from _lend(file)
            if durable:
                os.fsync(file.fileno())
            if approve is None or approve(file, target):
                if sys.platform == "win32":
                    file.close()  # Windows renames no open file.
                temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    if durable:
        # A rename is on the disk once its folder is. Windows and some network drives cannot sync one.
        with suppress(OSError):
            descriptor = os.open(target.parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


def _inherit_access(temporary: Path, target: Path) -> None:
    """Give a new file the permissions and the owner of the one that it replaces, as far as is allowed."""
    with suppress(OSError):
        status = target.stat()
        temporary.chmod(status.st_mode & 0o777)
        if sys.platform == "linux":
            with suppress(OSError):
                os.setxattr(temporary, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
        if sys.platform != "win32":
            # Only root may give a file away, but the group can often be kept, so that comes first.
            os.chown(temporary, -1, status.st_gid)
            os.chown(temporary, status.st_uid, -1)
