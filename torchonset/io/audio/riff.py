"""The chunks of WAV and AVI files, whose sizes decoders believe even when they are wrong."""

import re
import struct
from typing import BinaryIO, NamedTuple

from torchonset.errors import AudioError
from torchonset.io.files.window import read_at

# A writer that cannot seek back (a pipe) leaves a size at or just under one of these.
_PLACEHOLDER_SIZES = (0x7F00_1000, 2**31, 2**32, 2**63, 2**64)
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_AVI_CHUNK_NAME = re.compile(rb"[A-Za-z0-9_ ]{4}")
_TAGS = (b"ID3", b"TAG", b"APETAGEX")
# Fewer bytes than this after the stated end are no lost sound.
_SCRAP = 4096
_MOST_CHUNKS = 1000
_EXTENSIBLE = 0xFFFE
# Format tag and bytes in a sample -> libsndfile's name.
_ENCODINGS = {
    **{(1, 1): "PCM_U8", (1, 2): "PCM_16", (1, 3): "PCM_24", (1, 4): "PCM_32"},
    **{(3, 4): "FLOAT", (3, 8): "DOUBLE", (6, 1): "ALAW", (7, 1): "ULAW"},
}


class RawSound(NamedTuple):
    """Where the samples really lie in a file, and what they are."""

    start: int
    stop: int
    sample_rate: int
    channels: int
    encoding: str
    endian: str


def is_placeholder(size: int) -> bool:
    return any(0 <= top - size <= 8192 for top in _PLACEHOLDER_SIZES)


def misstated_sound(file: BinaryIO, size: int) -> RawSound | None:
    """The samples of a WAV or RF64 file that holds more than its header says; None for any other file.

    The size wraps past 4 GB, and a recorder that is cut off leaves zero, a placeholder or an old value.
    """
    head = read_at(file, 0, 12)
    if head[:4] not in (b"RIFF", b"RIFX", b"RF64", b"BW64") or head[8:] != b"WAVE":
        return None
    order = ">" if head[:4] == b"RIFX" else "<"
    bodies: dict[bytes, bytes] = {}
    offset = 12
    for _ in range(_MOST_CHUNKS):
        chunk = read_at(file, offset, 48)
        if len(chunk) < 8:
            return None
        name, stated = struct.unpack_from(f"{order}4sI", chunk)
        offset += 8
        if name == b"data":
            break
        bodies[name] = chunk[8:].ljust(40, b"\0")
        offset += stated + stated % 2
    if name != b"data" or b"fmt " not in bodies:
        return None
    if b"ds64" in bodies and stated == 0xFFFF_FFFF:
        stated = struct.unpack_from("<Q", bodies[b"ds64"], 8)[0]
    length = _true_length(file, offset, stated, size, order)
    if length == stated:
        return None
    tag, channels, rate, _, frame_bytes = struct.unpack_from(f"{order}HHIIH", bodies[b"fmt "])
    if tag == _EXTENSIBLE:
        tag = struct.unpack_from(f"{order}H", bodies[b"fmt "], 24)[0]
    encoding = _ENCODINGS.get((tag, frame_bytes // max(1, channels)))
    if encoding and channels and 0 < rate < 2**31:
        return RawSound(
            offset, offset + length, rate, channels, encoding, "BIG" if order == ">" else "LITTLE"
        )
    if length > stated > 0:
        raise AudioError(
            f"holds {length} bytes of compressed sound, but declares {stated}; repair its header"
        )
    return None


def _true_length(file: BinaryIO, start: int, stated: int, size: int, order: str) -> int:
    room = size - start
    for length in range(stated, room + 1, 2**32)[::-1]:
        if _only_chunks_follow(file, start + length, size, order, stated):
            return length
    return room if stated < room or is_placeholder(stated) else stated


def _only_chunks_follow(file: BinaryIO, end: int, size: int, order: str, stated: int) -> bool:
    if size - end < (_SCRAP if stated else 8):
        return True
    # Not every writer pads an odd length.
    for offset in {end, end + end % 2}:
        chunk = read_at(file, offset, 8).ljust(8, b"\0")
        fits = offset + 8 + struct.unpack_from(f"{order}I", chunk, 4)[0] <= size + _SCRAP
        if (_CHUNK_NAME.fullmatch(chunk[:4]) and fits) or (stated and chunk.startswith(_TAGS)):
            return True
    if not stated or is_placeholder(stated) or size - end >= 2**31:
        return False
    # Space that a recorder set aside and never used.
    places = range(end, size, max(_SCRAP, (size - end) // 256))
    return not any(any(read_at(file, place, min(_SCRAP, size - place))) for place in places)


def avi_damage(file: BinaryIO, size: int) -> str | None:
    """What is wrong with an AVI file's chain of chunks, if anything. Sound that is lost leaves no gap."""
    stated = int.from_bytes(read_at(file, 4, 4), "little")
    finished = stated > 4 and not is_placeholder(stated)
    offset = end = 0
    while offset + 8 <= size:
        name, length = struct.unpack("<4sI", read_at(file, offset, 8))
        if finished and offset >= end and name != b"RIFF":
            return None
        if name in (b"RIFF", b"LIST"):
            end = offset + 8 + length if name == b"RIFF" else end
            offset += 12
        elif _AVI_CHUNK_NAME.fullmatch(name) and not (finished and offset + 8 + length > end):
            offset += 8 + length + length % 2
        else:
            return f"damaged: the AVI chunk at byte {offset} is broken"
    return (
        f"truncated: holds {size} of the {end} bytes that it declares"
        if finished and end > size + 1
        else None
    )
