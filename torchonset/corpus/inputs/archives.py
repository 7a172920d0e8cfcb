"""The recordings in a tar, a zip or a Parquet file, one at a time and in memory.

A bad member comes as an error in its place. What stops the rest from being read is raised.
"""

import bz2
import gzip
import io
import lzma
import re
import stat
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO, NamedTuple

from torchonset.errors import AudioError, import_extra
from torchonset.io.files.paths import has_audio_suffix

MAX_MEMBER_BYTES = 1 << 30

_MAX_HEADER_BYTES = 16 << 20
_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh.1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_KEY_COLUMNS = ("key", "__key__", "id", "path", "file", "file_name", "filename", "name")
_BATCH_BYTES, _BATCH_ROWS = 8 << 20, 64
_LINK = "is a link, and holds no audio of its own"


class Member(NamedTuple):
    """The contents of a recording, or else the cause why it cannot be read."""

    name: str
    data: bytes | None
    cause: str | None = None


def tar_members(file: BinaryIO) -> Iterator[Member]:
    """Reads `file` once, front to back. It may be compressed, and may be several tars joined."""
    start = file.peek(16) if isinstance(file, io.BufferedReader) else b""
    with ExitStack() as stack:
        for magic, decompressor in _DECOMPRESSORS.items():
            if re.match(magic, start):
                # tarfile's own decompression checks no checksum, and stops after the first of joined streams.
                file = stack.enter_context(decompressor(file))
        tar: Any = stack.enter_context(
            tarfile.open(fileobj=file, mode="r|", tarinfo=_Header, ignore_zeros=True)
        )
        while header := tar.next():
            tar.members.clear()  # or it would keep every header
            if header.isdir() or not _is_audio(header.name):
                continue
            if not header.isreg():
                yield Member(header.name, None, _LINK)
            elif header.size > MAX_MEMBER_BYTES:
                yield _too_large(header.name, header.size)
            else:
                yield Member(header.name, tar.extractfile(header).read())


class _Header(tarfile.TarInfo):
    """tarfile takes a missing or damaged header for the end, and would lose the rest in silence."""

    __slots__ = ()

    @classmethod
    def fromtarfile(cls, tar: Any) -> Any:
        try:
            header = super().fromtarfile(tar)
        except tarfile.HeaderError as error:
            kind = type(error).__name__
            if kind == "EOFHeaderError":  # a block of zeros, with which a whole tar ends
                tar.may_end = True
            elif not (
                getattr(tar, "may_end", False) and kind in ("EmptyHeaderError", "TruncatedHeaderError")
            ):
                causes = {"InvalidHeaderError": "a header is damaged" if tar.offset else "not a tar file"}
                raise AudioError(causes.get(kind, "it is cut short")) from error
            raise
        tar.may_end = False
        return header

    def _proc_member(self, tar: Any) -> Any:
        # Long names and extended headers are read whole, whatever size they claim.
        if self.type in b"LKxXg" and self.size > _MAX_HEADER_BYTES:
            raise AudioError("a header is damaged")
        return super()._proc_member(tar)  # type: ignore[misc]


def zip_members(file: BinaryIO) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        for entry in sorted(archive.infolist(), key=lambda entry: entry.header_offset):
            if entry.is_dir() or not _is_audio(entry.filename):
                continue
            if stat.S_ISLNK(entry.external_attr >> 16):
                yield Member(entry.filename, None, _LINK)
            elif entry.flag_bits & 1:
                yield Member(entry.filename, None, "is encrypted")
            elif entry.file_size > MAX_MEMBER_BYTES:
                yield _too_large(entry.filename, entry.file_size)
            else:
                yield _unzipped(archive, entry)


def _unzipped(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Member:
    try:
        with archive.open(entry) as member:
            # With no size, `read` would unpack all that there is, whatever the header says.
            return Member(entry.filename, member.read(entry.file_size + 1))
    except Exception as error:  # each decompressor has errors of its own
        if isinstance(error, OSError) and error.errno:
            raise
        return Member(entry.filename, None, f"cannot be unpacked ({error})")


def parquet_members(file: BinaryIO, audio_column: str | None, key_column: str | None) -> Iterator[Member]:
    """Named by `key_column`; or else by the audio's own path, a column such as `id`, or the row's number."""
    table = _open_parquet(file)
    audio = _audio_column(table.schema_arrow, audio_column)
    keys = [_checked(table.schema_arrow, key_column)] if key_column else []
    keys = keys or [name for name in _KEY_COLUMNS if name in table.schema_arrow.names and name != audio][:1]
    number = 0
    for index in range(table.num_row_groups):
        group = table.metadata.row_group(index)
        row_bytes = group.total_byte_size // max(group.num_rows, 1) + 1
        if row_bytes > MAX_MEMBER_BYTES:  # not even read, as a page is unpacked whole
            yield from (_too_large(str(number + row), row_bytes) for row in range(group.num_rows))
            number += group.num_rows
            continue
        size = min(max(_BATCH_BYTES // row_bytes, 1), _BATCH_ROWS)
        for batch in table.iter_batches(size, [index], [audio, *keys], use_threads=False):
            for row in batch.to_pylist():
                cell = row[audio] if isinstance(row[audio], dict) else {"bytes": row[audio]}
                names = None if key_column else cell.get("path"), *map(row.get, keys), number
                yield _cell_member(str(next(name for name in names if name not in (None, ""))), cell["bytes"])
                number += 1


def parquet_keys(file: BinaryIO, key_column: str) -> Iterator[str]:
    table = _open_parquet(file)
    for batch in table.iter_batches(columns=[_checked(table.schema_arrow, key_column)], use_threads=False):
        yield from map(str, batch.column(0).to_pylist())


def _open_parquet(file: BinaryIO) -> Any:
    return import_extra("pyarrow.parquet", "parquet").ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)


def _cell_member(name: str, data: bytes | None) -> Member:
    if data is None:
        return Member(name, None, "holds no audio bytes; a path in their place is not followed")
    return _too_large(name, len(data)) if len(data) > MAX_MEMBER_BYTES else Member(name, data)


def _audio_column(schema: Any, chosen: str | None) -> str:
    def holds_bytes(kind: Any) -> bool:
        if str(kind).startswith("struct"):
            return any(field.name == "bytes" and holds_bytes(field.type) for field in kind)
        return str(kind) in ("binary", "large_binary", "binary_view")

    fitting = [field.name for field in schema if holds_bytes(field.type)]
    if chosen and _checked(schema, chosen) not in fitting:
        raise AudioError(
            f"the column {chosen!r} holds {schema.field(chosen).type}, not the bytes of audio files"
        )
    if not fitting:
        raise AudioError(f"no column holds the bytes of audio files; it has {', '.join(schema.names)}")
    if not chosen and len(fitting) > 1:
        raise AudioError(f"the audio could be in any of {', '.join(fitting)}; choose with --audio-column")
    return chosen or fitting[0]


def _checked(schema: Any, column: str) -> str:
    if column not in schema.names:
        raise AudioError(f"has no column {column!r}, but {', '.join(schema.names)}")
    return column


def _is_audio(name: str) -> bool:
    """As in a folder, hidden files are passed over, such as the `._take.wav` that macOS adds."""
    parts = name.replace("\\", "/").split("/")
    return has_audio_suffix(name) and not any(part[:1] == "." and part.strip(".") for part in parts)


def _too_large(name: str, size: int) -> Member:
    return Member(
        name, None, f"unpacks to {size >> 20:,} MiB, over the limit of {MAX_MEMBER_BYTES >> 20:,} MiB"
    )
