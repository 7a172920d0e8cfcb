"""The recordings in a tar or a zip file, one at a time and in memory.

A bad member comes with its cause in the place of its contents. What stops the rest from being read is raised.
"""

import bz2
import gzip
import json
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO, NamedTuple

from torchonset.corpus.settings import Settings
from torchonset.errors import AudioError, first_sentence

MAX_MEMBER_BYTES = 1 << 30

_MAX_HEADER_BYTES = 16 << 20
_MOST_RECORDINGS_IN_A_SAMPLE = 16
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh.1AY&SY": bz2.open, b"\xfd7zXZ": lzma.open}
_LINK = "is a link, and holds no audio of its own"

Opener = Callable[[], BinaryIO]


class Member(NamedTuple):
    """A file or a row in an archive.

    Attributes:
        contents: The bytes of a file, an array of samples at `rate`, or the cause why it cannot be read.
        key: Its value in the key column.
        kept: Its values in the columns that are carried over.
    """

    name: str
    contents: Any
    rate: int | None = None
    key: Any = None
    kept: dict[str, Any] | None = None


def size_fault(size: int) -> str | None:
    """Give the cause why a member of so many bytes is not read, if there is one."""
    fault = f"unpacks to {-(-size >> 20):,} MiB, over the limit of {MAX_MEMBER_BYTES >> 20:,} MiB"
    return fault if size > MAX_MEMBER_BYTES else None


def tar_members(opener: Opener, is_wanted: Callable[[str], bool]) -> Iterator[Member]:
    """Read a tar once, front to back. It may be compressed, and may be several tars joined."""
    places: dict[str, tuple[int, int]] = {}
    with _unpacked(opener) as file:
        tar = tarfile.open(fileobj=file, mode="r|", tarinfo=_Header, ignore_zeros=True)  # noqa: SIM115
        while header := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]
            if header.isreg():
                places[header.name] = header.offset_data, header.size
            if header.isdir() or not is_wanted(header.name):
                continue
            start, size = places.get(header.linkname if header.islnk() else header.name, (-1, 0))
            if fault := _LINK if start < 0 or header.issym() else size_fault(size):
                yield Member(header.name, fault)
            elif header.islnk():
                # The contents of a hard link have gone by already.
                with _unpacked(opener) as again:
                    again.seek(start)
                    yield Member(header.name, again.read(size))
            else:
                yield Member(header.name, tar.extractfile(header).read())  # type: ignore[union-attr]


@contextmanager
def _unpacked(opener: Opener) -> Iterator[BinaryIO]:
    """Open a tar, unpacked. tarfile itself checks no checksum, and reads only one of joined streams."""
    with opener() as file:
        start = file.peek(16)  # type: ignore[attr-defined]
        yield next((unpack(file) for magic, unpack in _UNPACKERS.items() if re.match(magic, start)), file)


class _Header(tarfile.TarInfo):
    """A header that raises if it is missing or damaged. tarfile would take that for the end, in silence."""

    __slots__ = ()

    @classmethod
    def fromtarfile(cls, tar: Any) -> Any:
        try:
            header = super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            kind, may_end = type(error).__name__, getattr(tar, "may_end", False)
            if kind == "EOFHeaderError":  # This is a block of zeros, with which a whole tar ends.
                tar.may_end = True
            elif kind == "InvalidHeaderError":
                raise AudioError("a header is damaged" if tar.offset else "not a tar file") from error
            elif not (may_end and kind in ("EmptyHeaderError", "TruncatedHeaderError")):
                raise AudioError("it is cut short") from error
            raise
        tar.may_end = False
        return header

    def _proc_member(self, tar: Any) -> Any:
        # Long names and extended headers are read whole, whatever size they claim.
        if self.type in b"LKxXg" and self.size > _MAX_HEADER_BYTES:
            raise AudioError("a header is damaged")
        return super()._proc_member(tar)  # type: ignore[misc]


def zip_members(file: BinaryIO, is_wanted: Callable[[str], bool]) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        for entry in sorted(archive.infolist(), key=lambda entry: entry.header_offset):
            if not entry.is_dir() and is_wanted(entry.filename):
                yield Member(entry.filename, size_fault(entry.file_size) or _unzipped(archive, entry))


def _unzipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes | str:
    if entry.flag_bits & 1:
        return "is encrypted"
    try:
        with archive.open(entry) as member:
            # With no size, `read` would unpack all that there is, whatever the header says.
            return member.read(entry.file_size + 1)
    except Exception as error:  # Each decompressor has errors of its own.
        if isinstance(error, OSError) and error.errno:
            raise
        return f"cannot be unpacked ({first_sentence(error)})"


def with_json_fields(members: Iterable[Member], settings: Settings) -> Iterator[Member]:
    """Give each recording the fields of its WebDataset sample: `17.json` is for `17.flac` and `17.a.flac`.

    The JSON file may come before or after the recordings of its sample, so they wait for the next one.
    """
    waiting: list[Member] = []
    stem, key, kept = "\0", None, {}
    for member in members:
        if member.name.lower().endswith(".json"):
            stem, fields = member.name[: -len("json")], {}
            with suppress(ValueError, TypeError, RecursionError):
                fields = {**json.loads(member.contents)}
            key = fields.get(settings.key_column)
            kept = {name: fields[name] for name in settings.kept(list(fields)) if name in fields}
        else:
            waiting.append(member)
        while len(waiting) > (0 if member.name.startswith(stem) else _MOST_RECORDINGS_IN_A_SAMPLE):
            first = waiting.pop(0)
            yield first._replace(key=key, kept=kept) if first.name.startswith(stem) else first
    yield from waiting
