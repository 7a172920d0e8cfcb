"""Finding, checking and splitting annotated recordings."""

import hashlib
import math
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from torchonset.errors import AnnotationError, ConfigError
from torchonset.evaluation import merge_close
from torchonset.evaluation.datasets import dataset_pairs, is_dataset
from torchonset.io.annotations import Labels, choose_annotation, read_labels
from torchonset.io.annotations.manifest import is_manifest, read_manifest
from torchonset.io.audio import AudioReader, load_audio
from torchonset.io.files.outputs import listing_backups_once
from torchonset.io.files.paths import AUDIO_SUFFIXES, find_audio
from torchonset.io.selection import Selection

from ..config import Data
from ..synthesis.clips import RATE, Samples

Report = Callable[[str], None]

# Seconds of audio that may be in memory at once. A longer checked stretch is cut up.
LONGEST_HELD = 300.0
_FILES_NAMED = 5
# The values of a `split` column, as in MAESTRO and in mirdata.
_TRAINING, _VALIDATION, _TEST = {"train", "training"}, {"validation", "valid", "val"}, {"test", "testing"}


def say_nothing(line: str) -> None:
    """The `report` of a caller who wants none."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A labelled file, or with `start` a stretch of it that begins so many seconds in.

    `onsets` are in seconds from that start. `family`, `set`, `fold` and `split` are a manifest's columns.
    """

    audio: Path
    duration: float
    onsets: NDArray[np.float64]
    family: str = ""
    set: str = ""
    fold: int | None = None
    start: float | None = None
    split: str = ""

    def samples(self, first: int, count: int) -> Samples:
        """`count` samples at `RATE` from `first` on, or as many as there are. The rest is not decoded."""
        begin, end = first / RATE, min((first + count) / RATE, self.duration)
        if end <= begin:
            return np.zeros(0, np.float32)
        offset = self.start or 0.0
        return load_audio(self.audio, RATE, Selection(offset + begin, offset + end)).samples

    def stretches(self, checked: NDArray[np.float64]) -> list["Recording"]:
        """A recording for each of the `(n, 2)` starts and ends, in seconds."""
        parts = []
        for start, end in checked.tolist():
            edges = np.linspace(start, end, math.ceil((end - start) / LONGEST_HELD) + 1).tolist()
            for first, last in pairwise(edges):
                inside = self.onsets[(self.onsets >= first) & (self.onsets <= last)]
                parts.append(
                    replace(
                        self, duration=last - first, onsets=inside - first, start=(self.start or 0) + first
                    )
                )
        return parts

    def identity(self) -> object:
        """What its clips depend on. No path or date is part of it, so a copy of the data shares the cache."""
        stretch = [] if self.start is None else [self.start, self.duration]
        return content_digest(self.audio), self.onsets.tolist(), self.family, self.set, *stretch


def content_digest(path: Path) -> str:
    status = path.stat()
    return _digest_of_version(path.resolve(), status.st_size, status.st_mtime_ns)


@cache
def _digest_of_version(path: Path, size: int, modified: int) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def _rows(path: Path, by_folder: bool) -> tuple[Path, list[dict[str, str]]]:
    """The folder that paths start from, and the data as the rows of a manifest."""
    if is_manifest(path):
        return path.parent, read_manifest(path)
    if path.is_dir():
        files = [audio.relative_to(path) for audio in find_audio(path)]
        return path, [
            {"audio": str(f), "family": f.parts[0] if by_folder and f.parent.parts else ""} for f in files
        ]
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return path.parent, [{"audio": path.name}]
    cause = (
        "is no folder, recording or CSV manifest with an `audio` column"
        if path.exists()
        else "does not exist"
    )
    raise ConfigError(f"{path}: {cause}")


def _checked_rows(
    name: str, root: Path, rows: list[dict[str, str]], folds: Collection[int] | None
) -> list[dict[str, str]]:
    """The rows that are in `folds`, or all of them."""
    if not rows:
        raise ConfigError(f"{name}: holds no recordings")
    seen = set()
    for row in rows:
        if not (row.get("fold") or "0").isdecimal():
            raise ConfigError(f"{name}: {row['audio']}: the fold must be a whole number, not {row['fold']!r}")
        if bool(row.get("fold")) != bool(rows[0].get("fold")):
            raise ConfigError(f"{name}: {row['audio']}: give a fold for every recording, or for none")
        if (audio := (root / row["audio"]).resolve()) in seen:
            raise ConfigError(
                f"{name}: {row['audio']} is there twice, which could put it on both sides of a split"
            )
        seen.add(audio)
    if folds and not (rows := [row for row in rows if row.get("fold") and int(row["fold"]) in folds]):
        raise ConfigError(f"{name}: no recording is in fold {', '.join(map(str, folds))}")
    return rows


def _labels(
    audio: Path, named: Path | None, duration: float, reading: Mapping[str, Any], report: Report
) -> Labels:
    choice = choose_annotation(audio, named)
    if choice is None:
        raise AnnotationError(
            f"{audio}: no annotation, such as {audio.stem}.onsets beside it or in annotations/"
        )
    if choice.doubt:
        report(choice.doubt)
    elif choice.passed_over:
        report(f"{choice.path}: is used, not {', '.join(path.name for path in choice.passed_over)}")
    return read_labels(choice.path, duration=duration, recording=audio, **reading)


@listing_backups_once()
def read_recordings(
    path: Any,
    *,
    need_onsets: bool = True,
    folds: Collection[int] | None = None,
    reading: Mapping[str, Any] | None = None,
    report: Report = say_nothing,
    audio: str | None = None,
    annotation: str | None = None,
) -> list[Recording]:
    """Every recording in a folder, manifest or dataset, decoded once so that no fault waits until training.

    Where the labels mark checked stretches, each of those is a recording, and the rest is left out.

    Args:
        path: A folder, one recording or a manifest; or a mirdata dataset, or a list of its tracks.
        need_onsets: Without it, a file in a folder has the family of the top subfolder that it is in.
        folds: Keep only these folds of a manifest.
        reading: The `column`, `units` or `tier` of the annotations, as for `read_onsets`.
        report: Gets a line for each annotation that is passed over or in doubt.
        audio, annotation: The attributes of a mirdata track to use, as for `evaluate`.

    Example:
        >>> [recording.audio.name for recording in read_recordings("corpus")]
        ['take.flac']
    """
    pairs = dataset_pairs(path, audio, annotation) if is_dataset(path) else []
    given = {pair.partner: pair.labels for pair in pairs}
    if is_dataset(path):
        name, root, rows = (
            "the dataset",
            Path(),
            [{**pair.tags, "audio": str(pair.partner)} for pair in pairs],
        )
    else:
        name, (root, rows) = str(path), _rows(Path(path), by_folder=not need_onsets)
    recordings = []
    rows = _checked_rows(name, root, rows, folds)
    for row in tqdm(rows, "Checking recordings", unit="file", disable=None, leave=False):
        file, named = root / row["audio"], root / row["annotation"] if row.get("annotation") else None
        deque(reader := AudioReader(file, RATE), maxlen=0)
        labels = given.get(file, Labels(np.zeros(0)))
        if need_onsets and not given:
            labels = _labels(file, named, reader.duration, reading or {}, report)
        whole = Recording(
            file,
            reader.duration,
            merge_close(labels.times),
            row.get("family", ""),
            row.get("set", ""),
            int(row["fold"]) if row.get("fold") else None,
            split=row.get("split", "").lower(),
        )
        parts = [whole] if labels.checked is None else whole.stretches(labels.stretches(whole.duration))
        if not parts:
            report(f"{file}: is passed over, as no stretch of it is marked as checked")
        recordings += parts
    return recordings


def shuffling_key(audio: Path, seed: int) -> bytes:
    """Sorts files in a random order that does not depend on their folder, or on which others there are."""
    return hashlib.sha256(f"{seed} {audio.name!a}".encode()).digest()


def _split_by_share(
    recordings: list[Recording], share: float, seed: int
) -> tuple[list[Recording], list[Recording]]:
    held: set[Path] = set()
    for family in {recording.family for recording in recordings}:
        own = dict.fromkeys(recording.audio for recording in recordings if recording.family == family)
        files = sorted(own, key=lambda audio: shuffling_key(audio, seed))
        held.update(files[: min(round(share * len(files)), len(files) - 1)])
    return (
        [recording for recording in recordings if recording.audio not in held],
        [recording for recording in recordings if recording.audio in held],
    )


def split(recordings: list[Recording], data: Data, seed: int) -> tuple[list[Recording], list[Recording]]:
    """Training and validation recordings: by `fold`, else by `split`, else by a share of each family.

    The stretches of one file stay together. Sets that are `left_out` are the validation, and stay among the
    training recordings only so that the cached clips are those of a run with all sets.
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
            training, validation = _split_by_share(training, data.validation_share, seed)
    if data.left_out:
        validation = [recording for recording in training + validation if recording.set in data.left_out]
    return training, validation


def describe(recordings: Collection[Recording]) -> str:
    """Such as "2 files, 31.5 s, 88 onsets (a.wav, b.wav)"."""
    files = list(dict.fromkeys(recording.audio for recording in recordings))
    seconds = sum(recording.duration for recording in recordings)
    length = f"{seconds:.1f} s" if seconds < 600 else f"{seconds / 60:.0f} min"
    parts = [f"{len(files)} file{'s' * (len(files) != 1)}", length]
    parts[-1] += " checked" * any(recording.start is not None for recording in recordings)
    if onsets := sum(len(recording.onsets) for recording in recordings):
        parts.append(f"{onsets} onsets")
    names = [file.name for file in files[:_FILES_NAMED]] + ["..."] * (len(files) > _FILES_NAMED)
    return f"{', '.join(parts)} ({', '.join(names)})"


def report_split(
    found: list[Recording], training: list[Recording], validation: list[Recording], report: Report
) -> None:
    """Say what a run will use."""
    held = set(validation)
    used = held.union(training)
    unused = [recording for recording in found if recording not in used]
    for title, part in (
        ("training on", [each for each in training if each not in held]),
        ("holding out", validation),
        ("passing over", unused),
    ):
        if part:
            report(f"{title} {describe(part)}" + ", which are in other folds or splits" * (part is unused))
    if training and not validation:
        report("holding out nothing, so the last step is kept and nothing is calibrated")
