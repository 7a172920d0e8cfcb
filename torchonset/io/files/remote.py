"""Files behind URLs, through fsspec. A dropped connection is retried.

Every failure is an OSError whose `filename` and `strerror` hold no secret.
"""

import errno
import io
import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any, BinaryIO, NamedTuple, TypeVar, cast

from torchonset.errors import UsageError, import_extra
from torchonset.io.files.urls import is_url, shown, store_of, without_query, without_secrets

Value = TypeVar("Value")

RETRY_SECONDS = 20.0
# Requests that wait for the network side by side.
CONCURRENT_REQUESTS = 16
NO_SUCH_FILE = "no such file"

_BLOCK_BYTES = 8 << 20
# In these, an upload appears whole or not at all.
_OBJECT_STORES = {"s3", "gs", "gcs", "abfs", "az", "oss", "memory"}
_VERSION_FIELDS = ("ETag", "etag", "mtime", "LastModified", "last_modified", "Last-Modified", "created")
# Store -> when its requests began to fail. One that stays down is waited for once, not for each file.
_failing_since: dict[str, float] = {}


class FileStatus(NamedTuple):
    """`size` is -1 where it is unknown. `version` changes with the contents: a time, or an ETag."""

    size: int
    version: int | str
    is_folder: bool = False


def status_of(url: str) -> FileStatus:
    def ask(system: Any, path: str) -> FileStatus:
        system.invalidate_cache(path)
        return _status(system.info(path))

    return _retried(url, ask)


def list_below(url: str, *, deep: bool = True) -> list[tuple[str, FileStatus]]:
    """The URLs of the files in a folder, sorted. A folder that is not there holds none; a bucket must be."""

    def ask(system: Any, path: str) -> list[tuple[str, FileStatus]]:
        system.invalidate_cache()
        return _listed(url, system, path, system.find(path, None if deep else 1, detail=True))

    return _retried(url, ask) or _check_store(url)


def list_matches(pattern: str) -> list[tuple[str, FileStatus]]:
    """The URLs of the files and folders that match a glob, sorted."""

    def ask(system: Any, path: str) -> list[tuple[str, FileStatus]]:
        system.invalidate_cache()
        return _listed(pattern, system, path, system.glob(path, detail=True))

    return _retried(pattern, ask) or _check_store(pattern)


def read_url(url: str) -> bytes:
    return _retried(url, lambda system, path: system.cat_file(path))


def open_url(url: str, size: int, *, in_order: bool = False) -> BinaryIO:
    """A file that holds one block in memory. With `in_order`, a server need not serve byte ranges."""
    return cast(BinaryIO, io.BufferedReader(_RemoteFile(url, size, in_order), _BLOCK_BYTES))


def write_url(url: str, data: bytes) -> None:
    """The file appears whole or not at all. This alone does not protect what it replaces."""

    def upload(system: Any, path: str) -> None:
        if _is_object_store(system):
            system.pipe_file(path, data)
            return
        folder = path.rpartition("/")[0]
        temporary = f"{folder}/.torchonset-{secrets.token_hex(8)}.upload"
        system.makedirs(folder, exist_ok=True)
        system.pipe_file(temporary, data)
        system.mv(temporary, path)

    _retried(url, upload)


def copy_url(url: str, copy: str) -> None:
    """Within one store."""
    _retried(url, lambda system, path: system.cp_file(path, system._strip_protocol(copy)))


def _retried(url: str, request: Callable[[Any, str], Value]) -> Value:
    fsspec = import_extra("fsspec.core", "remote")
    store, pause = store_of(url), 0.25
    while True:
        try:
            value = request(*fsspec.url_to_fs(url))
        except ImportError as error:
            extra = "; it comes with torchonset's [s3] extra" if store.startswith("s3") else ""
            raise UsageError(f"{store}: {without_secrets(str(error), url)}{extra}") from None
        except Exception as error:  # each file system raises the errors of its own client
            failure = _explained(error, url)
            if isinstance(failure, ConnectionError):
                waited = time.monotonic() - _failing_since.setdefault(store, time.monotonic())
                if waited < RETRY_SECONDS:
                    time.sleep(pause)
                    pause = min(2 * pause, 4)
                    continue
            raise failure from None  # a traceback of the cause would show the whole URL
        _failing_since.pop(store, None)
        return value


def _explained(error: Exception, url: str) -> OSError:
    """A ConnectionError is worth another try."""
    # Over HTTP, every failure of a look-up comes as a FileNotFoundError.
    is_web = store_of(url).startswith("http")
    cause = error.__cause__ if is_web and error.__cause__ else error
    text = without_secrets(str(getattr(cause, "strerror", None) or cause), url) or type(cause).__name__
    code, kind = getattr(cause, "status", None), type(cause).__name__
    if isinstance(cause, PermissionError) or code in (401, 403) or "Credential" in kind:
        return PermissionError(errno.EACCES, f"access denied; check the credentials ({text})", shown(url))
    if "bucket does not exist" in text or "NoSuchBucket" in text:
        return OSError(errno.ENXIO, "no such bucket", store_of(url))
    if isinstance(cause, FileNotFoundError) or code in (404, 410):
        return FileNotFoundError(errno.ENOENT, NO_SUCH_FILE, shown(url))
    wrong = (ValueError, TypeError, NotImplementedError, IsADirectoryError, NotADirectoryError)
    refused = isinstance(code, int) and 400 <= code < 500 and code not in (408, 429)
    if (
        isinstance(cause, wrong)
        or refused
        or kind in ("FileExpired", "ParamValidationError", "ProfileNotFound")
    ):
        return OSError(errno.EINVAL, text, shown(url))
    return ConnectionError(errno.EIO, f"the connection failed, also when retried ({text})", shown(url))


def _is_object_store(system: Any) -> bool:
    names = [system.protocol] if isinstance(system.protocol, str) else system.protocol
    return not _OBJECT_STORES.isdisjoint(names)


def _check_store(url: str) -> list[Any]:
    """No files, unless there is a worse cause for finding none: listings pass over errors."""
    with suppress(FileNotFoundError):
        _retried(url, lambda system, path: system.ls(path.partition("*")[0]) if "://" not in path else None)
    return []


def _status(info: dict[str, Any]) -> FileStatus:
    version = next((info[field] for field in _VERSION_FIELDS if info.get(field)), "")
    # A listing may give a time more finely than a look-up does.
    version = int(version.timestamp()) if isinstance(version, datetime) else str(version).strip('"')
    size = info.get("size")
    return FileStatus(-1 if size is None else size, version, info.get("type") == "directory")


def _listed(url: str, system: Any, path: str, found: dict[str, Any]) -> list[tuple[str, FileStatus]]:
    """Each name in the place of `path`, so that its URL keeps the login, and the rest of a chain."""
    before, there, after = url.rpartition(path) if "::" not in url else url.partition(path)
    after = after.lstrip("/")

    def url_of(name: str) -> str:
        return before + name + after if there and not is_url(name) else system.unstrip_protocol(name)

    return [(url_of(name), _status(found[name])) for name in sorted(found, key=lambda name: name.split("/"))]


class _RemoteFile(io.RawIOBase):
    """Opens the file again, at the same place, after a dropped connection."""

    def __init__(self, url: str, size: int, in_order: bool) -> None:
        self._url, self._size, self._position = url, size, 0
        self._streamed = in_order and without_query(url).startswith("http")
        self._file: Any = None
        self._failure: OSError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max((0, self._position, self._size)[whence] + offset, 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if 0 <= self._size <= self._position:
            return 0
        try:
            data = _retried(self._url, lambda system, path: self._read(system, path, len(buffer)))
        except OSError as error:
            self._failure = error
            raise
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        """Raises the failure of any read again: a decoder may have taken it for the end of the file."""
        failure, self._failure = self._failure, None
        self._drop()
        super().close()
        if failure:
            raise failure

    def _read(self, system: Any, path: str, count: int) -> bytes:
        try:
            if self._file is None:
                options = {"block_size": 0} if self._streamed else {"cache_type": "none"}
                self._file = system.open(path, "rb", **options)
            if not self._streamed:
                self._file.seek(self._position)
            while (behind := self._position - self._file.tell()) > 0:
                if not self._file.read(min(behind, _BLOCK_BYTES)):
                    break
            data = self._file.read(count)
            if not data and self._position < self._size:
                raise ConnectionError("it ended before the file did")
            return data
        except Exception:
            self._drop()
            raise

    def _drop(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(Exception):
                file.close()
