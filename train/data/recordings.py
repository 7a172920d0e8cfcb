"""Finding and checking annotated recordings."""

import math
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from torchonset.errors import AnnotationError, ConfigError
from torchonset.evaluation import doubt_about_labels, merge_close
from torchonset.evaluation.datasets import dataset_pairs, is_dataset
from torchonset.inference.analysis import analyse
from torchonset.inference.models import prepare_detector
from torchonset.io.annotations import Labels, choose_annotation, read_labels
from torchonset.io.annotations.manifest import is_manifest, read_manifest
from torchonset.io.audio import AudioReader, load_audio
from torchonset.io.files.ledger import digest_of
from torchonset.io.files.outputs import listing_backups_once
from torchonset.io.files.paths import AUDIO_SUFFIXES, find_audio
from torchonset.io.selection import Selection

from ..config import Report
from ..synthesis.clips import RATE, Samples

Row = dict[str, str]

# Seconds of audio that may be in memory at once. A longer checked stretch is cut up.
LONGEST_HELD = 300.0


def say_nothing(line: str) -> None:
    """Discard a line. This is the `report` of a caller who wants none."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A labelled file, or a stretch of one.

    Attributes:
        onsets: In seconds from the start of the stretch, without regard to their classes.
        family, set, fold, split: A manifest's columns.
        start: Where the stretch begins in the file, in seconds, or None for the whole file.
        labels: Those of the whole file, with any classes and ends.
    """

    audio: Path
    duration: float
    onsets: NDArray[np.float64]
    family: str = ""
    set: str = ""
    fold: int | None = None
    start: float | None = None
    split: str = ""
    labels: Labels | None = None

    def checked_labels(self) -> Labels:
        """Give the labels of this stretch alone, at the file's own times, with the stretch as checked."""
        start = self.start or 0.0
        labels = self.labels or Labels(self.onsets + start)
        labels = replace(labels, checked=np.array([[start, start + self.duration]]))
        return labels.select(labels.covers(labels.times))

    def samples(self, first: int, count: int) -> Samples:
        """Decode `count` samples at `RATE` from `first` on, or as many as there are."""
        begin, end = first / RATE, min((first + count) / RATE, self.duration)
        if end <= begin:
            return np.zeros(0, np.float32)
        offset = self.start or 0.0
        return load_audio(self.audio, RATE, Selection(offset + begin, offset + end)).samples

    def stretches(self, checked: NDArray[np.float64]) -> list["Recording"]:
        """Make a recording for each of the `(n, 2)` starts and ends, in seconds."""
        parts = []
        for start, end in checked.tolist():
            edges = np.linspace(start, end, math.ceil((end - start) / LONGEST_HELD) + 1).tolist()
            for first, last in pairwise(edges):
                onsets = self.onsets[(self.onsets >= first) & (self.onsets <= last)] - first
                parts.append(replace(self, duration=last - first, onsets=onsets, start=first))
        return parts

    def identity(self) -> object:
        """Return what its clips depend on. That is no path or date, so a copy of the data shares a cache."""
        stretch = [] if self.start is None else [self.start, self.duration]
        return content_digest(self.audio), self.onsets.tolist(), self.family, self.set, *stretch


def content_digest(path: Path) -> str:
    """Give a digest of what a file holds. It is computed once for each version of the file."""
    status = path.stat()
    return _digest_of_version(path.resolve(), status.st_size, status.st_mtime_ns)


@cache
def _digest_of_version(path: Path, size: int, modified: int) -> str:
    return digest_of(path)


def _rows(path: Path, by_folder: bool) -> tuple[Path, list[Row]]:
    """Give the folder that paths start from, and the data as the rows of a manifest."""
    if is_manifest(path):
        return path.parent, read_manifest(path)
    if path.is_dir():
        files = [audio.relative_to(path) for audio in find_audio(path)]
        return path, [
            {"audio": str(f), "family": f.parts[0] if by_folder and f.parent.parts else ""} for f in files
        ]
    if path.suffix.lower() in AUDIO_SUFFIXES:
        return path.parent, [{"audio": path.name}]
    fault = "is no folder, recording or CSV manifest with an `audio` column"
    raise ConfigError(f"{path}: {fault if path.exists() else 'does not exist'}")


def _checked_rows(name: str, root: Path, rows: list[Row], folds: Collection[int] | None) -> list[Row]:
    """Check a manifest's rows, and keep those that are in `folds`, or all of them."""
    if not rows:
        raise ConfigError(f"{name}: holds no recordings")
    seen = set()
    for row in rows:
        if not (row.get("fold") or "0").isdecimal():
            raise ConfigError(f"{name}: {row['audio']}: the fold must be a whole number, not {row['fold']!r}")
        if bool(row.get("fold")) != bool(rows[0].get("fold")):
            raise ConfigError(f"{name}: {row['audio']}: give a fold for every recording, or for none")
        if (audio := (root / row["audio"]).resolve()) in seen:
            raise ConfigError(f"{name}: {row['audio']} is there twice, and could be trained and scored on")
        seen.add(audio)
    if folds and not (rows := [row for row in rows if row.get("fold") and int(row["fold"]) in folds]):
        raise ConfigError(f"{name}: no recording is in fold {', '.join(map(str, folds))}")
    return rows


def _labels(audio: Path, named: Path | None, duration: float, report: Report, **reading: Any) -> Labels:
    """Find and read a recording's annotation, and report any doubt that it is the right file."""
    if (choice := choose_annotation(audio, named)) is None:
        example = f"{audio.stem}.onsets"
        raise AnnotationError(f"{audio}: no annotation, such as {example} beside it or in annotations/")
    if choice.doubt:
        report(choice.doubt)
    elif choice.passed_over:
        report(f"{choice.path}: is used, not {', '.join(path.name for path in choice.passed_over)}")
    labels = read_labels(choice.path, duration=duration, recording=audio, **reading)
    # A note such as "1.5 m from the microphone" reads as a label, and only the sound shows that it is none.
    if choice.path.suffix.lower() in (".txt", ".csv", ".tsv") and report is not say_nothing:
        found = analyse(prepare_detector(device="cpu"), audio).onsets()
        if doubt := doubt_about_labels(choice.path, labels, found.times):
            report(doubt)
    return labels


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
    """List the recordings in a folder, manifest or dataset. Each is decoded once, to find faults early.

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
    given: dict[Path, Labels] = {}
    if is_dataset(path):
        name, root, pairs = "the dataset", Path(), dataset_pairs(path, audio, annotation)
        rows = [{**pair.tags, "audio": str(pair.partner)} for pair in pairs]
        given = {pair.partner: pair.labels for pair in pairs}
    else:
        name, (root, rows) = str(path), _rows(Path(path), by_folder=not need_onsets)
    recordings = []
    rows = _checked_rows(name, root, rows, folds)
    for row in tqdm(rows, "Checking recordings", unit="file", disable=None, leave=False):
        file, named = root / row["audio"], root / row["annotation"] if row.get("annotation") else None
        deque(reader := AudioReader(file, RATE), maxlen=0)
        labels = given.get(file, Labels(np.zeros(0)))
        if need_onsets and not given:
            labels = _labels(file, named, reader.duration, report, **(reading or {}))
        tags: dict[str, Any] = {key: row.get(key, "") for key in ("family", "set")}
        tags |= {"fold": int(row["fold"]) if row.get("fold") else None, "split": row.get("split", "").lower()}
        whole = Recording(file, reader.duration, merge_close(labels.onsets), labels=labels, **tags)
        parts = [whole] if labels.checked is None else whole.stretches(labels.stretches(whole.duration))
        if not parts:
            report(f"{file}: is passed over, as no stretch of it is marked as checked")
        recordings += parts
    return recordings
