"""The formats that libsndfile reads faster than FFmpeg does, as benchmarks/decoders.py shows."""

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
    rb"(RIFF|RIFX|RF64)....WAVE|riff|FORM....AIF|\.snd|NIST_1A|OggS.{24}\x01vorbis.{23}OggS\0\0", re.S
)
# A WAV that wraps a codec such as MP3, and a compressed SPHERE. The numbers are those of PCM, ADPCM and GSM.
_WRAPPED_CODEC = re.compile(
    rb"(RIFF|RF64).*fmt [^\0]\0{3}(?![\1\2\3\6\7\x11\x31\x38\x40]\0|\xfe\xff)|NIST.*-shorten", re.S
)
# libsndfile reads a cut file without complaint, and only logs the mismatch.
_SIZE_MISMATCH = re.compile(r"^ *(?:data|SSND|Data Size|Riff size|riff) *: (\d+) \(should be (\d+)\)", re.M)
# A writer that cannot seek back, as in a pipe, leaves a size at or just under one of these.
_PLACEHOLDERS = (0x7F00_1000, 2**31, 2**32, 2**63, 2**64)
_SAMPLE_BYTES = {
    "PCM_U8": 1,
    "ULAW": 1,
    "ALAW": 1,
    "PCM_16": 2,
    "PCM_24": 3,
    "PCM_32": 4,
    "FLOAT": 4,
    "DOUBLE": 8,
}
# Fewer bytes than this after the stated end are no lost sound.
_SCRAP = 4096


def is_for_sndfile(file: BinaryIO) -> bool:
    """Tell from a file's header whether it has one of the formats that libsndfile is to read."""
    head = read_at(file, 0, 2048)
    if head.startswith(b"fLaC"):
        # libsndfile knows only three bit depths, and needs the length, which a piped FLAC does not state.
        fields, length = divmod(int.from_bytes(head[18:26], "big"), 2**36)
        return length > 0 and fields % 32 + 1 in (8, 16, 24)
    return bool(_FORMATS.match(head)) and not _WRAPPED_CODEC.match(head)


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
        is_plain_wav = sound.format in ("WAV", "WAVEX", "RF64") and sound.subtype in _SAMPLE_BYTES
        if is_plain_wav and (end := _end_of_sound(file, stated_end, size)) > stated_end:
            sound.close()
            samples, order = window(file, start, end), "BIG" if read_at(file, 0, 4) == b"RIFX" else "LITTLE"
            self._sound = soundfile.SoundFile(samples, "r", rate, sound.channels, sound.subtype, order, "RAW")
        elif sound.format in ("AIFF", "AU") and size - stated_end >= 2**32:
            raise AudioError(f"is over 4 GB, which an {sound.format} header cannot state; convert it to RF64")
        elif not (is_plain_wav or sound.frames or sound.format == "OGG") and size - start > _SCRAP:
            raise AudioError("damaged: its header was never finished, and says that it holds no sound")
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
            if self._sound.format == "OGG" and "libogg reports a hole" in self._sound.extra_info:
                raise AudioError(f"damaged: an Ogg page is broken or missing near {start / rate:.2f} s")
            if len(block) < min(BLOCK_FRAMES, total - start):
                raise cut_short((start + len(block)) / rate, total / rate)
            yield block

    def close(self) -> None:
        self._sound.close()

    def _seek(self, frame: int) -> None:
        """Go to a frame: jump as near to it as libsndfile does exactly, and decode the rest of the way."""
        sound, landing = self._sound, frame if self._sound.seekable() else 0
        if sound.format == "OGG":
            # A seek is off in the last page, and anywhere in a file that was cut out of another as it was.
            is_cut_out = "Granule position is nonsensical" in sound.extra_info
            landing = 0 if is_cut_out else min(frame, sound.frames - 2**19)
        for start in range(sound.seek(landing) if landing > 0 else 0, frame, BLOCK_FRAMES):
            sound.read(min(BLOCK_FRAMES, frame - start), "float32")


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
