"""Dividing recordings into those to train, validate and test on, and saying what a run uses."""

import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchonset.errors import ConfigError

from ..config import Data, Report
from .recordings import Recording

_FILES_NAMED = 5
# The values of a `split` column, as in MAESTRO and in mirdata.
_TRAINING, _VALIDATION, _TEST = {"train", "training"}, {"validation", "valid", "val"}, {"test", "testing"}


class Split(NamedTuple):
    """The recordings of a run. With none at all, it validates on synthetic clips."""

    training: list[Recording]
    validation: list[Any]
    test: Sequence[Recording] = ()

    def describe(self, report: Report) -> None:
        """Say what the run will use."""
        if self.training:
            report(f"training on {describe(self.training)}")
        if self.validation:
            report(f"holding out {describe(self.validation)}")
        if self.test:
            report(f"passing over {describe(self.test)}, which are in other folds or splits")
        if self.training and not self.validation:
            report("holding out nothing, so the last step is kept and nothing is calibrated")


def shuffling_key(audio: Path, seed: int) -> bytes:
    """Give a key that sorts files in a random order, whatever their folder and whichever others there are."""
    return hashlib.sha256(f"{seed} {audio.name!a}".encode()).digest()


def _held_out_files(recordings: list[Recording], share: float, seed: int) -> set[Path]:
    """Choose a share of the files of each family, but never all of them."""
    held: set[Path] = set()
    for family in {recording.family for recording in recordings}:
        own = dict.fromkeys(recording.audio for recording in recordings if recording.family == family)
        files = sorted(own, key=lambda audio: shuffling_key(audio, seed))
        held.update(files[: min(round(share * len(files)), len(files) - 1)])
    return held


def split(recordings: list[Recording], data: Data, seed: int) -> Split:
    """Divide recordings by their `fold`, else by their `split`, else by a share of each family.

    The stretches of one file stay together. Any sets that are `left_out` are the validation instead.
    """
    for name in set(data.left_out) - {recording.set for recording in recordings}:
        raise ConfigError(f"data.left_out: no recording is of the set {name!r}")
    if any(recording.fold is not None for recording in recordings):
        if both := set(data.train_folds) & set(data.validation_folds):
            raise ConfigError(f"fold {min(both)} is in both data.train_folds and data.validation_folds")
        training = [recording for recording in recordings if recording.fold in data.train_folds]
        validation = [recording for recording in recordings if recording.fold in data.validation_folds]
    else:
        has_splits = any(recording.split in _TRAINING for recording in recordings)
        training = [each for each in recordings if not (has_splits and each.split in _VALIDATION | _TEST)]
        validation = [each for each in recordings if has_splits and each.split in _VALIDATION]
        if not validation:
            held = _held_out_files(training, data.validation_share, seed)
            validation = [recording for recording in training if recording.audio in held]
            training = [recording for recording in training if recording.audio not in held]
    if data.left_out:
        validation = [recording for recording in training + validation if recording.set in data.left_out]
        training = [recording for recording in training if recording.set not in data.left_out]
    used = {*training, *validation}
    return Split(training, validation, [recording for recording in recordings if recording not in used])


def describe(recordings: Collection[Recording]) -> str:
    """Sum up recordings, as in "2 files, 31.5 s, 88 onsets (a.wav, b.wav)"."""
    files = list(dict.fromkeys(recording.audio for recording in recordings))
    seconds = sum(recording.duration for recording in recordings)
    length = f"{seconds:.1f} s" if seconds < 600 else f"{seconds / 60:.0f} min"
    if any(recording.start is not None for recording in recordings):
        length += " checked"
    parts = [f"{len(files)} file{'s' * (len(files) != 1)}", length]
    if onsets := sum(len(recording.onsets) for recording in recordings):
        parts.append(f"{onsets} onsets")
    names = ", ".join(file.name for file in files[:_FILES_NAMED])
    return f"{', '.join(parts)} ({names}{', ...' if len(files) > _FILES_NAMED else ''})"
