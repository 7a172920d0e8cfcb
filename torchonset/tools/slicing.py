"""Cutting a recording into one file for each note."""

import glob
import logging
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.io.audio import audio_info
from torchonset.io.audio.decode import AudioFile, OpenAudio
from torchonset.io.audio.encode import exact_suffix, write_audio
from torchonset.io.audio.source import AudioInfo, Frames
from torchonset.io.files.outputs import is_own, remove_own, write_output
from torchonset.io.formats.units import from_seconds
from torchonset.io.selection import WHOLE, Selection
from torchonset.tools.classes import folder_names
from torchonset.tools.cuts import zero_crossings

_log = logging.getLogger("torchonset")
_ENDING = re.compile(r"_\d{3,}\.(wav|flac|aiff)")


class Slice(NamedTuple):
    """The recording's samples from `start` up to, but not at, `stop`.

    Notes have a `number` from 1, and `note` is the index of their cut. What comes before the first is
    number 0, with no `note`. `label` is the note's class, if it has one.
    """

    number: int
    start: int
    stop: int
    note: int | None
    label: str = ""


def plan_slices(
    audio: AudioFile,
    cuts: NDArray[np.float64],
    duration: float,
    selection: Selection = WHOLE,
    *,
    ends: NDArray[np.float64] | None = None,
    zero_crossing: float | None = None,
) -> list[Slice]:
    """Decide where the slices lie. None is empty, and without `ends` they cover the selection.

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


def for_each_class(slices: Sequence[Slice], classes: Sequence[Sequence[str]]) -> list[Slice]:
    """Repeat each slice for every class of its note. `classes` has those of each cut."""
    labels = ([""] if each.note is None else classes[each.note] for each in slices)
    return [each._replace(label=label) for each, own in zip(slices, labels, strict=True) for label in own]


def slice_paths(slices: Sequence[Slice], source: AudioInfo, folder: Path, stem: str) -> list[Path]:
    """Name the file for each slice, in the folder of its class if it has one. Names sort in order of time."""
    digits = max(3, len(str(slices[-1].number))) if slices else 0
    names, suffix = folder_names(each.label for each in slices), exact_suffix(source)
    stems = {
        label: folder / name / f"{stem}_{name}" if label else folder / stem for label, name in names.items()
    }
    return [Path(f"{stems[each.label]}_{each.number:0{digits}}{suffix}") for each in slices]


def save_slices(
    audio: AudioFile,
    files: Mapping[Path, Slice],
    selection: Selection = WHOLE,
    *,
    fade_in: float = 0.0,
    fade_out: float = 0.0,
) -> None:
    """Write each slice to its path, at the source's rate and bit depth, in flat memory.

    Args:
        audio, selection: As they were given to `plan_slices`.
        files: The slice for each path, in the order of time. One slice may have several paths.
        fade_in, fade_out: The seconds of a linear fade, which never takes more than half of a slice.
    """
    with OpenAudio(audio, replace(selection, margin=0.0)) as recording:
        info = recording.info
        reader = _FrameReader(recording.blocks("float64"), recording.first_frame)
        written: dict[int, Path] = {}
        for path, each in files.items():
            if written.setdefault(each.number, path) != path:
                with written[each.number].open("rb") as first, write_output(path, "slice") as copy:
                    shutil.copyfileobj(first, copy)
                continue
            frames = each.stop - each.start
            rise, fall = (min(round(fade * info.sample_rate), frames // 2) for fade in (fade_in, fade_out))
            blocks = _faded(reader.take(each.start, each.stop), frames, rise, fall)
            write_audio(path, blocks, info, frames, "slice")


def _named_as_slices(stem: str, folder: Path) -> list[Path]:
    """List the files in `folder`, and in the folders of classes, that have the names of these slices."""
    places = [(folder, stem), *((each, f"{stem}_{each.name}") for each in folder.glob("*") if each.is_dir())]
    named = (
        path
        for place, start in places
        for path in place.glob(glob.escape(start) + "_*")
        if _ENDING.fullmatch(path.name, len(start))
    )
    return sorted(named)


def slices_in_the_way(stem: str, folder: Path) -> list[Path]:
    """List earlier slices, or what may be. A name such as `take_2025.wav` counts only if we wrote it."""
    named = _named_as_slices(stem, folder)
    return [path for path in named if path.stem[-4] == "_" or is_own(path, "slice")]


def remove_stale_slices(stem: str, folder: Path, written: Iterable[Path]) -> None:
    """Delete the slices of an earlier run, if they are as torchonset wrote them. Name those that stay."""
    stale = sorted(set(_named_as_slices(stem, folder)) - set(written))
    if kept := [path.name for path in stale if not remove_own(path, "slice")]:
        names = ", ".join(kept[:3]) + (f" and {len(kept) - 3} more" if len(kept) > 3 else "")
        _log.warning("%s: kept %s: not from this run, and not known to be unedited slices", folder, names)


def _faded(blocks: Iterable[Frames], frames: int, rise: int, fall: int) -> Iterator[Frames]:
    """Fade a slice of `frames` frames in over the first `rise`, and out over the last `fall`."""
    position = 0
    for block in blocks:
        steps = np.arange(position, position + len(block))[:, None]
        if position < rise:
            block = block * np.minimum(steps / rise, 1)
        position += len(block)
        yield block * np.minimum((frames - 1 - steps) / fall, 1) if position > frames - fall else block


class _FrameReader:
    """Cuts stretches out of blocks, the first of which begins at frame `position`."""

    def __init__(self, blocks: Iterator[Frames], position: int) -> None:
        self._blocks, self._position = blocks, position
        self._block: Frames = np.zeros((0, 0))

    def take(self, start: int, stop: int) -> Iterator[Frames]:
        """Yield the frames from `start`, which is not before the previous `stop`."""
        while True:
            if len(piece := self._block[max(start - self._position, 0) : stop - self._position]):
                yield piece
            if stop <= self._position + len(self._block):
                return
            self._position += len(self._block)
            self._block = next(self._blocks)
