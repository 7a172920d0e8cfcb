"""One recording under review: its edits, their history, and saving each before the page shows it."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from torchonset.errors import AudioError, TorchonsetError, UsageError, message_of
from torchonset.inference.analysis import analyse_file
from torchonset.io.files import ledger, outputs
from torchonset.review import store
from torchonset.review.edits import Peaks, as_labels
from torchonset.review.files import ReviewFile, why_unwritable
from torchonset.review.model import Detection, pick_peaks
from torchonset.review.models import Models
from torchonset.review.stretches import Stretch
from torchonset.review.view import describe

_UNDO_STEPS = 200
# The times that each action takes, in the order of the method of `Edits` with its name.
_ACTIONS = {"add": "time", "delete": "time", "move": "time to", "check": "start end", "uncheck": "start end"}

Request = Mapping[str, Any]
# It is called now and then during a long detection, and raises `Interrupted` to end that.
Progress = Callable[[], None]


class Interrupted(Exception):
    """The result of a detection is no longer wanted."""


class Conflict(TorchonsetError):
    """An edit was made on a state that is no longer the saved one."""


class Document:
    """The labels of one recording, as they are with the model in use.

    Attributes:
        summary: The file's line in the page's list. Its `state` is waiting, failed, asking, new, edited or
            checked. Its `source` names labels that the review did not save.
        detection: It is made when it is needed, and may be dropped to save memory.
    """

    def __init__(self, file: ReviewFile, models: Models, reading: Mapping[str, Any]) -> None:
        self.file, self._models, self._reading = file, models, reading
        self.summary: dict[str, Any] = {"state": "waiting"}
        self.detection: Detection | None = None
        self._saved, self._revision, self._digest = store.Saved(), "", ""
        # Each step is a request, and the labels that undoing or redoing it restores.
        self._history: dict[str, deque[tuple[Request, store.Saved]]] = {"undo": deque(), "redo": deque()}
        self._applied: deque[Any] = deque(maxlen=_UNDO_STEPS)
        self._lock = threading.RLock()

    def revision(self) -> str:
        """Name the view that the files on the disk would give now."""
        return f"{self.file.labels_digest()} {self.file.stamp()} {self._models.in_use.identity}"

    def detect(self, progress: Progress) -> Detection:
        """Give the detection of the model in use in the recording as it is now."""
        with self._lock:
            # The stamp is read before the analysis, so that a change during it shows afterwards.
            model, stamp, file, known = self._models.in_use, self.file.stamp(), self.file, self.detection
            if known and (known.model, known.stamp) == (model, stamp):
                return known
            analysis = analyse_file(model.detector, file.audio, selection=file.selection, progress=progress)
            if not analysis.duration:
                raise AudioError(f"{file.audio}: holds no sound")
            self.detection = detection = Detection(model, analysis, stamp, ledger.digest_of(file.audio)[:16])
            # The file gets the new onsets; if that fails, the view says so. Those of another method or
            # checkpoint stay until an edit replaces them.
            with suppress(OSError, TorchonsetError), store.locked(file.labels.parent):
                saved = self._refresh(detection)
                is_stale = saved.edits.onsets(self._peaks(saved, detection)) != saved.onsets
                if is_stale and (saved.model in self._models.offered or self._models.is_earlier(saved.model)):
                    self._save(saved, detection)
            return detection

    def view(self, progress: Progress) -> dict[str, Any]:
        """Give all that the page draws."""
        with self._loaded(progress) as detection:
            return self._view(detection)

    def checked(self, progress: Progress) -> list[Stretch]:
        """Give the checked stretches as they are on the disk now."""
        if not self.file.annotations():
            return []
        with self._loaded(progress):
            edits, file = self._saved.edits, self.file
        labels, spans = as_labels(edits.own, edits.checked), edits.checked.tolist()
        return [Stretch(file.audio, replace(file.selection, start=a, end=b), labels) for a, b in spans]

    def edit(self, request: Request, progress: Progress) -> dict[str, Any]:
        """Apply and save one action, if the request names the revision that is saved.

        The page repeats a request whose reply was lost, so one with a known `id` is not applied again.
        """
        with self._lock:
            detection, action = self.detect(progress), str(request.get("action"))
            with store.locked(self.file.labels.parent):
                try:
                    self._refresh(detection)
                except store.UnusableLabels as error:
                    if action not in error.answers:
                        raise
                    self._save(self._changed(detection, action, request), detection, action)
                else:
                    if request.get("id", object()) not in self._applied:
                        self._apply(detection, action, request)
            self._applied.append(request.get("id"))
            return self._view(detection)

    @contextmanager
    def _loaded(self, progress: Progress) -> Iterator[Detection]:
        """Lock the document and bring it up to date. A failure is shown in the list of files."""
        with self._lock:
            try:
                self._refresh(detection := self.detect(progress))
                yield detection
            except (TorchonsetError, OSError) as error:
                # The list shows the recording's name already, and has no room for folders.
                audio, is_question = self.file.audio, "keep" in getattr(error, "answers", ())
                state = "asking" if is_question else "failed"
                message = message_of(error).removeprefix(f"{audio}: ").removeprefix(f"{audio.parent}{os.sep}")
                self.summary = {"state": state, "message": message, "model": self._models.in_use.identity}
                raise

    def _apply(self, detection: Detection, action: str, request: Request) -> None:
        if request.get("revision") != self._revision_with(detection):
            raise Conflict("another tab, another program or a new model had changed the file")
        before, undo, redo = self._saved, self._history["undo"], self._history["redo"]
        if (steps := self._history.get(action)) is None:
            self._save(self._changed(detection, action, request), detection, action)
            undo.append((request, before))
            redo.clear()
        elif steps and steps[-1][0].get("tab") == request.get("tab"):
            self._save(steps[-1][1], detection)
            (redo if steps is undo else undo).append((steps.pop()[0], before))
        else:
            raise UsageError(f"there is nothing to {action} in this tab")

    def _changed(self, detection: Detection, action: str, request: Request) -> store.Saved:
        saved, identity = self._saved, detection.model.identity
        if action in ("keep", "set aside"):
            return replace(saved, model=identity) if action == "keep" else store.Saved()
        if action == "threshold":
            thresholds = {**saved.thresholds, identity: _number(request, "value", 1e30)}
            return replace(saved, model=identity, thresholds=thresholds)
        if action not in _ACTIONS:
            raise UsageError(f"{action!r} is no action")
        # A loaded label may lie a little past the end.
        limit = max([detection.duration, *saved.edits.own]) + 1e-6
        values: list[Any] = [_number(request, key, limit) for key in _ACTIONS[action].split()]
        if action.endswith("check") and values[0] >= values[1]:
            raise UsageError("a stretch must end after it starts")
        if action == "add" and isinstance(classes := request.get("classes"), list):
            values.append(list(map(str, classes)))
        return replace(saved, edits=getattr(saved.edits, action)(self._peaks(saved, detection), *values))

    def _refresh(self, detection: Detection) -> store.Saved:
        """Load the labels again if they or the recording have changed. Raise if they cannot be used yet."""
        revision, audio = self.file.labels_digest(), self.file.audio
        if (revision, detection.digest) != (self._revision, self._digest):
            saved = store.load_first(self.file, detection, self._reading)
            # Labels that name no recording belong to the one that they were first seen with.
            seen_with = self._saved.recording if revision == self._revision else detection.digest
            names = {name: model.identity for name, model in self._models.offered.items()}
            thresholds = {names.get(name, name): value for name, value in saved.thresholds.items()}
            saved = replace(saved, thresholds=thresholds, recording=saved.recording or seen_with)
            self._remember(saved, revision, detection)
            self._history = {name: deque(maxlen=_UNDO_STEPS) for name in self._history}
        saved, doubt = self._saved, self._saved.doubt
        if saved.source and saved.recording != detection.digest:
            doubt = f"{audio}: has changed since {saved.source.name} was made, so the labels may not fit it"
        if doubt:
            raise store.UnusableLabels(doubt, "keep")
        return saved

    def _remember(self, saved: store.Saved, revision: str, detection: Detection) -> None:
        self._saved = replace(saved, edits=replace(saved.edits, window=detection.window))
        self._revision, self._digest = revision, detection.digest

    def _save(self, saved: store.Saved, detection: Detection, action: str = "") -> None:
        """Save labels with the model's onsets. Another's file, or one that is set aside, gets a backup."""
        path, model = self.file.labels, self._model_of(saved, detection)
        if message := why_unwritable(path.parent):
            raise PermissionError(message)
        is_kept = path.is_file() and (action == "set aside" or not outputs.is_own(path, "labels"))
        if action == "set aside" and outputs.is_own(path, "labels"):
            outputs.move_aside(path)
        onsets = saved.edits.onsets(self._peaks(saved, detection))
        saved = replace(saved, onsets=onsets, model=model, recording=detection.digest, source=path, doubt="")
        store.save(path, saved, self.file.audio)
        self.file.make_link()
        backups = outputs.backups_of(path) if is_kept else []
        notice = f"The {path.name} that was there is kept as {backups[0].name}. " if backups else ""
        self._remember(replace(saved, notice=notice), self.file.labels_digest(), detection)

    def _revision_with(self, detection: Detection) -> str:
        return f"{self._revision} {detection.stamp} {detection.model.identity}"

    def _view(self, detection: Detection) -> dict[str, Any]:
        saved, model = self._saved, self._model_of(self._saved, detection)
        self.summary, view = describe(self.file, saved, detection, self._peaks(saved, detection), model)
        steps = {name: steps[-1][0] if steps else None for name, steps in self._history.items()}
        return view | steps | {"revision": self._revision_with(detection)}

    def _model_of(self, saved: store.Saved, detection: Detection) -> str:
        """Name the model whose onsets are shown. An upgrade's new weights change no file unasked."""
        is_held = detection.model is self._models.start and self._models.is_earlier(saved.model)
        return saved.model if is_held else detection.model.identity

    def _peaks(self, saved: store.Saved, detection: Detection) -> Peaks:
        model = self._model_of(saved, detection)
        peaks = pick_peaks(detection, saved.thresholds.get(model, detection.model.threshold))
        return peaks if model == detection.model.identity else saved.edits.holding(peaks, saved.detected)


def _number(request: Request, key: str, limit: float) -> float:
    value = request.get(key)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= limit:
        raise UsageError(f"{key} must be a number from 0 to {limit:g}, not {value!r}")
    return round(float(value), 6)
