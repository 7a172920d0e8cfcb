"""`Input`, a recording or an archive that a run was given, and the dividing of inputs into tasks."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchonset.io.files.remote import FileStatus, message_of, side_by_side, status_of
from torchonset.io.files.urls import Location, file_name, shown
from torchonset.io.selection import WHOLE, Selection

if TYPE_CHECKING:
    from torchonset.inference.inputs import AudioInput

Value = TypeVar("Value")

TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz")
ARCHIVE_SUFFIXES = (*TAR_SUFFIXES, ".zip", ".parquet")
UNKNOWN = FileStatus(-1, -1)
# The most that one group of recordings holds.
GROUP_FILES, GROUP_BYTES = 256, 8 << 20


@dataclass(frozen=True)
class Input:
    """A recording, a stretch of one, or an archive of them.

    Attributes:
        location: A URL may hold secrets, so show `source` instead.
        name: The relative path that its output mirrors.
        key: From a manifest's key column, or from the caller.
        error: The whole message, if it is known already that the input cannot be read.
        audio: What the caller or a manifest gave in the place of a file.
        alias: The `source` of an input that has no lasting location, such as stdin.
        stretch: The part of the file that a manifest's row names.
        tag: What tells this input from others of the same file, such as "#t=2.5,5".
        kept: The values of the manifest's columns that are carried over.
    """

    location: Location = field(repr=False)
    name: Path
    status: FileStatus = field(default=UNKNOWN, compare=False)
    key: Any = None
    error: str | None = None
    audio: "AudioInput | None" = None
    alias: str | None = None
    stretch: Selection = WHOLE
    tag: str = ""
    kept: dict[str, Any] | None = None

    @property
    def path(self) -> Path:
        return self.location if isinstance(self.location, Path) else Path(self.source)

    @property
    def is_local(self) -> bool:
        return isinstance(self.location, Path) and not self.alias

    @property
    def source(self) -> str:
        """The file as the user named it."""
        return self.alias or shown(self.location)

    @property
    def file(self) -> str:
        """The file in a form that is the same from any current folder."""
        return os.path.abspath(self.location) if self.is_local else self.source  # noqa: PTH100

    @property
    def identity(self) -> str:
        return self.file + self.tag

    @property
    def is_archive(self) -> bool:
        return self.has_suffix(ARCHIVE_SUFFIXES)

    @property
    def size(self) -> int:
        return self.audio.size() if self.audio else max(self.status.size, 0)

    def has_suffix(self, suffixes: str | tuple[str, ...]) -> bool:
        return file_name(self.location).lower().endswith(suffixes)


def absolute(path: Path) -> Path:
    """Make a path absolute, but keep its links: two links to one recording are two inputs."""
    return Path(os.path.abspath(path))  # noqa: PTH100


def with_status(inputs: Sequence[Input]) -> list[Input]:
    """Look up the sizes and versions that are not known yet. An input that is not there gets its `error`."""

    def look_up(location: Location) -> dict[str, Any]:
        try:
            return {"status": status_of(location)}
        except OSError as error:
            return {"error": message_of(error)}
        except ValueError as error:  # The path holds a NUL.
            return {"error": f"{shown(location)}: {error}"}

    # A web server's listing gives no version, but a look-up may.
    unknown = {item.location for item in inputs if item.status.version in (-1, "") and not item.error}
    unknown -= {item.location for item in inputs if item.audio}
    found = dict(zip(unknown, side_by_side(look_up, list(unknown)), strict=True))
    return [replace(item, **found.get(item.location, {})) for item in inputs]


def divide(
    values: Iterable[Value], size: Callable[[Value], float], most: tuple[int, int] | None = None
) -> Iterator[list[Value]]:
    """Divide values into runs of at `most` a count and a size, or a group's. A large one stands alone."""
    most_values, most_bytes = most or (GROUP_FILES, GROUP_BYTES)
    run: list[Value] = []
    filled = 0.0
    for value in values:
        filled += size(value)
        if run and (filled > most_bytes or len(run) == most_values):
            yield run
            run, filled = [], size(value)
        run.append(value)
    if run:
        yield run


def by_file(inputs: Iterable[Input]) -> Iterator[list[Input]]:
    """Bundle the inputs that follow each other and are stretches of one file."""
    for _, same in groupby(enumerate(inputs), lambda each: each[1].location if each[1].tag else each[0]):
        yield [item for _, item in same]


def divide_inputs(inputs: Iterable[Input], most: tuple[int, int] | None = None) -> Iterator[list[Input]]:
    """Give each archive by itself, and the files between them in runs. A file's stretches stay together."""
    runs = divide(by_file(inputs), lambda same: 1e18 if same[0].is_archive else same[0].size, most)
    return ([item for same in run for item in same] for run in runs)
