"""Edits on disk: a labels file, whose last comments tell the person's onsets from the model's.

One file holds both, so they still agree after the server is killed.
"""

import json
import os
import re
import textwrap
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchonset.errors import AnnotationError
from torchonset.evaluation import doubt_about_labels
from torchonset.io.annotations import Labels, read_labels
from torchonset.io.annotations.labels import render_labels
from torchonset.io.annotations.layouts import LABEL_SUFFIXES
from torchonset.io.files.outputs import original_of, write_output
from torchonset.io.files.text import decode_text
from torchonset.review.edits import Edits, Sounds, as_labels, sounds_by_time
from torchonset.review.files import ReviewFile
from torchonset.review.model import Detection, pick_peaks

VERSION = 3

_VERSION_LINE = re.compile(r"^# torchonset\.review version (\d+)", re.M)


@dataclass(frozen=True, eq=False)
class Saved:
    """A recording's labels.

    Attributes:
        thresholds: By a model's identity, where the person has set one.
        onsets: All that the file holds, both the model's and the person's.
        detected: Those that were the model's when the file was read.
        model: The identity of the model that they were saved with. It is empty for labels from elsewhere.
        recording: The digest of the recording that they were saved for, if that is known.
        source: The file that they are in.
        notice: What the page should say about that file, or about others that were passed over.
        doubt: Why the user should be asked before the file is taken for labels.
    """

    edits: Edits = field(default_factory=Edits)
    thresholds: Mapping[str, float] = field(default_factory=dict)
    onsets: Mapping[float, Sounds] = field(default_factory=dict)
    detected: Mapping[float, Sounds] = field(default_factory=dict)
    model: str = ""
    recording: str = ""
    source: Path | None = None
    notice: str = ""
    doubt: str = ""


class UnusableLabels(AnnotationError):
    """A file that is meant as labels is unreadable or in doubt. `answers` are the actions that settle it."""

    def __init__(self, message: str, *answers: str) -> None:
        super().__init__(message)
        self.answers = (*answers, "set aside")


def load_first(file: ReviewFile, detection: Detection, reading: Mapping[str, Any]) -> Saved:
    """Load the first of a file's annotations that holds onsets. `reading` has keywords for `read_labels`."""
    notice = ""
    for path in file.annotations():
        is_labels = (original_of(path) or path).name.lower().endswith(LABEL_SUFFIXES)
        try:
            saved = load(path, file.audio, detection, reading)
            if not (is_labels or saved.onsets):
                raise AnnotationError("it holds no onsets")
            return replace(saved, notice=notice)
        except AnnotationError as error:
            if is_labels:
                raise UnusableLabels(str(error)) from error
            notice += f"{path.name} is not used as labels: {str(error).removeprefix(f'{path}: ')}. "
    return Saved(notice=notice)


def load(source: Path, audio: Path, detection: Detection, reading: Mapping[str, Any]) -> Saved:
    """Load labels of any format. Those that mark no stretches count as checked throughout, as in training."""
    text = decode_text(source.read_bytes()) if (original_of(source) or source).suffix == ".onsets" else ""
    version, duration = _VERSION_LINE.search(text), detection.duration
    labels = read_labels(source, duration=duration, recording=audio, **({} if version else reading))
    edits = Edits(sounds_by_time(labels), checked=labels.stretches(duration), window=detection.window)
    saved = Saved(edits, onsets=edits.own, source=source, doubt=_doubt(source, labels, detection))
    if version and int(version[1]) > VERSION:
        raise AnnotationError(f"{source}: was saved by a newer torchonset; upgrade to review it")
    try:
        return _with_comments(saved, text) if version else saved
    except ValueError as error:
        raise AnnotationError(f"{source}: a comment of the review is damaged: {error}") from error


def _doubt(source: Path, labels: Labels, detection: Detection) -> str:
    """Say why labels from elsewhere should not count as checked throughout, if there is a reason."""
    found = pick_peaks(detection, detection.model.threshold).found
    inside = found.clip(labels.times.min(initial=np.inf), labels.times.max(initial=0))
    outside = (abs(found - inside) > detection.window).sum()
    is_partial = labels.checked is None and outside > max(6, len(found) / 4)
    partial = f"{source}: may cover only a part, as {outside} onsets are found before or after its labels"
    return doubt_about_labels(source, labels, found) or (partial if is_partial else "")


def _with_comments(saved: Saved, text: str) -> Saved:
    """Add what the review's comments say to labels that were read as a plain list."""
    model, recording = "".join(_values(text, "model")), "".join(_values(text, "recording"))
    # A threshold that names no model is that of the file's own.
    pairs = (value.partition(" ") for value in _values(text, "threshold") if value)
    thresholds = {name.strip() or model: min(_numbers([value])) for value, _, name in pairs}
    listed: dict[float, dict[str, None]] = {}
    for name, value in re.findall(r'(?m)^# detected(?: (".*"))?:(.*)', text):
        for time in _numbers([value]):
            listed.setdefault(time, {})[json.loads(name or '""')] = None
    # In a text editor, lines may since have been added, changed, deleted or marked as checked.
    detected = {time: sounds for time, sounds in saved.onsets.items() if listed.get(time) == sounds}
    times = np.array(list(detected))
    accepted = frozenset(times[saved.edits.is_checked(times)].tolist())
    own = {time: each for time, each in saved.onsets.items() if time not in detected or time in accepted}
    removed = _numbers(_values(text, "removed")).union(listed.keys() - saved.onsets.keys())
    spared = _numbers(_values(text, "spared"))
    edits = replace(saved.edits, own=own, removed=removed, spared=spared, accepted=accepted)
    edits = edits.leaving_open(times, np.full(len(times), True))
    return Saved(edits, thresholds, saved.onsets, detected, model, recording, saved.source)


def save(path: Path, saved: Saved, audio: Path) -> None:
    """Write labels, and return once they are on the disk."""
    edits = saved.edits
    lines = [f"# torchonset.review version {VERSION}", f"# suffix: {audio.suffix}"]
    lines += [f"# recording: {saved.recording}", f"# model: {saved.model}"]
    lines += [f"# threshold: {value!r} {model}" for model, value in saved.thresholds.items()]
    detected = edits.accepted.union(saved.onsets.keys() - edits.own.keys())
    for name in sorted({name for time in detected for name in saved.onsets[time]}):
        key = f"detected {json.dumps(name)}" if name else "detected"
        lines += _comments(key, [time for time in detected if name in saved.onsets[time]])
    lines += [*_comments("removed", edits.removed), *_comments("spared", edits.spared), ""]
    with write_output(path, "labels") as file:
        file.write(render_labels(as_labels(saved.onsets, edits.checked)))
        file.write("\n".join(lines).encode(errors="replace"))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock `folder`, so that no other server saves between this one's reading a file and writing it."""
    with ExitStack() as stack:
        with suppress(OSError, ImportError):  # Windows and some network drives have no such locks.
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _comments(key: str, times: Collection[float]) -> list[str]:
    """Spread times over as many comments as they need."""
    return [f"# {key}: {line}" for line in textwrap.wrap(" ".join(f"{time:.6f}" for time in sorted(times)))]


def _values(text: str, key: str) -> list[str]:
    return [value.strip() for value in re.findall(rf"(?m)^# {key}:(.*)", text)]


def _numbers(values: list[str]) -> frozenset[float]:
    numbers = frozenset(float(word) for value in values for word in value.split())
    if not all(0 <= number < np.inf for number in numbers):
        raise ValueError("numbers must be finite, and zero or more")
    return numbers
