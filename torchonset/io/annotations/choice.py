"""Which of a recording's annotations to use. A person's labels come before unedited detector output."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import TorchonsetError
from torchonset.io.annotations.layouts import LABEL_SUFFIXES, annotations_of
from torchonset.io.annotations.reading import read_labels
from torchonset.io.files.outputs import backups_of, original_of
from torchonset.io.files.stamps import DETECTED, stamps_of, written_as

# Seconds by which two formats may round the same onset differently; MIDI's grid is the coarsest.
_ROUNDING = 0.001
_UNEDITED = "is unedited detector output, not a person's labels"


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


def choose_annotation(audio_path: str | os.PathLike[str], named: Path | None = None) -> Choice | None:
    """Choose among a recording's annotations, such as `take.flac.onsets` and `../annotations/take.txt`.

    Args:
        named: The file that the user or a manifest names. It is used whatever else there is.
    """
    if named:
        detected = written_as(named) == DETECTED
        return Choice(named, (), detected, f"{named}: {_UNEDITED}" if detected else None)
    found = annotations_of(Path(audio_path))
    return choose_reference(found, Path(audio_path)) if found else None


def find_annotation(audio_path: str | os.PathLike[str]) -> Path | None:
    """A recording's annotation, or None. A person's labels come before unedited detector output.

    It lies beside the recording, or in a folder such as `annotations` beside the recording's `audio`.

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
    # Labels from the review page come first, as the person who saved them has seen the other files.
    reviewed = [path for path in personal if written_as(path) == "labels"]
    times = {path: _times(path, recording) for path in (*reviewed, *personal)}
    readable = [path for path in times if times[path] is not None]
    chosen = _first(times, readable, outputs)
    others = tuple(path for path in candidates if path != chosen)
    if chosen in outputs:
        unread = f"; {personal[0].name} cannot be read as onsets" if personal else ""
        return Choice(chosen, others, True, f"{chosen}: {_UNEDITED}{unread}")
    rivals = [path for path in readable if not same_onsets(times[chosen], times[path])]
    doubt = None
    if original := original_of(chosen):
        doubt = (
            f"{chosen}: is used, as {original.name} is now unedited detector output; delete it if it is stale"
        )
    elif twin := next((each for each in outputs if _is_copy(chosen, each, times[chosen], recording)), None):
        doubt = f"{chosen}: holds the same onsets as {twin.name}, which {_UNEDITED}"
    elif rivals and chosen in readable and reviewed != [chosen]:
        doubt = f"{chosen}: is used, but {rivals[0].name} holds other onsets; remove or rename the wrong one"
    return Choice(chosen, others, False, doubt)


def choose_estimate(candidates: list[Path]) -> Choice:
    """The detector's output among files of one recording, which may lie beside a person's labels."""
    outputs = [path for path in candidates if written_as(path) == DETECTED] if len(candidates) > 1 else []
    chosen = (outputs or candidates)[0]
    return Choice(chosen, tuple(path for path in candidates if path != chosen), bool(outputs))


def _is_copy(path: Path, output: Path, times: NDArray[np.float64] | None, recording: Path | None) -> bool:
    """Whether a file repeats a detector's output. Labels that were saved as checked may do so by right."""
    if times is None or not len(times) or written_as(path) == "labels":
        return False
    return same_onsets(times, _times(output, recording))


def _may_be_output(path: Path) -> bool:
    """Version 0.1.0 listed its outputs, but nothing that shows whether they were edited."""
    stamps = stamps_of(path)
    return bool(stamps) and not any(stamp.sha256 for stamp in stamps)


def _first(personal: Iterable[Path], readable: list[Path], outputs: list[Path]) -> Path:
    """Choose labels even if they hold a mistake, so that it is reported. Pass over lyrics and metadata."""
    usable = (path for path in personal if path in readable or _is_meant_as_labels(path))
    return next(usable, None) or next(iter((*outputs, *personal)))


def _is_meant_as_labels(path: Path) -> bool:
    name = (original_of(path) or path).name.lower()
    if name.endswith(LABEL_SUFFIXES):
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


def same_onsets(one: NDArray[np.float64] | None, other: NDArray[np.float64] | None) -> bool:
    """Whether two ascending lists of times differ by no more than a format rounds them."""
    if one is None or other is None or len(one) != len(other):
        return False
    return bool((np.abs(one - other) <= _ROUNDING).all())
