"""Choose among a recording's annotations. A person's labels come before unedited detector output."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import TorchonsetError
from torchonset.io.annotations.layouts import LABEL_SUFFIXES, annotations_of
from torchonset.io.annotations.reading import read_onsets
from torchonset.io.files.ledger import DETECTED, records_of, written_as
from torchonset.io.files.outputs import backups_of, original_of

Times = NDArray[np.float64]

# Seconds by which two formats may round the same onset differently; MIDI's grid is the coarsest.
_ROUNDING = 0.001
_UNEDITED = "is unedited detector output, not a person's labels"


class Choice(NamedTuple):
    """The annotation that is chosen for a recording.

    Attributes:
        passed_over: The recording's other annotations.
        doubt: A line for the user, if this may not be the file that they mean.
    """

    path: Path
    passed_over: tuple[Path, ...] = ()
    doubt: str | None = None


def choose_annotation(audio_path: str | os.PathLike[str], named: Path | None = None) -> Choice | None:
    """Choose among a recording's annotations, such as `take.flac.onsets` and `../annotations/take.txt`.

    Args:
        named: The file that the user or a manifest names. It is used whatever else there is.
    """
    if named:
        return Choice(named, (), f"{named}: {_UNEDITED}" if written_as(named) == DETECTED else None)
    found = annotations_of(Path(audio_path))
    return choose_reference(found, Path(audio_path)) if found else None


def find_annotation(audio_path: str | os.PathLike[str]) -> Path | None:
    """Find a recording's annotation, or give None. A person's labels come before unedited detector output.

    It lies beside the recording, or in a folder such as `annotations` beside the recording's `audio`.

    Args:
        audio_path: The recording, which need not exist.

    Example:
        >>> find_annotation("take.flac").name
        'take.onsets'
    """
    choice = choose_annotation(audio_path)
    return choice.path if choice else None


def personal_annotations(audio: Path, candidates: Sequence[Path] | None = None) -> list[Path]:
    """List the files that may hold a person's labels of a recording, the likeliest first.

    Args:
        candidates: The files to consider, in order of preference. By default, all that the recording has.
    """

    def rank(path: Path) -> tuple[bool, bool]:
        # Whoever saved labels on the review page has seen the other files. A record without a digest cannot
        # show that an output was edited.
        records = records_of(path)
        return written_as(path) != "labels", bool(records) and not any(each.sha256 for each in records)

    found = annotations_of(audio) if candidates is None else candidates
    outputs = [path for path in found if written_as(path) == DETECTED]
    personal = [path for path in found if path not in outputs]
    # Corrections that a later run moved aside are still the person's, and newer than what they corrected.
    backups = [backup for path in outputs for backup in backups_of(path)[:1]]
    return (sorted(personal, key=rank) if personal[1:] else personal) + backups


def choose_reference(candidates: list[Path], recording: Path | None = None) -> Choice:
    """Choose the ground truth among annotations of one recording, which are in order of preference."""
    personal = personal_annotations(recording or Path(), candidates)
    if len(candidates) == 1 and personal == candidates:
        return Choice(candidates[0])
    outputs = [path for path in candidates if path not in personal]
    times = {path: onsets_or_none(path, recording) for path in personal}
    # Labels are chosen even if they hold a mistake, so that it is reported. Lyrics and metadata are not.
    usable = [path for path in personal if times[path] is not None or _is_meant_as_labels(path)]
    chosen = (usable or outputs or personal)[0]
    others = tuple(path for path in candidates if path != chosen)
    if chosen in outputs:
        unread = f"; {personal[0].name} cannot be read as onsets" if personal else ""
        return Choice(chosen, others, f"{chosen}: {_UNEDITED}{unread}")
    own, doubt = times[chosen], None
    if original := original_of(chosen):
        doubt = f"is used, as {original.name} is now unedited detector output; delete it if it is stale"
    elif own is not None:
        # Labels that were saved as checked may repeat a detector's output, and outrank others, by right.
        saved = [path for path in personal if written_as(path) == "labels"]
        twins = [path for path in outputs if same_onsets(own, onsets_or_none(path, recording))]
        rivals = [path for path, other in times.items() if other is not None and not same_onsets(own, other)]
        if twins and len(own) and chosen not in saved:
            doubt = f"holds the same onsets as {twins[0].name}, which {_UNEDITED}"
        elif rivals and saved != [chosen]:
            doubt = f"is used, but {rivals[0].name} holds other onsets; remove or rename the wrong one"
    return Choice(chosen, others, doubt and f"{chosen}: {doubt}")


def choose_estimate(candidates: list[Path]) -> Choice:
    """Choose the detector's output among files of one recording, which may lie beside a person's labels."""
    chosen, *others = sorted(candidates, key=lambda path: written_as(path) != DETECTED)
    return Choice(chosen, tuple(others))


def same_onsets(one: Times, other: Times | None) -> bool:
    """Tell whether two ascending lists of times differ by no more than a format rounds them."""
    return other is not None and len(one) == len(other) and bool((np.abs(one - other) <= _ROUNDING).all())


def _is_meant_as_labels(path: Path) -> bool:
    """Tell whether a file that cannot be read has the suffix of labels, or numbers on most of its lines."""
    name = (original_of(path) or path).name.lower()
    if name.endswith(LABEL_SUFFIXES) or not os.access(path, os.R_OK):
        return True
    with path.open("rb") as file:
        lines = file.read(4096).replace(b"\0", b"").splitlines()
    number = rb".*\d" if name.endswith((".csv", ".tsv")) else rb'[ "]*\d'
    return 2 * sum(bool(re.match(number, line)) for line in lines) >= max(1, len(lines))


def onsets_or_none(path: Path, recording: Path | None = None) -> Times | None:
    """Read a file's onsets, or give None if it cannot be read."""
    try:
        return read_onsets(path, recording=recording)
    except TorchonsetError:
        return None
