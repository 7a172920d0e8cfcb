"""Finding input files."""

import logging
import os
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

OnError = Callable[[OSError], object]

_LOSSLESS = "aif aifc aiff ape au bwf caf flac nist rf64 sph w64 wav wave wv"
_LOSSY = "aac ac3 amr m4a m4b mka mp2 mp3 oga ogg opus wma"
_VIDEO = "3gp avi flv m2ts m4v mkv mov mp4 mpeg mpg mts mxf ogv webm wmv"
AUDIO_SUFFIXES = frozenset(f".{name}" for name in f"{_LOSSLESS} {_LOSSY} {_VIDEO}".split())


def has_audio_suffix(name: str) -> bool:
    """Tell whether a name ends like that of an audio or video file, in any letter case."""
    return without_audio_suffix(name) != name


def without_audio_suffix(name: str) -> str:
    """Remove the suffix of an audio or video file from a name. Any other suffix stays."""
    stem, dot, suffix = name.rpartition(".")
    return stem if dot + suffix.lower() in AUDIO_SUFFIXES else name


def find_audio(folder: str | os.PathLike[str], on_error: OnError | None = None) -> list[Path]:
    """List every audio or video file below `folder`, by its suffix in any case, sorted. See `find_files`."""
    return find_files(folder, AUDIO_SUFFIXES, on_error)


def find_files(
    folder: str | os.PathLike[str],
    suffixes: Collection[str],
    on_error: OnError | None = None,
    on_passed: Callable[[str], object] | None = None,
) -> list[Path]:
    """List every file below `folder` with one of the lower-case `suffixes`, sorted.

    Hidden names, such as the `._take.wav` that macOS leaves, are passed over. Links are followed, except
    to a folder that they lie in. A broken link with a matching name is listed, and fails when it is opened.

    Args:
        on_error: Gets the error of each subfolder or link that cannot be entered, and the search goes on.
            By default it is logged as a warning. An error of `folder` itself is raised.
        on_passed: Gets each name that is passed over, because it is hidden or has another suffix.
    """
    endings, found = tuple(suffixes), []
    # The folders from `folder` down to the current one, each with its remaining entries. A dictionary
    # serves as the stack, as a tree may be deeper than Python can recurse.
    stack = {_identity(folder): _entries(folder)}
    while stack:
        entry = next(next(reversed(stack.values())), None)
        if entry is None:
            stack.popitem()
            continue
        visible, matches = entry.name[0] != ".", entry.name.lower().endswith(endings)
        try:
            # Unlike the entry's own test, that of a Path does not raise for a link that loops.
            if visible and (Path(entry) if matches and entry.is_symlink() else entry).is_dir():
                if (identity := _identity(entry)) not in stack:
                    stack[identity] = _entries(entry)
            elif visible and matches:
                found.append(Path(entry))
            elif on_passed:
                on_passed(entry.name)
        except OSError as error:
            (on_error or _warn)(error)
    return found


def _entries(folder: str | os.PathLike[str]) -> Iterator[os.DirEntry[str]]:
    with os.scandir(folder) as listing:
        return iter(sorted(listing, key=lambda each: each.name))


def _identity(folder: str | os.PathLike[str]) -> object:
    """Give a value that is the same for a folder under each of its names."""
    status = Path(folder).stat()
    # Some network drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(folder)


def _warn(error: OSError) -> None:
    logging.getLogger("torchonset").warning("%s: %s, so it is passed over", error.filename, error.strerror)
