"""Files that appear whole or not at all. `outputs` adds the protection of what they replace."""

import errno
import hashlib
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import chain, count, takewhile
from pathlib import Path
from typing import BinaryIO

if sys.platform != "win32":
    import fcntl

_PARTIAL = re.compile(r"\.torchonset-[0-9a-f]{16}-\d+\.part")
_ACCESS_LIST = "system.posix_acl_access"
_MOST_LINKS = 40


@contextmanager
def atomic_write(
    path: str | os.PathLike[str],
    install: Callable[[Path, Path], object] = os.replace,
    *,
    durable: bool = False,
    on_block: Callable[[bytes], object] | None = None,
) -> Iterator[BinaryIO]:
    """Give a binary file that becomes `path` only if the block succeeds. Missing folders are made.

    Only torchonset's own journals and caches are written with this directly.

    Args:
        path: A link is followed, and a file that is replaced hands on its permissions. A device, a pipe
            or an open descriptor such as /dev/stdout is written to, not replaced.
        install: Gets the finished temporary file and the target, and puts the one in the other's place.
            It must not open the file: on an SMB share, the lock shuts out every other descriptor.
        durable: Sync the file and its folder to the disk, so that it survives a power cut.
        on_block: Gets the finished contents, block by block, before `install` is called.
    """
    target = _follow_links(Path(path))
    try:
        if isinstance(target, int):
            yield from _write_descriptor(target)
        elif target.exists() and not target.is_file():
            # A folder fails here, under its own name.
            with target.open("wb") as device:
                yield device
        else:
            yield from _write_file(target, install, durable, on_block)
    except OSError as error:
        if error.errno and (error.filename is None or _PARTIAL.fullmatch(Path(str(error.filename)).name)):
            error.filename, error.filename2 = os.fspath(path), None
        raise


def make_folders(folder: Path) -> None:
    """Like `mkdir(parents=True, exist_ok=True)`, which recurses and so fails 1,000 levels down."""
    missing = takewhile(lambda each: not each.is_dir(), chain([folder], folder.parents))
    for each in reversed(list(missing)):
        each.mkdir(exist_ok=True)


def sync_folder(folder: Path) -> None:
    """Make a rename survive a power cut. Windows and some network drives cannot."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sweep(folder: Path) -> None:
    """Remove the temporary files that killed runs left in `folder`, but not those of running ones."""
    with suppress(OSError), os.scandir(folder) as entries:
        for name in [entry.name for entry in entries if _PARTIAL.fullmatch(entry.name)]:
            _remove_if_abandoned(folder / name)


# Listing a folder for each of its 10,000 outputs would take longer than finding their onsets.
_sweep_once = lru_cache(maxsize=4096)(sweep)


def _follow_links(path: Path) -> Path | int:
    """The path that a link leads to, or the number of this process's descriptor that it stands for."""
    reached = path
    for _ in range(_MOST_LINKS):
        if reached.name.isdecimal() and os.path.realpath(reached.parent) == os.path.realpath("/dev/fd"):
            return int(reached.name)
        if not reached.is_symlink():
            return reached
        reached = reached.parent / reached.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))


def _write_descriptor(descriptor: int) -> Iterator[BinaryIO]:
    """By way of a temporary file, as a writer cannot seek back to its header in a pipe or after `>>`."""
    with tempfile.TemporaryFile() as copy:
        with os.fdopen(os.dup(copy.fileno()), "w+b") as file:
            yield file
        copy.seek(0)
        with os.fdopen(descriptor, "wb", closefd=False) as stream:
            shutil.copyfileobj(copy, stream)


def _write_file(
    target: Path,
    install: Callable[[Path, Path], object],
    durable: bool,
    on_block: Callable[[bytes], object] | None,
) -> Iterator[BinaryIO]:
    make_folders(target.parent)
    _sweep_once(target.parent.absolute())
    with _temporary_for(target) as (temporary, locked):
        mode = _inherit_access(temporary, target)
        # The caller may close its file, and the lock must outlast that.
        with os.fdopen(os.dup(locked.fileno()), "r+b") as file:
            yield file
        if on_block:
            locked.seek(0)
            while block := locked.read(1 << 16):
                on_block(block)
        if durable:
            os.fsync(locked.fileno())
        if sys.platform == "win32":
            locked.close()  # Windows renames no open file.
        install(temporary, target)
        if mode is not None and not mode & stat.S_IWUSR:
            with suppress(OSError):
                target.chmod(mode)
    if durable:
        sync_folder(target.parent)


def _inherit_access(temporary: Path, target: Path) -> int | None:
    """Give a new file the owner and permissions of the one that it replaces, and return their mode.

    It stays writable for now, as only a writable file takes a stamp.
    """
    try:
        status = target.stat()
    except OSError:
        return None
    mode = status.st_mode & 0o777
    if sys.platform != "win32":
        # Only root may give a file away, but the group can often be kept.
        for owner in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(temporary, *owner)
    if sys.platform == "linux":
        with suppress(OSError):
            os.setxattr(temporary, _ACCESS_LIST, os.getxattr(target, _ACCESS_LIST))
    with suppress(OSError):
        temporary.chmod(mode | stat.S_IWUSR)
    return mode


@contextmanager
def _temporary_for(target: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new hidden file beside `target`, which is locked for as long as it is open."""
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
                    file = stack.enter_context(temporary.open("x+b", buffering=0))
                except FileExistsError:
                    continue
                created = os.fstat(file.fileno())
                if sys.platform != "win32":
                    with suppress(OSError):
                        fcntl.flock(file, fcntl.LOCK_EX)
                if not _still_names(temporary, created):
                    continue  # swept away before it was locked
                try:
                    yield temporary, file
                finally:
                    if sys.platform == "win32":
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
