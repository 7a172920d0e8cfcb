"""A stretch of a file's bytes, as a file of its own."""

import io
import os
from collections.abc import Iterator
from typing import Any, BinaryIO, cast


class _Window(io.RawIOBase):
    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self._file, self._start, self._size = file, start, stop - start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        base = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        self._position = max(0, base + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted, data = min(len(buffer), self._size - self._position), b""
        if wanted > 0:
            self._file.seek(self._start + self._position)
        while len(data) < wanted and (more := self._file.read(wanted - len(data))):
            data += more
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def window(file: BinaryIO, start: int, stop: int) -> BinaryIO:
    """It keeps its own position, and closing it leaves `file` open."""
    return cast(BinaryIO, _Window(file, start, stop))


def read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def find_all(file: BinaryIO, marker: bytes, start: int, stop: int) -> Iterator[int]:
    """The offsets of `marker` in a stretch of a file, which is read a megabyte at a time."""
    for base in range(start, stop, 1 << 20):
        chunk, at = read_at(file, base, min((1 << 20) + len(marker) - 1, stop - base)), -1
        while (at := chunk.find(marker, at + 1)) >= 0:
            yield base + at
