"""From inputs to recordings that are ready to decode, each with its key."""

import io
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torchonset.corpus.inputs.archives import Member, parquet_keys, parquet_members, tar_members, zip_members
from torchonset.corpus.inputs.locations import (
    TAR_SUFFIXES,
    UNKNOWN,
    Input,
    InputOptions,
    file_name,
    message_of,
)
from torchonset.corpus.results import Item
from torchonset.errors import AudioError, UsageError
from torchonset.inference.inputs import AudioInput
from torchonset.io.files.paths import without_audio_suffix
from torchonset.io.files.remote import CONCURRENT_REQUESTS, open_url, read_url
from torchonset.io.files.urls import shown

# A larger file behind a URL is read in ranges, by whoever needs it.
FETCHED_WHOLE_BYTES = 64 << 20

_log = logging.getLogger("torchonset")

Read = tuple[Item, AudioInput | AudioError]


@dataclass(frozen=True)
class _LargeFile:
    url: str = field(repr=False)
    size: int

    def __str__(self) -> str:
        return shown(self.url)

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            with open_url(self.url, self.size) as file:
                yield file
        except OSError as error:
            raise AudioError(f"{self}: {error.strerror}") from None


def read_files(inputs: Sequence[Input], first: int, options: InputOptions) -> list[Read]:
    """Inputs that are one recording each, numbered from `first`. URLs are fetched side by side."""

    def read(number: int, item: Input) -> Read:
        return file_item(item, number, options), item.audio or _file_audio(item, options)

    numbers = range(first, first + len(inputs))
    if sum(isinstance(item.location, str) for item in inputs) < 2:
        return list(map(read, numbers, inputs))
    with ThreadPoolExecutor(CONCURRENT_REQUESTS) as pool:
        return list(pool.map(read, numbers, inputs))


def file_item(item: Input, number: int, options: InputOptions) -> Item:
    key = item.key if item.key is not None and (options.own_keys or item.audio) else item.source
    is_local = isinstance(item.location, Path) and not item.audio
    return Item(number, key, item.source, item.path if is_local else None)


def _file_audio(item: Input, options: InputOptions) -> AudioInput | AudioError:
    if item.error:
        return AudioError(item.error)
    if isinstance(item.location, Path):
        path = options.folder / item.location
        return AudioInput(path, name=None if path == item.location else str(item.location))
    if item.size > FETCHED_WHOLE_BYTES:
        return AudioInput(_LargeFile(item.location, item.size))
    try:
        return AudioInput(read_url(item.location), name=item.source)
    except OSError as error:
        return AudioError(message_of(error))


def read_archive(archive: Input, number: int, options: InputOptions) -> Iterator[Read]:
    """Its recordings in order. If the rest cannot be read, the last item is the archive itself, with why."""
    source, count = archive.source, 0
    whole = Item(number, source, source, archive.path if isinstance(archive.location, Path) else None)
    if archive.error:
        yield whole, AudioError(archive.error)
        return
    prefix = "" if options.own_keys and _is_parquet(archive) else f"{source}/"
    keys, names = _Distinct(), _Distinct()
    try:
        for name, data, cause in _members(archive, options):
            name = keys.of(name.removeprefix("./"))
            item = Item(number, prefix + name, source, None, _output_name(name, names))
            count += 1
            label = f"{source}/{name}"
            yield item, AudioError(f"{label}: {cause}") if data is None else AudioInput(data, name=label)
    except UsageError:
        raise
    except Exception as error:  # each format and each decompressor has errors of its own
        cause = _cause(error) + (f"; nothing after its first {count:,} recordings was read" if count else "")
        yield whole, AudioError(f"{source}: {cause}")
    else:
        if not count:
            yield whole, AudioError(f"{source}: holds no audio files")


def keys_are_distinct(inputs: Sequence[Input], options: InputOptions) -> bool:
    """Whether no value of the key column stands in two inputs. It reads that column of every Parquet file."""
    hashes = [np.array([hash(item.source if item.key is None else item.key) for item in inputs], np.int64)]
    for item in inputs if len(inputs) > 1 else ():
        if _is_parquet(item) and options.key_column and not item.error:
            # An unreadable file is reported when its turn comes.
            with suppress(OSError, ValueError), _opened(item, options, whole=False) as file:
                hashes.append(
                    np.unique(np.fromiter(map(hash, parquet_keys(file, options.key_column)), np.int64))
                )
    joined = np.concatenate(hashes)
    if repeats := len(joined) - len(np.unique(joined)):
        _log.warning(f"the values of {options.key_column!r} are not unique, so keys start with their file")
    return not repeats


class _Distinct:
    """Gives `a`, then `a#2` and `a#3` for the same name again."""

    def __init__(self) -> None:
        self._uses = Counter[str]()

    def is_new(self, name: str) -> bool:
        return name not in self._uses

    def of(self, name: str) -> str:
        distinct = name
        while not self.is_new(distinct):
            self._uses[name] += 1
            distinct = f"{name}#{self._uses[name]}"
        self._uses[distinct] = 1
        return distinct


def _output_name(member: str, taken: _Distinct) -> str:
    """A relative path that stays inside its folder, and differs from the others' in more than case."""
    parts = (
        re.sub(r"[\0:]|^[. ]+$", "_", part) for part in re.split(r"[/\\]", member) if part not in ("", ".")
    )
    full = "/".join(parts) or "_"
    short = without_audio_suffix(full)
    name = short if taken.is_new(short.casefold()) else full
    return name + taken.of(name.casefold()).removeprefix(name.casefold())


def _is_parquet(item: Input) -> bool:
    return item.is_archive and file_name(item.location).lower().endswith(".parquet")


def _members(archive: Input, options: InputOptions) -> Iterator[Member]:
    is_tar = file_name(archive.location).lower().endswith(TAR_SUFFIXES)
    with _opened(archive, options, in_order=is_tar, whole=not is_tar) as file:
        if is_tar:
            yield from tar_members(file)
        elif _is_parquet(archive):
            yield from parquet_members(file, options.audio_column, options.key_column)
        else:
            yield from zip_members(file)


def _opened(item: Input, options: InputOptions, *, in_order: bool = False, whole: bool) -> BinaryIO:
    if isinstance(item.location, Path):
        return (options.folder / item.location).open("rb", 1 << 18)
    size = (item.status or UNKNOWN).size
    if (whole and size <= FETCHED_WHOLE_BYTES) or (size < 0 and not in_order):
        return io.BytesIO(read_url(item.location))
    return open_url(item.location, size, in_order=in_order)


def _cause(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    text = " ".join(str(error).split()) or type(error).__name__
    return text if isinstance(error, AudioError) else f"is cut short or damaged ({text})"
