"""Open a recording with the decoder that suits it, and read it as it is: every channel, at its own rate."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from torchonset.errors import AudioError
from torchonset.io.sndfile_source import open_sndfile
from torchonset.io.source import (
    AudioInfo,
    Frames,
    Precision,
    Source,
    check_duration,
    check_limits,
    check_samples,
)

# A file of no bytes has no header to ask.
_EMPTY = AudioInfo(44_100, 1, 0.0)


class Recording:
    """An open audio file, to be read once. Every failure is an AudioError that starts with its path."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.frames_read = 0
        self._resources = ExitStack()
        with self._naming_failures():
            self._source = self._open()
            self.info = self._source.info if self._source else _EMPTY
            check_limits(self.info)

    def blocks(self, precision: Precision = "float32") -> Iterator[Frames]:
        """Yield `(frames, channels)` blocks of finite samples, full scale at 1, then close the file."""
        with self, self._naming_failures():
            for block in self._source.blocks(precision) if self._source else ():
                check_samples(block, self.frames_read, self.info.sample_rate)
                self.frames_read += len(block)
                check_duration(self.frames_read / self.info.sample_rate)
                yield block

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> "Recording":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _open(self) -> Source | None:
        status = self.path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise AudioError("is a folder" if stat.S_ISDIR(status.st_mode) else "is not a regular file")
        if not status.st_size:
            return None
        file = self._resources.enter_context(self.path.open("rb", buffering=0))
        source: Source | None = open_sndfile(file, status.st_size)
        if source is None:
            # Loading FFmpeg takes longer than reading a short file, and most corpora never need it.
            from torchonset.io.ffmpeg_source import FFmpegSource

            source = FFmpegSource(file)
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
            raise AudioError(f"{self.path}: {cause or error}") from error
