"""WAV, FLAC, AIFF, Ogg and their relatives, through libsndfile."""

import io
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from torchonset.errors import AudioError
from torchonset.io.audio import ogg, riff
from torchonset.io.audio.source import (
    BLOCK_FRAMES,
    MIN_SAMPLE_RATE,
    AudioInfo,
    Frames,
    Precision,
    check_limits,
    cut_short,
)
from torchonset.io.files.window import read_at, window

_SIGNATURES = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b".snd", b"NIST")
_UNKNOWN_LENGTH = 2**63 - 1
# libsndfile reads a cut file without complaint, and only logs the mismatch.
_SIZE_MISMATCH = re.compile(r"^ *(?:data|SSND|Data Size|Riff size|riff) *: (\d+) \(should be (\d+)\)", re.M)
_SAMPLE_BYTES = {"PCM_S8": 1, "PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4}
# Opus needs this many frames after a seek to give what it gives without one.
_OPUS_RUN_UP = 24_000
_LONGEST_VORBIS_BLOCK = 8192


class SndfileDecoder:
    def __init__(self, sound: soundfile.SoundFile, container: str | None = None) -> None:
        self._sound = sound
        rate = sound.samplerate
        self.info = AudioInfo(
            rate, sound.channels, sound.frames / rate, container or sound.format, sound.subtype
        )

    def blocks(self, precision: Precision, first: int = 0, last: int | None = None) -> Iterator[Frames]:
        total, rate = self._sound.frames, self.info.sample_rate
        stop = total if last is None else min(total, last)
        for start in range(first, stop, BLOCK_FRAMES):
            wanted = min(BLOCK_FRAMES, stop - start)
            try:
                if start == first > 0:
                    self._go_to(first)
                block = self._sound.read(wanted, dtype=precision, always_2d=True)
            except soundfile.LibsndfileError as error:
                cause = error.error_string.removeprefix("Error : ").rstrip(".")
                raise AudioError(f"truncated or damaged after {start / rate:.2f} s ({cause})") from error
            if len(block) < wanted:
                raise cut_short((start + len(block)) / rate, total / rate)
            yield block

    def close(self) -> None:
        self._sound.close()

    def _go_to(self, frame: int) -> None:
        reached = self._sound.seek(max(0, self._seek_point(frame))) if self._sound.seekable() else 0
        for start in range(reached, frame, BLOCK_FRAMES):
            self._sound.read(min(BLOCK_FRAMES, frame - start), dtype="float32")

    def _seek_point(self, frame: int) -> int:
        """Where to start decoding, in order to get the right samples from `frame` on."""
        return frame


class _OggDecoder(SndfileDecoder):
    """libsndfile passes over a damaged page, so the pages are checked first."""

    def __init__(self, sound: soundfile.SoundFile, file: BinaryIO, size: int) -> None:
        super().__init__(sound)
        self._file, self._size = file, size

    def blocks(self, precision: Precision, first: int = 0, last: int | None = None) -> Iterator[Frames]:
        place = self._file.tell()
        # A stretch of a long file should not cost a pass over all of it.
        ogg.check_pages(self._file, self._size, stop=1 << 21 if first or last else None)
        self._file.seek(place)
        return super().blocks(precision, first, last)

    def _seek_point(self, frame: int) -> int:
        if self._sound.subtype == "OPUS":
            return frame - _OPUS_RUN_UP
        # In the last page, libsndfile counts back from the end, and forgets the padding that is cut there.
        place = self._file.tell()
        last_page = ogg.frames_in_last_page(self._file, self._size) or self._sound.frames
        self._file.seek(place)
        return min(frame, self._sound.frames - last_page - _LONGEST_VORBIS_BLOCK)


def handle_for(file: BinaryIO) -> int | BinaryIO:
    """A descriptor for libsndfile to own. Through a Python file it is slower, and misses a full disk."""
    # On Windows, descriptors cannot cross from one C runtime to another.
    return (
        os.dup(file.fileno())
        if os.name == "posix" and isinstance(getattr(file, "raw", file), io.FileIO)
        else file
    )


def open_sndfile(file: BinaryIO, size: int) -> SndfileDecoder | None:
    """Open an unbuffered file, or return None where FFmpeg would read it better."""
    if raw := riff.misstated_sound(file, size):
        return _open_raw(file, raw)
    head = read_at(file, 0, 4)
    if head not in _SIGNATURES or (head == b"OggS" and not ogg.ends_in_its_first_stream(file, size)):
        return None
    file.seek(0)
    try:
        sound = soundfile.SoundFile(handle_for(file), "r")
    except soundfile.LibsndfileError:
        return None
    # A length of zero is also what a recorder leaves when it never finishes the header.
    judged = sound.format == "OGG" or (head in (b"RIFF", b"RF64") and sound.subtype in _SAMPLE_BYTES)
    unfinished = sound.frames == 0 and size > 4096 and not judged
    if unfinished or sound.frames == _UNKNOWN_LENGTH or sound.subtype.startswith("MPEG"):
        sound.close()
        return None
    if cause := _size_fault(sound, size):
        sound.close()
        raise AudioError(cause)
    return _OggDecoder(sound, file, size) if head == b"OggS" else SndfileDecoder(sound)


def _open_raw(file: BinaryIO, raw: riff.RawSound) -> SndfileDecoder:
    check_limits(AudioInfo(MIN_SAMPLE_RATE, raw.channels))
    samples = window(file, raw.start, raw.stop)
    sound = soundfile.SoundFile(samples, "r", raw.sample_rate, raw.channels, raw.encoding, raw.endian, "RAW")
    return SndfileDecoder(sound, "WAV")


def _size_fault(sound: soundfile.SoundFile, size: int) -> str | None:
    for declared, found in (map(int, sizes) for sizes in _SIZE_MISMATCH.findall(sound.extra_info)):
        # Some writers count the header in with the data.
        if declared > found + 128 and not riff.is_placeholder(declared):
            return f"truncated: holds {found} of the {declared} bytes that it declares"
    stated = sound.frames * sound.channels * _SAMPLE_BYTES.get(sound.subtype, 8)
    if sound.format in ("AIFF", "AU") and size - stated >= 2**32:
        return f"is over 4 GB, which an {sound.format} header cannot state; convert it to RF64 or W64"
    return None
