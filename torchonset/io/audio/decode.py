"""Open a recording with the decoder that suits it, and read it as it is: its own channels and rate."""

import io
import os
import shutil
import stat
import sys
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any, BinaryIO, TypeGuard

import numpy as np
import soxr
from numpy.typing import NDArray

from torchonset.errors import AudioError, UsageError, message_of
from torchonset.io.audio import source as limits
from torchonset.io.audio.joins import parts_of, window
from torchonset.io.audio.sndfile import SndfileDecoder, is_for_sndfile
from torchonset.io.audio.source import BLOCK_FRAMES, AudioInfo, Decoder, Frames, Precision
from torchonset.io.selection import WHOLE, Selection

AudioFile = str | os.PathLike[str] | BinaryIO | bytes


class OpenAudio(ExitStack):
    """An audio file, to be read once. Every failure is an AudioError that starts with its name.

    An open file is read from its beginning and left open; a pipe is copied first. Bytes are a
    file's contents, never its name. `info` describes the whole file, except for the channels that
    `selection` leaves out.
    """

    def __init__(self, path: AudioFile, selection: Selection = WHOLE) -> None:
        super().__init__()
        self.path, self.frames_read, self._selection = Path(name_of(path)), 0, selection
        with self._naming_failures():
            self._decoder = self.enter_context(closing(self._open(path)))
            info = self._decoder.info
            self.first_frame, self._last_frame = selection.frames(info.sample_rate)
            limits.check_limits(info, selection.slow)
            end = min(info.duration or 0, selection.end or np.inf)
            limits.check_duration(end - selection.start, selection.slow)
            selection.check_channel(info.channels)
            self.info = replace(info, channels=1) if selection.channel else info

    def blocks(self, precision: Precision = "float32") -> Iterator[Frames]:
        """Yield `(frames, channels)` blocks of finite samples, full scale at 1, then close the file.

        All but the last have `BLOCK_FRAMES` frames.
        """
        rate, channel = self.info.sample_rate, self._selection.channel
        wanted = sys.maxsize if self._last_frame is None else self._last_frame - self.first_frame
        with self, self._naming_failures():
            for block in _in_blocks(self._decoder.blocks(precision, self.first_frame), wanted):
                block = block[:, channel - 1 : channel].copy() if channel else block
                limits.check_samples(block, self.first_frame + self.frames_read, rate)
                self.frames_read += len(block)
                limits.check_duration(self.frames_read / rate, self._selection.slow)
                yield block
            if (reached := self.first_frame + self.frames_read) < self.first_frame + wanted:
                self._selection.check_start(reached / rate if self.frames_read else self.info.duration)

    def _open(self, given: AudioFile) -> Decoder:
        file: BinaryIO
        if isinstance(given, bytes | bytearray | memoryview):
            file = io.BytesIO(given)
        elif is_open_file(given) and can_seek(given):
            given.seek(0, os.SEEK_END)
            file = window(given, 0, given.tell())
        else:
            path = self.enter_context(as_path(given))
            if not stat.S_ISREG(mode := path.stat().st_mode):
                advice = "; to read a pipe, send it to stdin and give `-`" if stat.S_ISFIFO(mode) else ""
                raise AudioError("is a folder" if stat.S_ISDIR(mode) else f"is not a regular file{advice}")
            file = self.enter_context(path.open("rb", buffering=0))
        if not (size := file.seek(0, os.SEEK_END)):
            raise AudioError("is empty: it holds no bytes, as after a failed download")
        parts = parts_of(file, size)
        return _Joined(file, parts) if len(parts) > 1 else _open_part(file, *parts[0])

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (AudioError, OSError) as error:
            self.close()
            cause = "no such file" if isinstance(error, FileNotFoundError) else getattr(error, "strerror", "")
            kind = type(error) if isinstance(error, AudioError) else AudioError
            raise kind(f"{self.path}: " + (cause or str(error)).removeprefix(f"{self.path}: ")) from error


def is_open_file(source: object) -> TypeGuard[BinaryIO]:
    """Tell an open file from a path."""
    return hasattr(source, "read") and not isinstance(source, os.PathLike)


def name_of(source: AudioFile) -> str:
    """Give the name by which messages call a file."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else "<audio file>"


@contextmanager
def as_path(source: str | os.PathLike[str] | BinaryIO) -> Iterator[Path]:
    """Give a path to the same audio, which lasts for the block. An open file is copied to a temporary one.

    Most formats cannot be read without seeking, and what comes through a pipe may not fit in memory.
    """
    if isinstance(source, str | os.PathLike):
        yield Path(source)
        return
    if can_seek(source):
        source.seek(0)
    with tempfile.TemporaryDirectory(prefix="torchonset-") as folder:
        path, name = Path(folder, "audio"), name_of(source)
        try:
            with path.open("wb") as copy:
                shutil.copyfileobj(source, copy)
        except (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
            raise AudioError(f"{name}: truncated or damaged in its archive ({error})") from error
        except OSError as error:
            raise AudioError(
                f"{name}: cannot be copied to {Path(folder).parent}: {message_of(error)}"
            ) from error
        try:
            yield path
        except AudioError as error:
            raise AudioError(str(error).replace(str(path), name)) from error


def can_seek(file: BinaryIO) -> bool:
    """Tell whether an open file can seek, and refuse one that cannot be read as bytes at all."""
    try:
        binary = not isinstance(file, io.TextIOBase) and isinstance(file.read(0), bytes)
    except ValueError:  # closed, or open for writing
        binary = False
    if not binary:
        raise UsageError(f"{name_of(file)}: an audio file must be open for reading, in binary mode ('rb')")
    try:
        return file.seekable()
    except AttributeError:  # also raised from within, by a member of a tar that is opened as a stream
        return False


def _open_part(file: BinaryIO, start: int, stop: int) -> Decoder:
    """Open the recording in a stretch of a file's bytes, with the decoder for its format."""
    part = file if (start, stop) == (0, file.seek(0, os.SEEK_END)) else window(file, start, stop)
    if is_for_sndfile(part):
        return SndfileDecoder(part, stop - start)
    # Loading FFmpeg takes longer than reading a short file, and many corpora never need it.
    from torchonset.io.audio.ffmpeg import FFmpegDecoder

    return FFmpegDecoder(part, stop - start)


class _Joined:
    """Reads the parts of a joined file one by one, at the highest rate and with the most channels of any."""

    def __init__(self, file: BinaryIO, parts: list[tuple[int, int]]) -> None:
        self._file, self._parts, infos = file, parts, []
        for part in parts:
            with closing(_open_part(file, *part)) as decoder:
                limits.check_limits(decoder.info)
                infos.append(decoder.info)
        rates, channels, durations, containers, encodings = zip(*map(astuple, infos), strict=True)
        encoding = encodings[0] if len({*encodings}) == len({*rates}) == 1 else None
        duration = None if None in durations else sum(durations)
        self.info = AudioInfo(max(rates), max(channels), duration, containers[0], encoding)

    def blocks(self, precision: Precision, first: int) -> Iterator[Frames]:
        rate = self.info.sample_rate
        for part in self._parts:
            with closing(_open_part(self._file, *part)) as decoder:
                info = decoder.info
                # A stated length need not be exact, so the last second of an earlier part is counted.
                reach = round((info.duration or 0) - 1) * rate if info.sample_rate == rate else 0
                sought = min(first, max(0, reach))
                first -= sought
                for piece in at_rate(decoder.blocks(precision, sought), info.sample_rate, rate):
                    yield piece[first:, np.arange(self.info.channels) % info.channels]
                    first = max(0, first - len(piece))

    def close(self) -> None:
        """Do nothing, as each part is closed once it has been read."""


def at_rate(pieces: Iterable[NDArray[Any]], source_rate: float, rate: float) -> Iterator[NDArray[Any]]:
    """Resample a stream of `(frames,)` or `(frames, channels)` pieces, with no delay."""
    if source_rate == rate:
        yield from pieces
        return
    resampler = None
    for piece in pieces:
        resampler = resampler or soxr.ResampleStream(source_rate, rate, *piece.shape[1:] or [1], piece.dtype)
        yield resampler.resample_chunk(piece)
    if resampler:
        yield resampler.resample_chunk(piece[:0], last=True)


def _in_blocks(pieces: Iterable[Frames], wanted: int) -> Iterator[Frames]:
    """Regroup the first `wanted` frames into blocks. No piece is asked for after those."""
    held = None
    for piece in pieces:
        piece, wanted = piece[:wanted], wanted - len(piece)
        held = piece if held is None or not len(held) else np.concatenate([held, piece])
        while len(held) >= BLOCK_FRAMES:
            yield held[:BLOCK_FRAMES]
            held = held[BLOCK_FRAMES:]
        if wanted <= 0:
            break
    if held is not None and len(held):
        yield held
