"""Cutting a file that was made by joining several into its parts, each of which is a file of its own.

Given the whole, a decoder would stop after the first part, seek into the wrong one, or keep the padding
that the encoder put between them, which delays each part more than the one before.
"""

import io
import os
import re
from itertools import pairwise
from typing import Any, BinaryIO, cast

from torchonset.errors import AudioError

# The first frame of an MP3, if it holds the counts of the frames and of the bytes in place of sound.
_MP3_HEADER = re.compile(
    rb"\xff[\xe2-\xfb](?:.{11}|.{19}|.{34})(?:Xing|Info)\0\0\0[\3\7\13\17](.{4})(.{4})", re.S
)
_FLAC_HEADER = re.compile(rb"fLaC[\0\x80]\0\0\x22")
_OGG_HEADER = re.compile(rb"OggS\0\x02\0{8}")
TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICSBEGIN")
# The short tag that may end any MP3 has this many bytes.
SHORT_TAG = 128
_SEARCH_BYTES = 1 << 20


class _Window(io.RawIOBase):
    """The file that `window` gives."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self._file, self._start, self._size, self._position = file, start, stop - start, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = max(0, min(len(buffer), self._size - self._position))
        data = read_at(self._file, self._start + self._position, count) if count else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def window(file: BinaryIO, start: int, stop: int) -> BinaryIO:
    """View a stretch of a file's bytes as a file, which keeps its own position."""
    return cast(BinaryIO, _Window(file, start, stop))


def read_at(file: BinaryIO, offset: int, count: int) -> bytes:
    """Read up to `count` bytes from an offset, which moves the file's position."""
    file.seek(offset)
    return file.read(count)


def parts_of(file: BinaryIO, size: int) -> list[tuple[int, int]]:
    """Give the first byte of each part, and the byte after its last. Most files are one part."""
    start = _after_tags(file, 0)
    head, starts = read_at(file, start, 4), []
    if head == b"fLaC":
        starts = [start] if _is_one_flac(file, start, size) else _find(_FLAC_HEADER, file, size)
    elif head == b"OggS":
        # Decoders would take the whole pages of a cut file for all of it.
        tail = max(0, size - 2**17)
        if after_ogg_pages(file, tail + max(0, read_at(file, tail, 2**17).find(b"OggS\0"))) > size:
            raise AudioError("truncated: ends in the middle of an Ogg page")
        # The tracks of a video each have a header page, and these are short and follow one another.
        starts = [at for before, at in pairwise([-999, *_find(_OGG_HEADER, file, size)]) if at > before + 200]
    elif re.match(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]", head):
        return _mp3_parts(file, start, size)
    while head in (b"RIFF", b"FORM"):
        starts.append(start)
        length = int.from_bytes(read_at(file, start + 4, 4), "little" if head == b"RIFF" else "big")
        start = _after_tags(file, start + 8 + length)
        # A long AVI goes on in further RIFF chunks, which are no files of their own.
        head = read_at(file, start, 4) if read_at(file, start + 8, 3) in (b"WAV", b"AIF") else b""
    return list(pairwise([*(starts or [0]), size]))


def _mp3_parts(file: BinaryIO, start: int, size: int) -> list[tuple[int, int]]:
    """Find the parts of an MP3 by their headers. A part that has none stays with the one before it."""
    if mp3_counts(file)[1] >= size - SHORT_TAG:
        return [(0, size)]
    parts = []
    for first, stop in pairwise([0, *(at for at in _find(_MP3_HEADER, file, size) if at > start), size]):
        # With tags behind a part, FFmpeg would take its header for a false one, and keep its padding.
        end = mp3_counts(file, first)[1]
        parts.append((first, end if end and read_at(file, end, 16).startswith(TAGS) else stop))
    return parts


def mp3_counts(file: BinaryIO, start: int = 0) -> tuple[int, int]:
    """Give the frames that the MP3 at `start` declares and the byte at which it says it ends, or zeros."""
    start = _after_tags(file, start)
    header = _MP3_HEADER.match(read_at(file, start, 64))
    return (int.from_bytes(header[1], "big"), start + int.from_bytes(header[2], "big")) if header else (0, 0)


def _after_tags(file: BinaryIO, offset: int) -> int:
    """Pass over ID3 tags, which state their length in four digits of base 128, and over zeros after them."""
    while tag := re.match(rb"ID3...(....)", read_at(file, offset, 10), re.S):
        offset += 10 + sum(digit << 7 * place for place, digit in enumerate(reversed(tag[1])))
        following = read_at(file, offset, 4096)
        offset += len(following) - len(following.lstrip(b"\0"))
    return offset


def after_ogg_pages(file: BinaryIO, at: int, *, headers_only: bool = False) -> int:
    """Give the byte after the Ogg pages that follow one another from `at`, or after those without sound.

    A page begins with 27 bytes (RFC 3533). Eight of them count the samples so far, and the last counts the
    sizes that follow it.
    """
    while (page := read_at(file, at, 282).ljust(282, b"\0")).startswith(b"OggS"):
        if headers_only and int.from_bytes(page[6:14], "little", signed=True) > 0:
            break
        at += 27 + page[26] + sum(page[27 : 27 + page[26]])
    return at


def _find(header: re.Pattern[bytes], file: BinaryIO, size: int) -> list[int]:
    """List the offsets of a header in a whole file, which is read in overlapping chunks."""
    chunks = ((base, read_at(file, base, _SEARCH_BYTES + 64)) for base in range(0, size, _SEARCH_BYTES))
    return sorted({base + found.start() for base, chunk in chunks for found in header.finditer(chunk)})


def _is_one_flac(file: BinaryIO, start: int, size: int) -> bool:
    """Tell from a few places that a long FLAC is one part, so that a stretch of it costs no search of all.

    It is if it ends with the frames that it declares, and their numbers rise on the way. A frame's number
    follows four bytes of header, and is coded as a character is in UTF-8 (RFC 9639).
    """
    info = read_at(file, start + 8, 18)
    frames = int.from_bytes(info[13:], "big") % 2**36 // max(1, int.from_bytes(info[2:4], "big"))
    if size < _SEARCH_BYTES or not 0 < frames < 0x110000:
        return False
    reach = 3 * int.from_bytes(info[7:10], "big")
    *places, tail = (read_at(file, max(0, size * eighth // 8 - reach), reach) for eighth in range(1, 9))
    last = re.search(rb"(\xff\xf8.)." + re.escape(chr(frames - 1).encode(errors="surrogatepass")), tail, re.S)
    found = [re.search(re.escape(last[1]) + b".(.{4})", place, re.S) for place in places] if last else []
    numbers = [each[1] for each in found if each]
    return len(numbers) > 5 and numbers == sorted(set(numbers))
