"""Where the recordings lie in a file that has tags in front, or that was made by joining several."""

import re
from itertools import pairwise
from typing import BinaryIO

from torchonset.io.audio import ogg
from torchonset.io.files.window import find_all, read_at

ID3_HEADER = re.compile(rb"ID3[\2-\4]\0(.)([\0-\x7f]{4})", re.S)

# The start and the type of a file of chunks -> the byte order of its size.
_CHUNKED = {b"RIFFWAVE": "<", b"RIFXWAVE": ">", b"FORMAIFF": ">", b"FORMAIFC": ">"}
# The marker, and the header of a STREAMINFO block that may or may not be the last.
_FLAC_STARTS = (b"fLaC\0\0\0\x22", b"fLaC\x80\0\0\x22")
# A longer FLAC file is searched only if the numbers of its frames, in a few places, are out of order.
_LONGEST_ALWAYS_SEARCHED = 1 << 20
_FLAC_PROBES = 8


def recording_spans(file: BinaryIO, size: int) -> list[tuple[int, int]]:
    """The first byte of each recording, and the byte after its last. FFmpeg's formats count as one."""
    start = after_tags(file, 0)
    head = read_at(file, start, 12)
    if head.startswith(b"OggS"):
        starts = ogg.link_starts(file, start, size)
    elif head.startswith(b"fLaC"):
        starts = _flac_starts(file, start, size)
    else:
        starts = _chunked_starts(file, start, size) or [start if head.startswith((b"RF64", b"riff")) else 0]
    return list(pairwise([*starts, size]))


def id3_length(header: re.Match[bytes]) -> int:
    """The bytes in an ID3v2 tag, with its header and any footer."""
    stated = sum(byte << 7 * place for place, byte in enumerate(reversed(header[2])))
    return stated + (20 if header[1][0] & 0x10 else 10)


def after_tags(file: BinaryIO, offset: int) -> int:
    """The first byte from `offset` on that belongs to no ID3 tag, nor to the zeros that may follow one."""
    for _ in range(16):
        head = read_at(file, offset, 10)
        if header := ID3_HEADER.match(head):
            offset += id3_length(header)
            following = read_at(file, offset, 4096)
            offset += len(following) - len(following.lstrip(b"\0"))
        elif head.startswith(b"TAG"):
            offset += 128
        else:
            break
    return offset


def _chunked_starts(file: BinaryIO, offset: int, size: int) -> list[int]:
    starts = []
    while offset + 12 <= size:
        head = read_at(file, offset, 12)
        if not (order := _CHUNKED.get(head[:4] + head[8:])):
            break
        starts.append(offset)
        offset = after_tags(file, offset + 8 + int.from_bytes(head[4:8], "little" if order == "<" else "big"))
    return starts


def _flac_starts(file: BinaryIO, start: int, size: int) -> list[int]:
    frames = start + 4
    while len(block := read_at(file, frames, 4)) == 4:
        frames += 4 + int.from_bytes(block[1:], "big")
        if block[0] & 0x80 or (block[0] == 0 and not any(block)):
            break
    if size - frames > _LONGEST_ALWAYS_SEARCHED and _is_one_flac(file, start, frames, size):
        return [start]
    return [
        start,
        *(at for at in find_all(file, b"fLaC", frames, size) if read_at(file, at, 8) in _FLAC_STARTS),
    ]


def _is_one_flac(file: BinaryIO, start: int, frames: int, size: int) -> bool:
    """Whether the frames' numbers rise through the file, up to the length that it states (RFC 9639)."""
    info, first = read_at(file, start + 8, 18), read_at(file, frames, 4)
    block, samples = int.from_bytes(info[2:4], "big"), int.from_bytes(info[13:], "big") % 2**36
    reach = 2 * (int.from_bytes(info[7:10], "big") or 1 << 16) + 256
    # With blocks of one size, all frames but the last begin alike, except for their stereo coding.
    if not first.startswith(b"\xff\xf8") or not block:
        return False
    header = re.compile(re.escape(first[:3]) + rb"(.)([\0-\x7f]|[\xc0-\xfd][\x80-\xbf]+)", re.S)
    numbers = []
    for probe in range(1, _FLAC_PROBES + 1):
        end = frames + (size - frames) * probe // _FLAC_PROBES
        matches = header.findall(read_at(file, max(frames, end - reach), reach))
        found = [coded for kind, coded in matches if kind[0] & 15 == first[3] & 15]
        if not found:
            return False
        numbers.append(_frame_number(found[-1]))
    return numbers == sorted(numbers) and 0 < -(-samples // block) - numbers[-1] <= 2


def _frame_number(coded: bytes) -> int:
    """Coded as a character is in UTF-8. Bytes may follow it."""
    length = 8 - (coded[0] ^ 0xFF).bit_length()
    number = coded[0] & 0x7F >> length
    for byte in coded[1:length]:
        number = number << 6 | byte & 0x3F
    return number
