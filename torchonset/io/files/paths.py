"""Finding input files."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

__all__ = ["AUDIO_SUFFIXES", "find_audio"]

_LOSSLESS = "aif aifc aiff ape au bwf caf flac rf64 w64 wav wave wv"
_LOSSY = "aac ac3 amr m4a m4b mka mp2 mp3 oga ogg opus wma"
_VIDEO = "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv webm wmv"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_LOSSLESS} {_LOSSY} {_VIDEO}".split())


def has_audio_suffix(name: str) -> bool:
    return without_audio_suffix(name) != name


def without_audio_suffix(name: str) -> str:
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in AUDIO_SUFFIXES else name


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
