"""Cut a recording into one file for each note."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.io.audio import audio_info
from torchonset.io.audio.decode import AudioFile, OpenAudio
from torchonset.io.audio.encode import exact_suffix, write_audio
from torchonset.io.audio.source import AudioInfo, Frames
from torchonset.io.files.outputs import is_own, refuse_overwriting, remove_own
from torchonset.io.formats.units import from_seconds
from torchonset.io.selection import WHOLE, Selection
from torchonset.tools.cuts import zero_crossings

_log = logging.getLogger("torchonset")


class Slice(NamedTuple):
    """The recording's samples from `start` up to, but not at, `stop`.

    Notes have a `number` from 1, and `note` is the index of their cut. What comes before the first is
    number 0, with no `note`.
    """

    number: int
    start: int
    stop: int
    note: int | None


def plan_slices(
    audio: AudioFile,
    cuts: NDArray[np.float64],
    duration: float,
    selection: Selection = WHOLE,
    *,
    ends: NDArray[np.float64] | None = None,
    zero_crossing: float | None = None,
) -> list[Slice]:
    """Where the slices lie. None is empty, and without `ends` they cover the selection.

    Args:
        audio: The recording.
        cuts: Where notes start, in seconds, ascending.
        duration: Where the recording or the selection ends, in seconds.
        selection: The part to cut up.
        ends: Where each note stops, if before the next. There is then no slice 0.
        zero_crossing: Move every edge to a zero crossing, at most this many seconds later.

    Example:
        >>> [each[:3] for each in plan_slices("take.flac", np.array([1.0, 2.0]), 6.0)]
        [(0, 0, 44100), (1, 44100, 88200), (2, 88200, 264600)]
    """
    rate = audio_info(audio, selection).sample_rate
    first, total = round(selection.start * rate), round(duration * rate)

    def edges(seconds: NDArray[np.float64]) -> NDArray[np.int64]:
        found = from_seconds(seconds, "samples", rate).astype(np.int64).clip(first, total)
        if zero_crossing is not None:
            inner = (first < found) & (found < total)
            found[inner] = zero_crossings(audio, found[inner], round(zero_crossing * rate), selection)
        return found.clip(first, total)

    starts = edges(cuts)
    stops = np.append(starts[1:], total)[: len(starts)]
    if ends is not None:
        # The shortest note still gets a sample.
        stops = np.minimum(stops, np.maximum(edges(ends), starts + 1))
    notes = np.flatnonzero(stops > starts).tolist()
    slices = [Slice(number, int(starts[at]), int(stops[at]), at) for number, at in enumerate(notes, 1)]
    lead_in = slices[0].start if slices else total
    return [Slice(0, first, lead_in, None), *slices] if ends is None and lead_in > first else slices


def slice_paths(slices: Sequence[Slice], source: AudioInfo, folder: Path, stem: str) -> list[Path]:
    """The file for each slice. Their names sort in the order of time."""
    digits = max(3, len(str(slices[-1].number))) if slices else 0
    suffix = exact_suffix(source)
    return [folder / f"{stem}_{each.number:0{digits}}{suffix}" for each in slices]


def save_slices(
    audio: AudioFile,
    slices: Sequence[Slice],
    paths: Sequence[Path],
    selection: Selection = WHOLE,
    *,
    fade_in: float = 0.0,
    fade_out: float = 0.0,
) -> None:
    """Write each slice to its path, at the source's rate and bit depth, in flat memory.

    Args:
        audio, selection: As they were given to `plan_slices`.
        slices, paths: From `plan_slices` and `slice_paths`.
        fade_in, fade_out: The seconds of a linear fade, which never takes more than half of a slice.
    """
    with OpenAudio(audio, replace(selection, margin=0.0)) as recording:
        info = recording.info
        reader = _FrameReader(recording.blocks("float64"), recording.first_frame)
        for each, path in zip(slices, paths, strict=True):
            frames = each.stop - each.start
            fades = (min(round(seconds * info.sample_rate), frames // 2) for seconds in (fade_in, fade_out))
            write_audio(
                path, _faded(reader.take(each.start, each.stop), frames, *fades), info, frames, "slice"
            )


def earlier_slices(audio: Path, folder: Path) -> list[Path]:
    """Files in `folder` that are named as slices of `audio` would be."""
    return named_as_slices(audio.stem, folder)


def named_as_slices(stem: str, folder: Path) -> list[Path]:
    pattern = re.compile(re.escape(stem) + r"_\d{3,}\.(wav|flac|aiff)")
    return sorted(path for path in folder.glob("*") if pattern.fullmatch(path.name))


def slices_in_the_way(stem: str, folder: Path) -> list[Path]:
    """Earlier slices, or what may be. A name such as `take_2025.wav` counts only if torchonset wrote it."""
    named = named_as_slices(stem, folder)
    return [path for path in named if len(path.stem) == len(stem) + 4 or is_own(path, "slice")]


def remove_stale_slices(stem: str, folder: Path, written: Iterable[Path]) -> None:
    """Delete the slices of an earlier run, if they are as torchonset wrote them. Name those that stay."""
    stale = sorted(set(named_as_slices(stem, folder)) - set(written))
    if kept := [path.name for path in stale if not remove_own(path, "slice")]:
        names = ", ".join(kept[:3]) + (f" and {len(kept) - 3} more" if len(kept) > 3 else "")
        _log.warning("%s: kept %s: not from this run, and not known to be unedited slices", folder, names)


def write_slices(audio: Path, cuts: NDArray[np.float64], duration: float, folder: Path) -> list[Path]:
    """Cut a recording into files that, joined in order, are the source, and return their paths.

    Args:
        audio: The recording.
        cuts: In seconds. Notes count from 1; what comes before the first is slice 0.
        duration: The recording's length in seconds.
        folder: Earlier slices of the same name are removed from it, if torchonset wrote them.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in write_slices(Path("take.flac"), np.array([1.0]), 6.0, Path(folder))]
        ['take_000.flac', 'take_001.flac']
    """
    slices = plan_slices(audio, np.sort(cuts), duration)
    paths = slice_paths(slices, audio_info(audio), folder, audio.stem)
    for path in paths:
        refuse_overwriting(path, audio)
    folder.mkdir(parents=True, exist_ok=True)
    save_slices(audio, slices, paths)
    remove_stale_slices(audio.stem, folder, paths)
    return paths


def _faded(blocks: Iterable[Frames], frames: int, rise: int, fall: int) -> Iterator[Frames]:
    position = 0
    for block in blocks:
        steps = np.arange(position, position + len(block))[:, None]
        if position < rise:
            block = block * np.minimum(steps / rise, 1)
        position += len(block)
        yield block * np.minimum((frames - 1 - steps) / fall, 1) if position > frames - fall else block


class _FrameReader:
    def __init__(self, blocks: Iterator[Frames], position: int) -> None:
        self._blocks, self._position = blocks, position
        self._block: Frames = np.zeros((0, 0))

    def take(self, start: int, stop: int) -> Iterator[Frames]:
        """The frames from `start`, which is not before the previous `stop`."""
        while True:
            if len(piece := self._block[max(start - self._position, 0) : stop - self._position]):
                yield piece
            if stop <= self._position + len(self._block):
                return
            self._position += len(self._block)
            self._block = next(self._blocks)
