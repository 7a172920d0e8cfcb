"""Finding input files, and writing output files safely."""

import hashlib
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchonset.errors import UsageError

__all__ = ["AUDIO_SUFFIXES", "atomic_write", "find_audio"]

_LOSSLESS = "aif aifc aiff ape au bwf caf flac rf64 w64 wav wave wv"
_LOSSY = "aac ac3 amr m4a m4b mka mp2 mp3 oga ogg opus wma"
_VIDEO = "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv webm wmv"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_LOSSLESS} {_LOSSY} {_VIDEO}".split())


def find_audio(folder: str | os.PathLike[str]) -> list[Path]:
    """Every audio or video file below `folder`, by its suffix in any case, sorted."""
    return find_files(folder, AUDIO_SUFFIXES)


def find_files(folder: str | os.PathLike[str], suffixes: Collection[str]) -> list[Path]:
    """Every file below `folder` with one of the lower-case `suffixes`, sorted.

    Hidden names, such as the `._take.wav` that macOS leaves, are passed over. Links are followed.
    """
    endings = tuple(suffixes)

    def walk(parent: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
        real = parent.resolve()
        if real in ancestors:
            return
        with os.scandir(parent) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
        for entry in entries:
            if entry.name.startswith("."):
                continue
            if entry.is_dir():
                yield from walk(parent / entry.name, ancestors | {real})
            elif entry.name.lower().endswith(endings):
                yield parent / entry.name

    return list(walk(Path(folder), frozenset()))


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary file that becomes `path` only if the block succeeds. Missing folders are made.

    The temporary name depends on the target alone, so a rerun reuses what a killed run left behind.
    """
    target = Path(path)
    if target.exists() and not target.is_file():
        # A device or a pipe must not be replaced; a folder fails here, under its own name.
        with target.open("wb") as device:
            yield device
        return
    if target.is_symlink():
        target = target.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    # A digest, because the target's own name may already be as long as names can be.
    temporary = target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}.part")
    try:
        with temporary.open("w+b") as file:
            yield file
        temporary.replace(target)
    except BaseException as error:
        if isinstance(error, OSError) and error.errno and error.filename in (None, str(temporary)):
            error.filename = str(target)
        if temporary.exists():
            temporary.unlink()
        raise


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    """Raise if `output` is one of `inputs`, under any name."""
    for source in inputs:
        if source is not None and output.exists() and source.exists() and output.samefile(source):
            raise UsageError(f"{output}: is an input and would be overwritten; choose another output")
