"""Looking up, listing, reading and replacing files, by their paths or their fsspec URLs alike.

A request that fails is retried. Every failure is an OSError whose `filename` and `strerror` hold no secret.
"""

import errno
import io
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TypeVar, cast

from torchonset.errors import UsageError, import_extra
from torchonset.io.files.atomic import atomic_write
from torchonset.io.files.urls import Location, shown, split_url, store_of, without_secrets

Value = TypeVar("Value")

RETRY_SECONDS = 20.0
NO_SUCH_FILE = "no such file"
# A smaller file behind a URL is fetched in one request, and a larger one as its reader asks for it.
FETCHED_WHOLE_BYTES = 64 << 20

_BLOCK_BYTES = 8 << 20
_CONCURRENT_REQUESTS = 16
_SILENT_SECONDS = 60
_TRIES_IF_ANSWERED = 5
# In these, an upload appears whole or not at all.
_OBJECT_STORES = ("s3", "gs", "gcs", "abfs", "az", "oss", "memory")
_CONTENT_FIELDS = ("ETag", "etag", "blob_id")
_VERSION_FIELDS = (*_CONTENT_FIELDS, "mtime", "LastModified", "last_modified", "Last-Modified", "created")
_WRONG_REQUESTS = (ValueError, TypeError, NotImplementedError, IsADirectoryError, NotADirectoryError)
_WRONG_REQUESTS_OF_S3 = ("FileExpired", "ParamValidationError", "ProfileNotFound")
# When each store stopped answering. One that stays down is waited for once, and not for each of its files.
_silent_since: dict[str, float] = {}
_public_buckets: set[str] = set()


class FileStatus(NamedTuple):
    """What a store says of a file.

    Attributes:
        size: In bytes, or -1 if it is unknown.
        version: A time or a tag that changes with the contents. It is empty if the store gives none.
        is_tagged: Whether the version stands for the contents, as an ETag does, and is no mere time.
    """

    size: int
    version: int | str
    is_folder: bool = False
    is_tagged: bool = False


def message_of(error: BaseException) -> str:
    """Word an error for a user, with the name of its file if it has one."""
    if not (isinstance(error, OSError) and error.strerror):
        return str(error)
    cause = NO_SUCH_FILE if isinstance(error, FileNotFoundError) else error.strerror
    return f"{error.filename}: {cause}" if error.filename else cause


def side_by_side(request: Callable[[Any], Value], items: Sequence[Any]) -> list[Value]:
    """Make a request for each item, so that they wait for the network together. Local paths need not."""
    with ThreadPoolExecutor(_CONCURRENT_REQUESTS) as threads:
        return list((map if all(isinstance(each, Path) for each in items) else threads.map)(request, items))


def status_of(location: Location) -> FileStatus:
    if isinstance(location, Path):
        status = location.stat()
        return FileStatus(status.st_size, status.st_mtime_ns)
    return _status(_retried(location, lambda system, path: system.info(path)))


def exists(location: Location) -> bool:
    with suppress(FileNotFoundError, NotADirectoryError):
        return bool(status_of(location))
    return False


def list_folder(folder: Location) -> dict[str, FileStatus]:
    """List the names in a folder, sorted. A folder that is not there holds none, but its bucket must be.

    This is the only listing that is used, because fsspec's `glob` and `find` pass over one that fails.
    """

    def ask(system: Any, path: str) -> dict[str, FileStatus]:
        listed = ((each["name"].removeprefix(path).strip("/"), each) for each in system.ls(path, detail=True))
        return {name: _status(info) for name, info in listed if name}

    with suppress(FileNotFoundError, NotADirectoryError):
        if isinstance(folder, str):
            return dict(sorted(_retried(folder, ask).items()))
        paths = sorted(folder.iterdir())
        return {path.name: FileStatus(-1, "", os.path.isdir(path)) for path in paths}  # noqa: PTH112
    return {}


def read_file(location: Location) -> bytes:
    if isinstance(location, Path):
        return location.read_bytes()
    return _retried(location, lambda system, path: system.cat_file(path))


def open_file(location: Location, size: int | None = None) -> BinaryIO:
    """Open a file to read. For a URL, one block is held in memory, and `size` saves a request."""
    if isinstance(location, Path):
        return location.open("rb", 1 << 18)
    size = status_of(location).size if size is None else size
    return cast(BinaryIO, io.BufferedReader(_RemoteFile(location, size), _BLOCK_BYTES))


@contextmanager
def replacing(location: Location) -> Iterator[BinaryIO]:
    """Give a file that appears at `location`, whole, if the block succeeds. No backup is kept."""

    def upload(system: Any, path: str) -> None:
        if store_of(str(location)).partition(":")[0] in _OBJECT_STORES:
            return system.pipe_file(path, buffer.getvalue())
        system.makedirs(folder := path.rpartition("/")[0], exist_ok=True)
        system.pipe_file(temporary := f"{folder}/.torchonset-{os.urandom(8).hex()}.part", buffer.getvalue())
        system.mv(temporary, path)

    if isinstance(location, Path):
        with atomic_write(location, durable=True) as file:
            yield file
    else:
        yield (buffer := io.BytesIO())
        _retried(location, upload)


def remove_file(location: Location) -> None:
    with suppress(FileNotFoundError):
        if isinstance(location, Path):
            return location.unlink()
        _retried(location, lambda system, path: system.rm_file(path))


def _file_system(url: str) -> tuple[Any, str]:
    """Find the file system of a URL, and the path within it."""
    import fsspec

    # A listing that was cached could hide what another job has written since.
    options: dict[str, Any] = {"use_listings_cache": False}
    scheme = url.partition("://")[0].lower()
    if scheme.startswith("http"):
        # By default, aiohttp ignores proxies, and ends any download after five minutes.
        aiohttp = import_extra("aiohttp", "remote")
        timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
        options["client_kwargs"] = {"trust_env": True, "timeout": timeout}
    elif store_of(url) in _public_buckets:
        options["anon"] = True
    if "::" in scheme or split_url(url)[1].startswith("::"):
        return fsspec.url_to_fs(url)
    # fsspec would take a "::" within a name for a chain of file systems.
    system, _ = fsspec.url_to_fs(url.partition("::")[0], **options)
    return system, system._strip_protocol(url)


def _retried(url: str, request: Callable[[Any, str], Value]) -> Value:
    """Make a request of the URL's file system, and again after a failure that may pass.

    A store that is silent is waited for. One that answers with an error gets a few more tries, and that
    error counts against this file alone.
    """
    store, began = store_of(url), time.monotonic()
    for tries in count(1):
        try:
            value = request(*_file_system(url))
        except ImportError as error:
            extra = "; it comes with torchonset's [s3] extra" if store.startswith("s3") else ""
            raise UsageError(f"{store}: {without_secrets(str(error), url)}{extra}") from None
        except UsageError:
            raise
        except Exception as error:  # each file system raises the errors of its own client
            if type(error).__name__ == "NoCredentialsError" and tries == 1:
                _public_buckets.add(store)
                continue
            failure, answered = _explained(error, url)
            if not answered:
                began = min(began, _silent_since.setdefault(store, time.monotonic()))
            gave_up = time.monotonic() - began >= RETRY_SECONDS or (answered and tries >= _TRIES_IF_ANSWERED)
            if gave_up or not isinstance(failure, ConnectionError):
                raise failure from None  # a traceback of the cause would show the whole URL
            time.sleep(RETRY_SECONDS * min(2**tries / 160, 0.2))
        else:
            break
    _silent_since.pop(store, None)
    return value


def _explained(error: Exception, url: str) -> tuple[OSError, bool]:
    """Give an error in plain words, and whether the store answered. A ConnectionError is worth a retry."""
    # Over HTTP, every failure of a look-up comes as a FileNotFoundError.
    cause = error.__cause__ if store_of(url).startswith("http") and error.__cause__ else error
    text = without_secrets(str(getattr(cause, "strerror", None) or cause), url) or type(cause).__name__
    s3_answer = (getattr(error.__cause__, "response", None) if url.startswith("s3") else None) or {}
    code = getattr(cause, "status", None) or s3_answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    kind, store = type(cause).__name__, store_of(url)
    refused = isinstance(code, int) and 400 <= code < 500 and code not in (408, 429)
    denied = isinstance(cause, PermissionError) or code in (401, 403) or "Credential" in kind
    if "bucket does not exist" in text or "NoSuchBucket" in text:
        return OSError(errno.ENXIO, "no such bucket", store), True
    if isinstance(cause, FileNotFoundError) or code in (404, 410):
        number, text = errno.ENOENT, NO_SUCH_FILE
    elif denied or (refused and store in _public_buckets):
        number, text = errno.EACCES, f"access denied; check the credentials ({text})"
    elif refused or isinstance(cause, _WRONG_REQUESTS) or kind in _WRONG_REQUESTS_OF_S3:
        number = errno.EINVAL
    else:
        text = f"the connection failed, also when retried ({text})"
        return ConnectionError(errno.EIO, text, shown(url)), code is not None
    return OSError(number, text, shown(url)), True


def _status(info: dict[str, Any]) -> FileStatus:
    field = next((field for field in _VERSION_FIELDS if info.get(field)), "")
    version, size = info.get(field, ""), info.get("size")
    # A listing may give a time more finely than a look-up does.
    version = int(version.timestamp()) if isinstance(version, datetime) else str(version).strip('"')
    is_folder = info.get("type") == "directory"
    return FileStatus(-1 if size is None else size, version, is_folder, field in _CONTENT_FIELDS)


class _RemoteFile(io.RawIOBase):
    """A file behind a URL, which goes on from where it was after a dropped connection."""

    def __init__(self, url: str, size: int) -> None:
        self._url, self._size, self._position = url, size, 0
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
        """Close the file, and raise the failure of any read again: a decoder may take it for the end."""
        # fsspec closes its files when they are dropped.
        failure, self._failure, self._file = self._failure, None, None
        super().close()
        if failure:
            raise failure

    def _read(self, system: Any, path: str, count: int) -> bytes:
        # A file that fails is not put back, so the next try connects anew.
        file, self._file = self._file, None
        if file is None or file.tell() != self._position:
            file = self._connect(system, path)
        data = file.read(count)
        if not data and self._position < self._size:
            raise ConnectionError("it ended before the file did")
        self._file = file
        return data

    def _connect(self, system: Any, path: str) -> Any:
        if not self._url.lower().startswith("http"):
            (file := system.open(path, "rb", cache_type="none")).seek(self._position)
            return file
        headers = {"Range": f"bytes={self._position}-"} if self._position else {}
        file = system.open(path, "rb", block_size=0, size=max(self._size, 1), headers=headers)
        file.loc = self._position if file.r.status == 206 else 0
        # A server without byte ranges sends the file from its start.
        while (behind := self._position - file.tell()) and file.read(min(behind, _BLOCK_BYTES)):
            pass
        return file
