"""One recording under review: its edits, their history, and saving each before it is confirmed."""

import math
import threading
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchonset.errors import TorchonsetError, UsageError
from torchonset.evaluation.scoring import match_onsets
from torchonset.inference.analysis import Analysis
from torchonset.io.annotations.labels import Labels
from torchonset.io.files.outputs import backups_of, is_own
from torchonset.review import store
from torchonset.review.edits import Edits, is_near
from torchonset.review.model import Model, Peaks
from torchonset.review.places import Place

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
    """A line of the list of files. `state` is waiting, failed, new, edited or checked."""

    state: str = "waiting"
    message: str = ""
    duration: float = 0.0
    checked: float = 0.0
    doubtful: int = 0
    differences: int = 0


class Document:
    """The methods take the `model` in use and its `analysis` of the recording, and return a view."""

    def __init__(self, place: Place) -> None:
        self.place, self.summary = place, Summary()
        self._saved, self._revision = store.Saved(Edits()), ""
        self._source: Path | None = None
        self._undo: deque[store.Saved] = deque(maxlen=_UNDO_STEPS)
        self._redo: list[store.Saved] = []
        self._lock = threading.RLock()

    def view(self, model: Model, analysis: Analysis) -> dict[str, Any]:
        with self._lock:
            self._refresh(analysis.duration)
            return self._view(model, analysis)

    def labels(self, duration: float) -> Labels:
        """The person's onsets as they are on the disk now."""
        with self._lock:
            self._refresh(duration)
            return Labels(self._saved.edits.own, self._saved.edits.checked)

    def edit(self, model: Model, analysis: Analysis, request: Mapping[str, Any]) -> dict[str, Any]:
        """Apply and save one action, if the request names the revision that is saved."""
        with self._lock, store.alone_in(self.place.labels.parent):
            self._refresh(analysis.duration)
            if request.get("revision") != self._revision + model.identity:
                raise Conflict(
                    "This file was changed in another tab, by another program or by a new model."
                    " Your last edit was not applied; this is what is saved now."
                )
            action, before = request.get("action"), self._saved
            if action in ("undo", "redo"):
                source, target = (self._undo, self._redo) if action == "undo" else (self._redo, self._undo)
                if not source:
                    raise UsageError(f"there is nothing to {action}")
                notice = self._save(_edits_for(model, source[-1]), model, analysis)
                source.pop()
                target.append(before)
            else:
                notice = self._save(self._changed(model, analysis, request), model, analysis)
                self._undo.append(before)
                self._redo.clear()
            return self._view(model, analysis) | {"notice": notice}

    def follow(self, model: Model, analysis: Analysis, earlier: set[str]) -> None:
        """Save a new model's onsets in place of those of the `earlier` ones. Edits and checks stay."""
        with self._lock:
            self._refresh(analysis.duration)
            if self._saved.model in earlier - {model.identity} and is_own(self.place.labels, "labels"):
                with store.alone_in(self.place.labels.parent):
                    self._refresh(analysis.duration)
                    self._save(_edits_for(model, self._saved), model, analysis)

    def _refresh(self, duration: float) -> None:
        source = self._source = self.place.source()
        if (revision := store.revision_of(source)) != self._revision:
            self._saved, self._revision = store.load(source, self.place.audio, duration), revision
            self._undo.clear()
            self._redo.clear()

    def _changed(self, model: Model, analysis: Analysis, request: Mapping[str, Any]) -> Edits:
        action, edits = str(request.get("action")), _edits_for(model, self._saved)
        if action == "threshold":
            return replace(edits, threshold=_number(request, "value", math.inf))
        if action not in _ACTIONS:
            raise UsageError(f"{action!r} is no action")
        # A loaded label may lie a little past the end.
        limit = float(np.max(edits.own, initial=analysis.duration)) + 1e-6
        times = [_number(request, key, limit) for key in _ACTIONS[action]]
        if action.endswith("check") and times[0] >= times[1]:
            raise UsageError("a stretch must end after it starts")
        changed: Edits = getattr(edits, action)(*times, model.peaks(analysis, edits.threshold).found)
        return changed

    def _save(self, edits: Edits, model: Model, analysis: Analysis) -> str:
        """Gives a line for the user if a file had to be moved aside."""
        path = self.place.labels
        backups = backups_of(path) if path.exists() and not is_own(path, "labels") else None
        store.save(path, edits, model.peaks(analysis, edits.threshold).found, model.identity)
        self.place.make_link()
        self._saved, self._revision = store.Saved(edits, model.identity), store.revision_of(path)
        if backups is not None and (now := backups_of(path)) != backups:
            return f"The {path.name} that was there is kept as {now[0].name}."
        return ""

    def _view(self, model: Model, analysis: Analysis) -> dict[str, Any]:
        edits = _edits_for(model, self._saved)
        peaks = model.peaks(analysis, edits.threshold)
        is_open = edits.is_open(peaks.times)
        matching = match_onsets(edits.own, peaks.times[peaks.is_onset & ~is_open], merge=0)
        checked = float(np.diff(edits.checked).sum())
        self.summary = Summary(
            "checked" if checked > analysis.duration - 1e-3 else "edited" if self._revision else "new",
            duration=analysis.duration,
            checked=checked,
            doubtful=int((is_doubtful := _unsettled(peaks, is_open)).sum()),
            differences=len(matching.misses) + len(matching.false_alarms),
        )
        is_other = self._saved.model not in ("", model.identity)
        return {
            "revision": self._revision + model.identity,
            "model": model.identity,
            "duration": analysis.duration,
            "rate": analysis.source_rate,
            "threshold": model.threshold if edits.threshold is None else edits.threshold,
            "range": [model.lowest, float(np.max(peaks.strengths, initial=2 * model.detector.threshold))],
            "own": edits.own.tolist(),
            "missed": matching.misses.tolist(),
            "rejected": matching.false_alarms.tolist(),
            "peaks": peaks.times[is_open].tolist(),
            "strengths": peaks.strengths[is_open].tolist(),
            "doubtful": peaks.times[is_doubtful].tolist(),
            "checked": edits.checked.tolist(),
            "undo": len(self._undo),
            "redo": len(self._redo),
            "saved": str(self.place.labels) if self._saved.model else "",
            "source": self._source.name if self._source else "",
            "notice": _OTHER_MODEL if is_other and self.summary.state != "checked" else "",
        }


def _unsettled(peaks: Peaks, is_open: np.ndarray) -> np.ndarray:
    """The doubtful peaks, but for the weak ones beside an onset, which stand for the same sound."""
    return peaks.is_doubtful & is_open & (peaks.is_onset | ~is_near(peaks.times, peaks.found))


def _edits_for(model: Model, saved: store.Saved) -> Edits:
    return saved.edits if saved.model == model.identity else replace(saved.edits, threshold=None)


def _number(request: Mapping[str, Any], key: str, limit: float) -> float:
    value = request.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= min(limit, 1e30):
        raise UsageError(f"{key} must be a number from 0 to {limit:g}, not {value!r}")
    return float(np.round(float(value), 6))
