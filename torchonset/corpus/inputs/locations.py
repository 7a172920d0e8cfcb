"""`Input`, a file of a run on the disk or behind a URL, and its size and version."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchonset.io.files.remote import CONCURRENT_REQUESTS, NO_SUCH_FILE, FileStatus, status_of
from torchonset.io.files.urls import shown, store_of, without_query

if TYPE_CHECKING:
    from torchonset.inference.inputs import AudioInput

TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
ARCHIVE_SUFFIXES = (*TAR_SUFFIXES, ".zip", ".parquet")
UNKNOWN = FileStatus(-1, -1)

# A str is always a URL.
Location = Path | str


@dataclass(frozen=True)
class InputOptions:
    """How inputs are read. `detect_many` describes the first three.

    Attributes:
        own_keys: Use the values of `key_column` as they are, without their file's name in front.
        each_channel: Make a recording of every channel.
        folder: Where relative paths start, for workers that run elsewhere.
    """

    archives: bool = False
    audio_column: str | None = None
    key_column: str | None = None
    own_keys: bool = False
    each_channel: bool = False
    folder: Path = Path()


@dataclass(frozen=True)
class Input:
    """A recording, or an archive of them.

    Attributes:
        location: A URL may hold secrets, so show `source` instead.
        name: The relative path that its output mirrors.
        key: From a manifest's key column, or from the caller.
        error: The whole message, if it is known already that the input cannot be read.
        audio: What the caller gave in the place of a file.
        alias: The `source` of a temporary copy, as of stdin.
    """

    location: Location = field(repr=False)
    name: Path
    status: FileStatus | None = field(default=None, compare=False)
    key: str | None = None
    error: str | None = None
    audio: "AudioInput | None" = None
    alias: str | None = None

    @property
    def path(self) -> Path:
        return self.location if isinstance(self.location, Path) else Path(self.source)

    @property
    def source(self) -> str:
        """As the user named it."""
        return self.alias or source_of(self.location)

    @property
    def identity(self) -> str:
        """The same from any current folder, and whatever credentials a URL carries."""
        is_file = isinstance(self.location, Path) and not self.alias
        return os.path.abspath(self.location) if is_file else self.source  # noqa: PTH100

    @property
    def is_archive(self) -> bool:
        return self.audio is None and file_name(self.location).lower().endswith(ARCHIVE_SUFFIXES)

    @property
    def size(self) -> int:
        return self.audio.size() if self.audio else max((self.status or UNKNOWN).size, 0)


def source_of(location: Location) -> str:
    return str(location) if isinstance(location, Path) else shown(location)


def file_name(location: Location) -> str:
    if isinstance(location, Path):
        return location.name
    # In a chain such as simplecache::s3://... or zip://a.wav::s3://..., the first path names the file.
    first = next(part for part in without_query(location).split("::") if "://" in part)
    return shown(first).rstrip("/").rpartition("/")[2]


def absolute(path: Path) -> Path:
    """Without "..", but with its links: two links to one recording are two inputs."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def message_of(error: OSError) -> str:
    return f"{error.filename}: {error.strerror}"


def with_status(inputs: Sequence[Input]) -> list[Input]:
    """The inputs with their sizes and versions. A URL that cannot be looked up gets its `error`."""
    found = list(inputs)
    stores = defaultdict(list)
    for at, item in enumerate(inputs):
        if item.status or item.error or item.audio:
            continue
        if isinstance(item.location, Path):
            found[at] = replace(item, status=_local_status(item.location))
        else:
            stores[store_of(item.location)].append(at)
    for store, positions in stores.items():
        for at, item in zip(positions, _looked_up(store, [inputs[at] for at in positions]), strict=True):
            found[at] = item
    return found


def _local_status(path: Path) -> FileStatus:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return UNKNOWN
    return FileStatus(status.st_size, status.st_mtime_ns)


def _looked_up(store: str, inputs: Sequence[Input]) -> Iterator[Input]:
    """A cause that all the files of a store share is told of the store, and so only once."""

    def look_up(item: Input) -> FileStatus | OSError:
        try:
            return status_of(str(item.location))
        except OSError as error:
            return error

    answers = [look_up(inputs[0])]
    if isinstance(answers[0], ConnectionError):
        answers *= len(inputs)
    elif len(inputs) > 1:
        with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
            answers += pool.map(look_up, inputs[1:])
    causes = {each.strerror if isinstance(each, OSError) else None for each in answers}
    shared = len(inputs) > 1 and len(causes) == 1 and NO_SUCH_FILE not in causes
    for item, answer in zip(inputs, answers, strict=True):
        if isinstance(answer, OSError):
            yield replace(item, error=f"{store}: {answer.strerror}" if shared else message_of(answer))
        else:
            yield replace(item, status=answer)
