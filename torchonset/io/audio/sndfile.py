"""PCM, FLAC and Ogg Vorbis, through libsndfile, which is faster than FFmpeg on short clips."""

import io
import os
import re
from collections.abc import Iterator
from typing import BinaryIO

import soundfile

from torchonset.errors import AudioError
from torchonset.io.audio.joins import TAGS, read_at, window
from torchonset.io.audio.source import BLOCK_FRAMES, AudioInfo, Frames, Precision, cut_short

# The Ogg files are those whose only track is Vorbis: the second page is not the first of another track.
_FORMATS = re.compile(
    rb"(RIFF|RIFX|RF64)....WAVE|riff|FORM....AIF|\.snd|NIST_1A|fLaC|OggS.{24}\x01vorbis.{23}OggS\0\0", re.S
)
# A WAV whose codec is not PCM, a compressed SPHERE, and a FLAC that was piped and states no length.
_EXCEPT = re.compile(rb"fmt [^\0]\0{3}(?![\1\3\6\7]\0|\xfe\xff)|-shorten|^fLaC.{18}\0{4}", re.S)
# libsndfile reads a cut file without complaint, and only logs the mismatch.
_SIZE_MISMATCH = re.compile(r"^ *(?:data|SSND|Data Size|Riff size|riff) *: (\d+) \(should be (\d+)\)", re.M)
# A writer that cannot seek back, as in a pipe, leaves a size at or just under one of these.
_PLACEHOLDERS = (0x7F00_1000, 2**31, 2**32, 2**63, 2**64)
_SAMPLE_BYTES = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
# Fewer bytes than this after the stated end are no lost sound.
_SCRAP = 4096


def is_for_sndfile(file: BinaryIO) -> bool:
    """Tell from a file's header whether it has one of the formats that libsndfile is to read."""
    head = read_at(file, 0, 2048)
    return bool(_FORMATS.match(head)) and not _EXCEPT.search(head)


def handle_for(file: BinaryIO) -> int | BinaryIO:
    """Give libsndfile a descriptor to own. Through a Python file it is slower, and misses a full disk."""
    # On Windows, descriptors cannot cross from one C runtime to another.
    is_plain = os.name == "posix" and isinstance(getattr(file, "raw", file), io.FileIO)
    return os.dup(file.fileno()) if is_plain else file


class SndfileDecoder:
    """Reads an unbuffered file of `size` bytes."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        file.seek(0)
        try:
            self._sound = sound = soundfile.SoundFile(handle_for(file), "r")
        except soundfile.LibsndfileError as error:
            raise AudioError("not an audio file, or its header is damaged") from error
        for declared, found in (map(int, sizes) for sizes in _SIZE_MISMATCH.findall(sound.extra_info)):
            # Some writers count the header in with the data.
            if declared > found + 128 and not any(0 <= top - declared <= 8192 for top in _PLACEHOLDERS):
                raise AudioError(f"truncated: holds {found} of the {declared} bytes that it declares")
        rate, start = sound.samplerate, file.tell()
        frame_bytes = sound.channels * _SAMPLE_BYTES.get(sound.subtype, 1)
        # The size in front of the samples is no whole number of frames if it has wrapped.
        stated = int.from_bytes(read_at(file, max(0, start - 4), 4), "little")
        stated_end = start + (stated if stated // frame_bytes == sound.frames else sound.frames * frame_bytes)
        is_wav = sound.format in ("WAV", "WAVEX", "RF64")
        if is_wav and (end := _end_of_sound(file, stated_end, size)) > stated_end:
            sound.close()
            samples, order = window(file, start, end), "BIG" if read_at(file, 0, 4) == b"RIFX" else "LITTLE"
            self._sound = soundfile.SoundFile(samples, "r", rate, sound.channels, sound.subtype, order, "RAW")
        elif sound.format in ("AIFF", "AU") and size - stated_end >= 2**32:
            raise AudioError(f"is over 4 GB, which an {sound.format} header cannot state; convert it to RF64")
        file.seek(start)
        self.info = AudioInfo(rate, sound.channels, self._sound.frames / rate, sound.format, sound.subtype)

    def blocks(self, precision: Precision, first: int) -> Iterator[Frames]:
        total, rate = self._sound.frames, self.info.sample_rate
        for start in range(first, total, BLOCK_FRAMES):
            try:
                if start == first > 0:
                    self._seek(first)
                block = self._sound.read(min(BLOCK_FRAMES, total - start), precision, always_2d=True)
            except soundfile.LibsndfileError as error:
                raise AudioError(f"truncated or damaged after {start / rate:.2f} s") from error
            # libsndfile passes over a bad Ogg page, which would make all that follows early.
            if self._sound.format == "OGG" and re.search("hole|Corrupt", self._sound.extra_info):
                raise AudioError(f"damaged: an Ogg page is broken or missing near {start / rate:.2f} s")
            if len(block) < min(BLOCK_FRAMES, total - start):
                raise cut_short((start + len(block)) / rate, total / rate)
            yield block

    def close(self) -> None:
        self._sound.close()

    def _seek(self, frame: int) -> None:
        """Go to a frame. A seek into the last page of an Ogg file is off, so that page is decoded."""
        safe = max(0, self._sound.frames - 2**19) if self._sound.format == "OGG" else frame
        self._sound.read(frame - self._sound.seek(min(frame, safe)), "float32")


def _end_of_sound(file: BinaryIO, stated_end: int, size: int) -> int:
    """Find the byte at which a WAV's samples end.

    The stated size wraps past 4 GB, and a recorder that is cut off leaves zero or an old value. So it holds
    only if what follows is no sound: a chunk, a tag, or space that was set aside and never used.
    """
    for end in reversed(range(stated_end, size + 1, 2**32)):
        # Not every writer pads an odd length, so a zero may or may not come first.
        after = read_at(file, end, 16).removeprefix(b"\0")
        fits = end + int.from_bytes(after[4:8], "little") <= size
        if size - end < _SCRAP or after.startswith(TAGS) or (re.match(rb"[A-Za-z_][\w ]{3}", after) and fits):
            return end
    places = range(size - _SCRAP, stated_end, -max(_SCRAP, (size - stated_end) // 256))
    return size if any(any(read_at(file, place, _SCRAP)) for place in places) else stated_end
