"""Which of a recording's annotations to use. A person's outrank what a detector wrote and nobody edited."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import TorchonsetError
from torchonset.io.annotations.reading import read_labels
from torchonset.io.files.outputs import backups_of, original_of
from torchonset.io.files.stamps import DETECTED, stamps_of, written_as
from torchonset.io.formats.table import SUFFIXES

_PREFERRED = (".onsets", ".onsets.txt", ".jams", ".TextGrid", ".sv.csv", ".csv", ".tsv", ".lab", ".txt")
# In order of preference, where a recording has several of one standing.
ANNOTATION_SUFFIXES = tuple(dict.fromkeys([*_PREFERRED, *SUFFIXES]))

# Seconds by which two formats may round the same onset differently; MIDI's grid is the coarsest.
_ROUNDING = 0.001


@dataclass(frozen=True)
class Choice:
    """The annotation to use.

    Attributes:
        passed_over: The recording's other annotations.
        detected: Whether it is a detector's output that nobody has edited, and so no ground truth.
        doubt: A line for the user, if this may not be the file that they mean.
    """

    path: Path
    passed_over: tuple[Path, ...] = ()
    detected: bool = False
    doubt: str | None = None


def choose_annotation(audio_path: str | os.PathLike[str]) -> Choice | None:
    """Choose among the annotations beside a recording, such as `take.flac.onsets` and `take.txt`."""
    audio = Path(audio_path)
    found: list[Path] = []
    for suffix in ANNOTATION_SUFFIXES:
        for stem in (audio.name, audio.stem):
            spellings = (audio.with_name(stem + each) for each in (suffix, suffix.lower(), suffix.upper()))
            # Where case is ignored, all three are one file.
            found += [path for path in spellings if os.path.isfile(path)][:1]  # noqa: PTH113
    return choose_reference(list(dict.fromkeys(found)), audio) if found else None


def find_annotation(audio_path: str | os.PathLike[str]) -> Path | None:
    """The annotation beside a recording, or None. A person's comes before unedited detector output.

    Args:
        audio_path: The recording, which need not exist.

    Example:
        >>> find_annotation("take.flac").name
        'take.onsets'
    """
    choice = choose_annotation(audio_path)
    return choice.path if choice else None


def choose_reference(candidates: list[Path], recording: Path | None = None) -> Choice:
    """The ground truth among annotations of one recording, which are in order of preference."""
    outputs = [path for path in candidates if written_as(path) == DETECTED]
    personal = [path for path in candidates if path not in outputs]
    if len(personal) > 1:
        personal.sort(key=_may_be_output)
    # Corrections that a later run moved aside are still the person's, and newer than what they corrected.
    personal += [backup for path in outputs for backup in backups_of(path)[:1]]
    if len(candidates) == 1 and personal == candidates:
        return Choice(candidates[0])
    # Saved in the review page: the person has seen the other files, and this is their last word.
    reviewed = [path for path in personal if written_as(path) == "labels"]
    times = {path: _times(path, recording) for path in (*reviewed, *personal)}
    readable = [path for path in times if times[path] is not None]
    chosen = _first(times, readable, outputs)
    others = tuple(path for path in candidates if path != chosen)
    if chosen in outputs:
        unread = f"; {personal[0].name} cannot be read as onsets" if personal else ""
        return Choice(
            chosen, others, True, f"{chosen}: is unedited detector output, not a person's labels{unread}"
        )
    rivals = [path for path in readable if not _agree(times[chosen], times[path])]
    doubt = None
    if original := original_of(chosen):
        doubt = (
            f"{chosen}: is used, as {original.name} is now unedited detector output; delete it if it is stale"
        )
    elif rivals and chosen in readable and reviewed != [chosen]:
        doubt = f"{chosen}: is used, but {rivals[0].name} holds other onsets; remove or rename the wrong one"
    return Choice(chosen, others, False, doubt)


def choose_estimate(candidates: list[Path]) -> Choice:
    """The detector's output among files of one recording, which may lie beside a person's labels."""
    outputs = [path for path in candidates if written_as(path) == DETECTED] if len(candidates) > 1 else []
    chosen = (outputs or candidates)[0]
    return Choice(chosen, tuple(path for path in candidates if path != chosen), bool(outputs))


def _may_be_output(path: Path) -> bool:
    """Version 0.1.0 recorded its outputs, but nothing that shows whether they were edited."""
    stamps = stamps_of(path)
    return bool(stamps) and not any(stamp.sha256 for stamp in stamps)


def _first(personal: Iterable[Path], readable: list[Path], outputs: list[Path]) -> Path:
    """A person's file with a mistake in it is chosen and so reported; lyrics or metadata are not."""
    usable = (path for path in personal if path in readable or _is_meant_as_labels(path))
    return next(usable, None) or next(iter((*outputs, *personal)))


def _is_meant_as_labels(path: Path) -> bool:
    name = (original_of(path) or path).name.lower()
    if name.endswith((".onsets", ".onsets.txt", ".jams", ".textgrid", ".sv.csv", ".lab")):
        return True
    try:
        with path.open("rb") as file:
            lines = file.read(4096).replace(b"\0", b"").splitlines()
    except OSError:
        return True
    number = rb".*\d" if name.endswith((".csv", ".tsv")) else rb'[ "]*\d'
    return 2 * sum(bool(re.match(number, line)) for line in lines) >= max(1, len(lines))


def _times(path: Path, recording: Path | None) -> NDArray[np.float64] | None:
    try:
        return read_labels(path, recording=recording).times
    except TorchonsetError:
        return None


def _agree(one: NDArray[np.float64] | None, other: NDArray[np.float64] | None) -> bool:
    if one is None or other is None or len(one) != len(other):
        return False
    return bool((np.abs(one - other) <= _ROUNDING).all())
