"""Edits on disk: a labels file, whose last comments tell the person's onsets from the detector's.

One file holds both, so no kill can leave them out of step.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchonset.errors import AnnotationError
from torchonset.io.annotations.labels import Labels, render_labels
from torchonset.io.annotations.reading import read_labels
from torchonset.io.files.outputs import write_output
from torchonset.io.files.stamps import digest_of
from torchonset.io.files.text import decode_text
from torchonset.review.edits import Edits, Times, as_times

VERSION = 1

_VERSION_LINE = re.compile(r"^# torchonset\.review version (\d+)", re.M)
_TIMES_A_LINE = 8


class Saved(NamedTuple):
    """`model` names the detector whose threshold `edits` holds. It is empty for labels from elsewhere."""

    edits: Edits
    model: str = ""


def revision_of(source: Path | None) -> str:
    """Changes whenever the saved labels do, whoever changes them."""
    if source is None:
        return ""
    return hashlib.sha256(os.fsencode(source) + digest_of(source).encode()).hexdigest()[:16]


def load(source: Path | None, audio: Path, duration: float) -> Saved:
    """Labels that mark no stretches count as checked throughout, as they do in training."""
    if source is None:
        return Saved(Edits())
    labels = read_labels(source, duration=duration, recording=audio)
    times, checked = as_times(labels.times), labels.stretches(duration)
    text = "" if labels.checked is None else decode_text(source.read_bytes())
    if not (version := _VERSION_LINE.search(text)):
        return Saved(Edits(times, checked=checked))
    if int(version[1]) > VERSION:
        raise AnnotationError(f"{source}: was saved by a newer torchonset; upgrade to review it")
    try:
        detected, removed, threshold = (_numbers(text, key) for key in ("detected", "removed", "threshold"))
    except ValueError as error:
        raise AnnotationError(f"{source}: a comment of the review is damaged: {error}") from error
    # In a text editor, lines may since have been added, deleted or marked as checked.
    own = times[~np.isin(times, detected) | labels.covers(times)]
    removed = np.union1d(removed, np.setdiff1d(detected, times))
    edits = Edits(own, removed, checked, float(threshold[0]) if len(threshold) else None)
    return Saved(edits, "".join(_words(text, "model")))


def save(path: Path, edits: Edits, found: Times, model: str) -> None:
    """Returns once the file is on the disk."""
    onsets = edits.onsets(found)
    lines = [f"# torchonset.review version {VERSION}", f"# model: {model}"]
    if edits.threshold is not None:
        lines.append(f"# threshold: {edits.threshold!r}")
    for key, times in (("detected", np.setdiff1d(onsets, edits.own)), ("removed", edits.removed)):
        words = [f"{time:.6f}" for time in times.tolist()]
        for first in range(0, len(words), _TIMES_A_LINE):
            lines.append(f"# {key}: {' '.join(words[first : first + _TIMES_A_LINE])}")
    with write_output(path, "labels") as file:
        file.write(render_labels(Labels(onsets, edits.checked)) + "\n".join([*lines, ""]).encode())


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    """Keep another server from saving between this one's look at a file and its own save."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                handle = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_EX)
        yield


def _words(text: str, key: str) -> list[str]:
    return " ".join(re.findall(rf"(?m)^# {key}:(.*)", text)).split()


def _numbers(text: str, key: str) -> Times:
    values = np.unique([float(word) for word in _words(text, key)])
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"`{key}` must be finite, and zero or more")
    return values
