"""One recording under review: its edits, their history, and saving each before it is confirmed."""

import math
import os
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchonset.errors import AudioError, TorchonsetError, UsageError
from torchonset.evaluation.scoring import DEFAULT_WINDOW, match_onsets
from torchonset.inference.analysis import Analysis
from torchonset.io.files.outputs import backups_of, is_own, move_aside
from torchonset.review import store
from torchonset.review.edits import Edits, is_near
from torchonset.review.files import ReviewFile
from torchonset.review.model import Model

_UNDO_STEPS = 200
_OTHER_MODEL = (
    "Saved with another model: your edits and checked stretches are kept, and the rest is detected afresh."
)
# The times that each action takes, in the order of the method of `Edits` with its name.
_ACTIONS = {
    "add": ("time",),
    "delete": ("time",),
    "dismiss": ("time",),
    "move": ("time", "to"),
    "check": ("start", "end"),
    "uncheck": ("start", "end"),
}


class Conflict(TorchonsetError):
    """An edit was made on a state that is no longer the saved one."""


@dataclass(frozen=True)
class Summary:
    """A line of the list of files.

    `state` is waiting, failed, new, edited or checked. `source` names labels that the review did not save.
    """

    state: str = "waiting"
    message: str = ""
    duration: float = 0.0
    checked: float = 0.0
    doubtful: int = 0
    differences: int = 0
    source: str = ""


class _Step(NamedTuple):
    """An edit in the history, and the labels that undoing or redoing it restores."""

    request: Mapping[str, Any]
    saved: store.Saved


class Document:
    """The methods take the `model` in use and its `analysis` of the recording, and return a view.

    Args:
        file: The recording.
        reading: Keywords of `read_labels`, for labels from elsewhere.
    """

    def __init__(self, file: ReviewFile, reading: Mapping[str, Any]) -> None:
        self.file, self.summary, self._reading = file, Summary(), reading
        self._saved, self._revision = store.Saved(), ""
        self._undo: deque[_Step] = deque(maxlen=_UNDO_STEPS)
        self._redo: list[_Step] = []
        self._lock = threading.RLock()

    def view(self, model: Model, analysis: Analysis) -> dict[str, Any]:
        with self._lock:
            self._refresh(analysis.duration)
            return self._view(model, analysis)

    def revision(self, model: Model) -> str:
        """That of the view which the files on the disk would give now."""
        return store.revision_of(self.file.annotations()) + model.identity

    def edits(self, slowed_duration: float) -> Edits:
        """As they are on the disk now."""
        with self._lock:
            self._refresh(slowed_duration)
            return self._saved.edits

    def edit(self, model: Model, analysis: Analysis, request: Mapping[str, Any]) -> dict[str, Any]:
        """Apply and save one action, if the request names the revision that is saved."""
        action = request.get("action")
        with self._lock, store.locked(self.file.labels.parent):
            try:
                self._refresh(analysis.duration)
            except store.UnreadableLabels:
                if action != "set aside":
                    raise
                return self._save(store.Saved(), model, analysis, keep_file=True) | self._view(
                    model, analysis
                )
            if request.get("revision") != self._revision + model.identity:
                raise Conflict(
                    "the file had been changed in another tab, by another program or by a new model, so the"
                    " edit was not applied"
                )
            before = self._saved
            if action in ("undo", "redo"):
                source, target = (self._undo, self._redo) if action == "undo" else (self._redo, self._undo)
                if not source or source[-1].request.get("tab") != request.get("tab"):
                    raise UsageError(f"there is nothing to {action} in this tab")
                reply = self._save(source[-1].saved, model, analysis) | {"step": source[-1].request}
                target.append(_Step(source.pop().request, before))
            else:
                changed = self._changed(model, analysis, request)
                reply = self._save(changed, model, analysis, keep_file=action == "set aside")
                self._undo.append(_Step(request, before))
                self._redo.clear()
            return reply | self._view(model, analysis)

    def switch_model(self, model: Model, analysis: Analysis, earlier: set[str]) -> None:
        """Save a new model's onsets in place of those of the `earlier` ones. Edits and checks stay."""
        with self._lock:
            self._refresh(analysis.duration)
            if self._saved.model in earlier - {model.identity} and is_own(self.file.labels, "labels"):
                # If this save fails, nothing of the person's is lost, and their next edit reports the cause.
                with store.locked(self.file.labels.parent), suppress(OSError):
                    self._refresh(analysis.duration)
                    self._save(self._saved, model, analysis)

    def _refresh(self, slowed_duration: float) -> None:
        if not slowed_duration:
            raise AudioError(f"{self.file.audio}: holds no sound")
        paths, slow = self.file.annotations(), self.file.selection.slow
        if (revision := store.revision_of(paths)) != self._revision:
            saved = store.load_first(paths, self.file.audio, slowed_duration / slow, self._reading)
            self._remember(saved, revision)
            self._undo.clear()
            self._redo.clear()

    def _remember(self, saved: store.Saved, revision: str) -> None:
        edits = replace(saved.edits, window=DEFAULT_WINDOW / self.file.selection.slow)
        self._saved, self._revision = replace(saved, edits=edits), revision

    def _changed(self, model: Model, analysis: Analysis, request: Mapping[str, Any]) -> store.Saved:
        action, saved = str(request.get("action")), self._saved
        if action == "set aside":
            return store.Saved()
        if action == "threshold":
            threshold = _number(request, "value", math.inf)
            return replace(saved, thresholds={**saved.thresholds, model.identity: threshold})
        if action not in _ACTIONS:
            raise UsageError(f"{action!r} is no action")
        # A loaded label may lie a little past the end.
        limit = float(np.max(saved.edits.own, initial=analysis.duration / self.file.selection.slow)) + 1e-6
        times = [_number(request, key, limit) for key in _ACTIONS[action]]
        if action.endswith("check") and times[0] >= times[1]:
            raise UsageError("a stretch must end after it starts")
        found = model.peaks(analysis, saved.thresholds.get(model.identity)).found
        return replace(saved, edits=getattr(saved.edits, action)(*times, found))

    def _save(
        self, saved: store.Saved, model: Model, analysis: Analysis, keep_file: bool = False
    ) -> dict[str, Any]:
        """Gives a `backup` message if the file there was kept. `keep_file` keeps even the review's own."""
        path = self.file.labels
        if message := why_unwritable(path.parent):
            raise PermissionError(message)
        backups = backups_of(path) if path.exists() and (keep_file or not is_own(path, "labels")) else None
        if keep_file and is_own(path, "labels"):
            move_aside(path)
        saved = store.Saved(saved.edits, model.identity, saved.thresholds, path)
        found = model.peaks(analysis, saved.thresholds.get(model.identity)).found
        store.save(path, saved, found, self.file.audio)
        self.file.make_link()
        self._remember(saved, store.revision_of([path]))
        if backups is not None and (now := backups_of(path)) != backups:
            return {"backup": f"The {path.name} that was there is kept as {now[0].name}."}
        return {}

    def _view(self, model: Model, analysis: Analysis) -> dict[str, Any]:
        saved, slow = self._saved, self.file.selection.slow
        edits, duration = saved.edits, analysis.duration / slow
        threshold = saved.thresholds.get(model.identity, model.threshold)
        peaks = model.peaks(analysis, threshold)
        is_open = edits.is_open(peaks.times)
        # A weak peak beside an onset stands for the same sound.
        is_doubtful = peaks.is_doubtful & is_open
        is_doubtful &= peaks.is_onset | ~is_near(peaks.times, peaks.found, edits.window)
        # Not matched one to one, as the model gives a single onset for the several labels of a chord.
        missed = edits.own[~is_near(edits.own, peaks.found, edits.window)]
        overruled = peaks.times[peaks.is_onset & ~is_open]
        rejected = match_onsets(edits.own, overruled, window=edits.window, merge=0).false_alarms
        checked = float(np.diff(edits.checked).sum())
        is_saved_here = bool(saved.model) and saved.source == self.file.labels
        source = saved.source.name if saved.source else ""
        self.summary = Summary(
            "checked" if checked > max(duration - 1e-3, 0) else "edited" if saved.source else "new",
            duration=duration,
            checked=checked,
            doubtful=int(is_doubtful.sum()),
            differences=len(missed) + len(rejected),
            source="" if is_saved_here else source,
        )
        notices = [*saved.passed_over, why_unwritable(self.file.labels.parent)]
        if saved.model not in ("", model.identity) and self.summary.state != "checked":
            notices.append(_OTHER_MODEL)
        return {
            "revision": self._revision + model.identity,
            "model": model.identity,
            "duration": duration,
            "rate": analysis.source_rate,
            "slow": slow,
            "threshold": threshold,
            "usual": model.detector.threshold,
            "range": [model.lowest, float(np.max(peaks.strengths, initial=2 * model.detector.threshold))],
            "own": edits.own.tolist(),
            "missed": missed.tolist(),
            "rejected": rejected.tolist(),
            "peaks": peaks.times[is_open].tolist(),
            "strengths": peaks.strengths[is_open].tolist(),
            "doubtful": peaks.times[is_doubtful].tolist(),
            "checked": edits.checked.tolist(),
            "undo": len(self._undo),
            "redo": len(self._redo),
            "tabs": {
                name: steps[-1].request.get("tab") if steps else None
                for name, steps in (("undo", self._undo), ("redo", self._redo))
            },
            "saved": str(self.file.labels) if is_saved_here else "",
            "source": source,
            "notice": " ".join(filter(None, notices)),
        }


def why_unwritable(folder: Path) -> str:
    """A message if nothing can be saved in `folder`, which need not exist yet. Otherwise empty."""
    existing = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if os.access(existing, os.W_OK):
        return ""
    return f"{existing} is read-only, so nothing can be saved. Start again with -o and another folder."


def reason(error: Exception) -> str:
    """An error's message, without the number that Python puts before those of the system."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


def _number(request: Mapping[str, Any], key: str, limit: float) -> float:
    value = request.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= min(limit, 1e30):
        raise UsageError(f"{key} must be a number from 0 to {limit:g}, not {value!r}")
    return float(np.round(float(value), 6))
