"""Open a recording with the decoder that suits it, and read it as it is: its own channels and rate."""

import io
import os
import shutil
import stat
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import BinaryIO, TypeGuard, cast

from torchonset.errors import AudioError, UsageError
from torchonset.io.audio import ogg
from torchonset.io.audio.chain_source import ChainDecoder
from torchonset.io.audio.joins import recording_spans
from torchonset.io.audio.sndfile_source import open_sndfile
from torchonset.io.audio.source import (
    AudioInfo,
    Decoder,
    Frames,
    Precision,
    check_duration,
    check_limits,
    check_samples,
)
from torchonset.io.files.window import read_at, window
from torchonset.io.selection import WHOLE, Selection

AudioFile = str | os.PathLike[str] | BinaryIO | bytes

# A stream of up to this many bytes is held in memory, and a longer one in a temporary file.
_MOST_BYTES_IN_MEMORY = 32 << 20
# A file of no bytes has no header to ask.
_EMPTY = AudioInfo(44_100, 1, 0.0)


class OpenAudio:
    """An audio file, to be read once. Every failure is an AudioError that starts with its name.

    An open file is read from its beginning and left open; a pipe is copied first. Bytes are a
    file's contents, never its name. `info` describes the whole file, except for the channels that
    `selection` leaves out.
    """

    def __init__(self, path: AudioFile, selection: Selection = WHOLE) -> None:
        self.path = Path(name_of(path))
        self.frames_read = 0
        self._selection = selection
        self._resources = ExitStack()
        with self._naming_failures():
            self._decoder = self._open(path)
            self.info = self._decoder.info if self._decoder else _EMPTY
            self.first_frame, self._last_frame = selection.frames(self.info.sample_rate)
            stated = self.info.duration
            check_limits(self.info, selection.slow)
            if stated:
                check_duration(min(stated, selection.end or stated) - selection.start, selection.slow)
            selection.check_channel(self.info.channels)
            if selection.channel:
                self.info = replace(self.info, channels=1)

    def blocks(self, precision: Precision = "float32") -> Iterator[Frames]:
        """Yield `(frames, channels)` blocks of finite samples, full scale at 1, then close the file."""
        rate, channel = self.info.sample_rate, self._selection.channel
        with self, self._naming_failures():
            blocks = (
                self._decoder.blocks(precision, self.first_frame, self._last_frame) if self._decoder else ()
            )
            for block in blocks:
                block = block[:, channel - 1 : channel].copy() if channel else block
                check_samples(block, self.first_frame + self.frames_read, rate)
                self.frames_read += len(block)
                check_duration(self.frames_read / rate, self._selection.slow)
                yield block
            reached = self.first_frame + self.frames_read
            if self._last_frame is None or reached < self._last_frame:
                length = reached / rate if self.frames_read or not reached else self.info.duration
                self._selection.check_start(length)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> "OpenAudio":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self, given: AudioFile) -> Decoder | None:
        given = _bytes_as_file(given)
        if not is_open_file(given):
            status = self.path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise AudioError("is a folder" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
            file: BinaryIO = self._resources.enter_context(self.path.open("rb", buffering=0))
            size = status.st_size
        else:
            if not _can_seek(given):
                given = self._resources.enter_context(_spooled(given))
            given.seek(0, os.SEEK_END)
            size = given.tell()
            file = window(given, 0, size)
        if not size:
            return None
        source = _open_links(file, size)
        self._resources.callback(source.close)
        return source

    @contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except (AudioError, OSError) as error:
            self.close()
            cause = (
                "no such file" if isinstance(error, FileNotFoundError) else getattr(error, "strerror", None)
            )
            kind = type(error) if isinstance(error, AudioError) else AudioError
            raise kind(f"{self.path}: {cause or error}") from error


Recording = OpenAudio  # its name in version 0.2.0


def is_open_file(source: object) -> TypeGuard[BinaryIO]:
    return hasattr(source, "read") and not isinstance(source, os.PathLike)


def name_of(source: AudioFile) -> str:
    """What messages call a file."""
    source = _bytes_as_file(source)
    name = getattr(source, "name", None) if is_open_file(source) else source
    return os.fsdecode(name) if isinstance(name, str | bytes | os.PathLike) else "<audio file>"


@contextmanager
def as_path(source: AudioFile) -> Iterator[Path]:
    """A path to the same audio, to read it twice or in another process. An open file is copied."""
    source = _bytes_as_file(source)
    if not is_open_file(source):
        yield Path(name_of(source))
        return
    if _can_seek(source):
        source.seek(0)
    with tempfile.TemporaryDirectory(prefix="torchonset-") as folder:
        path = Path(folder, "audio")
        try:
            with path.open("wb") as copy:
                _copy(source, copy, f"{path}: ")
            yield path
        except AudioError as error:
            raise AudioError(str(error).replace(str(path), name_of(source))) from error


def _bytes_as_file(source: AudioFile) -> str | os.PathLike[str] | BinaryIO:
    return io.BytesIO(source) if isinstance(source, bytes | bytearray | memoryview) else source


def _can_seek(file: BinaryIO) -> bool:
    """Also refuses what cannot be read as bytes at all."""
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


@contextmanager
def _spooled(pipe: BinaryIO) -> Iterator[BinaryIO]:
    """Most formats cannot be read without seeking, and a recording may not fit in memory."""
    with tempfile.SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as copy:
        _copy(pipe, cast(BinaryIO, copy))
        yield cast(BinaryIO, copy)


def _copy(source: BinaryIO, target: BinaryIO, prefix: str = "") -> None:
    try:
        shutil.copyfileobj(source, target)
    except (EOFError, tarfile.TarError, zipfile.BadZipFile, zlib.error) as error:
        raise AudioError(f"{prefix}truncated or damaged in its archive ({error})") from error


def _open_links(file: BinaryIO, size: int) -> Decoder:
    spans = recording_spans(file, size)
    if spans == [(0, size)]:
        return _open_one(file, size)
    links = [partial(_open_one, window(file, start, stop), stop - start) for start, stop in spans]
    return ChainDecoder(links) if len(links) > 1 else links[0]()


def _open_one(file: BinaryIO, size: int) -> Decoder:
    if source := open_sndfile(file, size):
        return source
    # Loading FFmpeg takes longer than reading a short file, and most corpora never need it.
    from torchonset.io.audio.ffmpeg_source import FFmpegDecoder

    if read_at(file, 0, 4) == b"OggS":
        ogg.check_pages(file, size)
    return FFmpegDecoder(file, size)
