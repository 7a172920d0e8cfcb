"""The pages of an Ogg file. Decoders stop after the first of several streams, and pass over lost pages."""

import struct
import zlib
from typing import BinaryIO

from torchonset.errors import AudioError
from torchonset.io.files.window import find_all, read_at

_CAPTURE = b"OggS\0"
# Flags, granule position, serial number, page number, checksum and number of segments (RFC 3533).
_HEADER = struct.Struct("<5xBqIIIB")
_FIRST_PAGE = 2
_LONGEST_PAGE = 65_307
_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def link_starts(file: BinaryIO, start: int, size: int) -> list[int]:
    """Where each link of a chain begins. The first pages of a video's streams follow one another."""
    starts, previous_end = [start], start
    for offset in find_all(file, _CAPTURE + bytes([_FIRST_PAGE]), start, size):
        if (page := _page_at(file, offset)) and _is_intact(page):
            if offset != previous_end:
                starts.append(offset)
            previous_end = offset + len(page)
    return starts


def frames_in_last_page(file: BinaryIO, size: int) -> int | None:
    """By how much the last page advances the granule position, if that can be told."""
    offsets = list(find_all(file, _CAPTURE, max(0, size - 3 * _LONGEST_PAGE), size))
    pages = filter(None, (_page_at(file, offset) for offset in reversed(offsets)))
    granules = (_HEADER.unpack_from(page)[1] for page in pages if _is_intact(page))
    last = next(granules, 0)
    return next((last - granule for granule in granules if 0 <= granule < last), None)


def ends_in_its_first_stream(file: BinaryIO, size: int) -> bool:
    """False for a video, as a rule. A file that ends within a page is refused."""
    start = max(0, size - 2 * _LONGEST_PAGE)
    last = _page_at(file, start + max(0, read_at(file, start, size - start).rfind(_CAPTURE)))
    if last is None:
        raise AudioError("truncated: ends in the middle of an Ogg page")
    first = _page_at(file, 0) or last
    second = _page_at(file, len(first))
    multiplexed = second is not None and second[5] & _FIRST_PAGE
    return not multiplexed and _HEADER.unpack_from(first)[2] == _HEADER.unpack_from(last)[2]


def check_pages(file: BinaryIO, size: int, stop: int | None = None) -> None:
    """Refuse a damaged or missing page before byte `stop`. What follows the last page may be a tag."""
    numbers: dict[int, int] = {}
    granules: dict[int, int] = {}
    offset = 0
    while offset < min(size, stop or size):
        page = _page_at(file, offset)
        rest = b"" if page else read_at(file, offset, min(size - offset, 1 << 24))
        if rest and _CAPTURE not in rest and (len(rest) <= 4096 or rest.startswith((b"ID3", b"APE"))):
            return
        if page is None or not _is_intact(page):
            raise AudioError(f"damaged: the Ogg page at byte {offset} is broken")
        _, granule, serial, number, _, _ = _HEADER.unpack_from(page)
        # A capture of a live stream jumps from its headers to where the listener joined.
        if granules.get(serial, 0) > 0 and number > numbers[serial] + 1:
            raise AudioError(f"damaged: an Ogg page is missing before byte {offset}")
        numbers[serial], granules[serial] = number, max(granule, granules.get(serial, 0))
        offset += len(page)


def _page_at(file: BinaryIO, offset: int) -> bytes | None:
    head = read_at(file, offset, _HEADER.size + 255)
    if len(head) < _HEADER.size or not head.startswith(_CAPTURE):
        return None
    body = _HEADER.size + head[_HEADER.size - 1]
    length = body + sum(head[_HEADER.size : body])
    page = read_at(file, offset, length)
    return page if len(page) == length else None


def _is_intact(page: bytes) -> bool:
    """Ogg's checksum is zlib's with every bit mirrored, and with no inversion before or after."""
    blank = (page[:22] + bytes(4) + page[26:]).translate(_MIRRORED)
    checksum = zlib.crc32(blank, 0xFFFF_FFFF) ^ 0xFFFF_FFFF
    return checksum.to_bytes(4, "big").translate(_MIRRORED) == page[22:26]
