"""Edits on disk: a labels file, whose last comments tell the person's onsets from the detector's.

One file holds both, so they still agree after the server is killed.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchonset.errors import AnnotationError, TorchonsetError
from torchonset.io.annotations.labels import Labels, render_labels
from torchonset.io.annotations.layouts import LABEL_SUFFIXES
from torchonset.io.annotations.reading import MAX_MEGABYTES, read_labels
from torchonset.io.files.outputs import original_of, write_output
from torchonset.io.files.stamps import digest_of
from torchonset.io.files.text import decode_text
from torchonset.review.edits import Edits, Times, as_times

VERSION = 2

_VERSION_LINE = re.compile(r"^# torchonset\.review version (\d+)", re.M)
_TIMES_A_LINE = 8


@dataclass(frozen=True, eq=False)
class Saved:
    """A recording's labels.

    Attributes:
        model: The identity of the model that they were saved with. Empty for labels from elsewhere.
        thresholds: By a model's identity, where the person has set one.
        source: The file that they are in.
        passed_over: Why other files beside the recording were not loaded.
    """

    edits: Edits = field(default_factory=Edits)
    model: str = ""
    thresholds: Mapping[str, float] = field(default_factory=dict)
    source: Path | None = None
    passed_over: tuple[str, ...] = ()


class UnreadableLabels(AnnotationError):
    """A file that is meant as labels cannot be loaded. The page offers to set it aside."""


def revision_of(paths: Sequence[Path]) -> str:
    """Changes whenever these files do, whoever changes them."""
    contents = b"".join(os.fsencode(path) + digest_of(path).encode() for path in paths)
    return hashlib.sha256(contents).hexdigest()[:16]


def load_first(paths: Sequence[Path], audio: Path, duration: float, reading: Mapping[str, Any]) -> Saved:
    """The first of `paths` that holds onset labels. `reading` has keywords for `read_labels`."""
    reasons: list[str] = []
    for path in paths:
        is_labels = (original_of(path) or path).name.lower().endswith(LABEL_SUFFIXES)
        try:
            saved = load(path, audio, duration, reading)
            if not is_labels:
                _refuse_other_lists(path, saved.edits.own, reading)
            return replace(saved, passed_over=tuple(reasons))
        except AnnotationError as error:
            if is_labels:
                raise UnreadableLabels(str(error)) from error
            reasons.append(f"{path.name} is not used as labels: {str(error).removeprefix(f'{path}: ')}.")
    return Saved(passed_over=tuple(reasons))


def load(source: Path, audio: Path, duration: float, reading: Mapping[str, Any]) -> Saved:
    """Labels that mark no stretches count as checked throughout, as they do in training."""
    text = _text(source)
    version = _VERSION_LINE.search(text)
    labels = read_labels(source, duration=duration, recording=audio, **({} if version else reading))
    times, checked = as_times(labels.times), labels.stretches(duration)
    if not version:
        return Saved(Edits(times, checked=checked), source=source)
    if int(version[1]) > VERSION:
        raise AnnotationError(f"{source}: was saved by a newer torchonset; upgrade to review it")
    model = "".join(_comments(text, "model"))
    try:
        detected, removed = (_numbers(" ".join(_comments(text, key))) for key in ("detected", "removed"))
        # Version 1 has one threshold, which is that of `model` and has no name after it.
        pairs = (comment.partition(" ") for comment in _comments(text, "threshold") if comment)
        thresholds = {name.strip() or model: _numbers(value).item() for value, _, name in pairs}
    except ValueError as error:
        raise AnnotationError(f"{source}: a comment of the review is damaged: {error}") from error
    # In a text editor, lines may since have been added, deleted or marked as checked.
    own = times[~np.isin(times, detected) | labels.covers(times)]
    removed = np.union1d(removed, np.setdiff1d(detected, times))
    return Saved(Edits(own, removed, checked, np.intersect1d(own, detected)), model, thresholds, source)


def save(path: Path, saved: Saved, found: Times, audio: Path) -> None:
    """Returns once the file is on the disk."""
    edits = saved.edits
    onsets = edits.onsets(found)
    lines = [f"# torchonset.review version {VERSION}", f"# suffix: {audio.suffix}", f"# model: {saved.model}"]
    lines += [f"# threshold: {value!r} {model}" for model, value in saved.thresholds.items()]
    detected = np.union1d(np.setdiff1d(onsets, edits.own), edits.accepted)
    for key, times in (("detected", detected), ("removed", edits.removed)):
        words = [f"{time:.6f}" for time in times.tolist()]
        for first in range(0, len(words), _TIMES_A_LINE):
            lines.append(f"# {key}: {' '.join(words[first : first + _TIMES_A_LINE])}")
    comments = "\n".join([*lines, ""]).encode(errors="replace")
    with write_output(path, "labels") as file:
        file.write(render_labels(Labels(onsets, edits.checked)) + comments)


def model_of(path: Path) -> str:
    """The identity of the model that a review saved these labels with. Empty for any other file."""
    text = _text(path)
    return "".join(_comments(text, "model")) if _VERSION_LINE.search(text) else ""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock `folder`, so that no other server saves between this one's reading a file and writing it."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _refuse_other_lists(path: Path, times: Times, reading: Mapping[str, Any]) -> None:
    if not len(times):
        raise AnnotationError("it holds no onsets")
    is_plain_table = path.suffix.lower() in (".txt", ".csv", ".tsv") and not any(reading.values())
    if is_plain_table and not (times % 1).any() and not re.search(r"\d[.,]\d", _text(path)):
        raise AnnotationError("its times are all whole seconds, as in a track list")


def _text(path: Path) -> str:
    """Empty if the file is missing, binary or too large, which `read_labels` reports where it matters."""
    with suppress(OSError, TorchonsetError):
        if path.stat().st_size <= MAX_MEGABYTES << 20:
            return decode_text(path.read_bytes())
    return ""


def _comments(text: str, key: str) -> list[str]:
    return [value.strip() for value in re.findall(rf"(?m)^# {key}:(.*)", text)]


def _numbers(words: str) -> Times:
    values = np.unique([float(word) for word in words.split()])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError("numbers must be finite, and zero or more")
    return values
