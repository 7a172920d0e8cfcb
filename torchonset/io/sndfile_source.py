"""WAV, FLAC, AIFF, Ogg and their relatives, through libsndfile."""

import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from torchonset.errors import AudioError
from torchonset.io.source import BLOCK_FRAMES, AudioInfo, Frames, Precision, cut_short

_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b".snd", b"NIST")
_UNKNOWN_LENGTH = 2**63 - 1
_LONGEST_OGG_PAGE = 65_307
_OGG_HEADER = 27
# libsndfile reads a cut file without complaint, and only logs the mismatch.
_SIZE_MISMATCH = re.compile(r"^ *(?:data|SSND|Data Size|Riff size|riff) *: (\d+) \(should be (\d+)\)", re.M)
# A writer that cannot seek back (a pipe) leaves a size at or just under one of these.
_PLACEHOLDER_SIZES = (0x7F00_1000, 2**31, 2**32, 2**63, 2**64)


class SndfileSource:
    def __init__(self, sound: soundfile.SoundFile) -> None:
        self._sound = sound
        rate = sound.samplerate
        self.info = AudioInfo(rate, sound.channels, sound.frames / rate, sound.format, sound.subtype)

    def blocks(self, precision: Precision) -> Iterator[Frames]:
        total, rate = self._sound.frames, self.info.sample_rate
        for start in range(0, total, BLOCK_FRAMES):
            wanted = min(BLOCK_FRAMES, total - start)
            try:
                block = self._sound.read(wanted, dtype=precision, always_2d=True)
            except soundfile.LibsndfileError as error:
                cause = error.error_string.removeprefix("Error : ").rstrip(".")
                raise AudioError(f"truncated or damaged after {start / rate:.2f} s ({cause})") from error
            if len(block) < wanted:
                raise cut_short((start + len(block)) / rate, total / rate)
            yield block

    def close(self) -> None:
        self._sound.close()


def handle_for(file: BinaryIO) -> int | BinaryIO:
    """A descriptor for libsndfile to own. Through a Python file it is slower, and misses a full disk."""
    # On Windows, descriptors cannot cross from one C runtime to another.
    return os.dup(file.fileno()) if os.name == "posix" else file


def open_sndfile(file: BinaryIO, size: int) -> SndfileSource | None:
    """Open an unbuffered file, or return None where FFmpeg would read it better."""
    head = file.read(_OGG_HEADER)
    if not head.startswith(_SIGNATURES) or (
        head.startswith(b"OggS") and not _is_one_stream(file, head, size)
    ):
        return None
    file.seek(0)
    try:
        sound = soundfile.SoundFile(handle_for(file))
    except soundfile.LibsndfileError:
        return None
    # A length of zero is also what a recorder leaves when it never finishes the header.
    unfinished = sound.frames == 0 and sound.format in ("WAV", "WAVEX") and size > 4096
    if unfinished or sound.frames == _UNKNOWN_LENGTH or sound.subtype.startswith("MPEG"):
        sound.close()
        return None
    for declared, found in (map(int, sizes) for sizes in _SIZE_MISMATCH.findall(sound.extra_info)):
        # Some writers count the header in with the data.
        if declared > found + 128 and not any(0 <= top - declared <= 8192 for top in _PLACEHOLDER_SIZES):
            sound.close()
            raise AudioError(f"truncated: holds {found} of the {declared} bytes that it declares")
    return SndfileSource(sound)


def _is_one_stream(file: BinaryIO, head: bytes, size: int) -> bool:
    """Whether an Ogg file ends in the stream that it began with: libsndfile stops after the first."""
    file.seek(max(0, size - 2 * _LONGEST_OGG_PAGE))
    tail = file.read()
    page = tail[max(0, tail.rfind(b"OggS\0")) :]
    body = _OGG_HEADER + page[_OGG_HEADER - 1] if len(page) >= _OGG_HEADER else _OGG_HEADER
    if len(page) < body + sum(page[_OGG_HEADER:body]):
        raise AudioError("truncated: ends in the middle of an Ogg page")
    serial_number = slice(14, 18)
    return page[serial_number] == head[serial_number]
