"""A review: the files that it was given, the model in use, and fine-tuning."""

import logging
import os
import shlex
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from torchonset.errors import TorchonsetError, UsageError
from torchonset.inference.analysis import Analysis
from torchonset.io.audio import AudioReader, audio_info
from torchonset.methods import DEFAULT_METHOD
from torchonset.review.detection import BackgroundDetection, Outcome
from torchonset.review.document import Document, Summary, reason
from torchonset.review.files import ReviewFile
from torchonset.review.job import Job
from torchonset.review.model import Model
from torchonset.review.process import TrainingProcess
from torchonset.review.tuned import Tuned, TunedModels
from torchonset.review.tuning import Stretch, checked_stretches
from torchonset.train.config import FusionConfig

# Seconds that a request waits for detection before the page is told to ask again.
_TIMEOUT = 1.0


class NotReady(Exception):
    """The file's detection is still running."""


class Session:
    """Files are known by their numbers alone, so no request can name another one.

    Args:
        files: The recordings.
        models: The model to begin with, from which each fine-tuning starts, and those tuned so far.
        config: Of fine-tuning.
        reading: Keywords of `read_labels`, for labels from elsewhere.
        arguments: The input and the options for the `detect` command that the page shows.
    """

    def __init__(
        self,
        files: Sequence[ReviewFile],
        models: TunedModels,
        config: FusionConfig,
        reading: Mapping[str, Any],
        arguments: Sequence[str],
    ) -> None:
        self.documents = [Document(file, reading) for file in files]
        self._models, self._config, self._arguments = models, config, arguments
        self._used: set[str] = set()
        self._job: Job | None = None
        self._process: TrainingProcess | None = None
        self._lock = threading.Lock()
        self._tuned, in_use = models.earlier([file.labels for file in files])
        self.model = self._tuned.model if self._tuned and in_use else models.start
        self._detection = self._detect(self.model)

    def close(self) -> None:
        self.stop_tuning()
        self._detection.close()
        if self._process:
            self._process.close()

    def status(self, open_file: int | None = None) -> dict[str, Any]:
        """With the `revision` of the file that the page has open, so that it sees changes from elsewhere."""
        # The job comes first: once it is done, its model is in use.
        tuning = self._job.status if self._job else {"state": "idle"}
        model, detection, revision = self.model, self._detection, None
        tuned = self._tuned and self._describe(self._tuned)
        if open_file is not None and 0 <= open_file < len(self.documents):
            with suppress(TorchonsetError, OSError):
                revision = self.documents[open_file].revision(model)
        return {
            "model": model.identity,
            "title": model.title,
            "start": self._models.start.title,
            "tuned": tuned,
            "tuning": tuning | tuned if tuned and tuning["state"] == "done" else tuning,
            "revision": revision,
            # `heard` means that detection has finished. Version 0.2.0 gave the key that name.
            "files": [
                {"name": each.file.name, "heard": number in detection.done, **vars(each.summary)}
                for number, each in enumerate(self.documents)
            ],
        }

    def analysis(self, number: int) -> tuple[Model, Analysis]:
        with self._lock:
            model, detection = self.model, self._detection
        if (analysis := detection.analysis(number, _TIMEOUT)) is None:
            raise NotReady
        return model, analysis

    def view(self, number: int) -> dict[str, Any]:
        with _noting_failure(self.documents[number]):
            return self.documents[number].view(*self.analysis(number))

    def edit(self, number: int, request: Mapping[str, Any]) -> dict[str, Any]:
        view = self.documents[number].edit(*self.analysis(number), request)
        with self._lock:
            if self._job and self._job.status["state"] in ("failed", "stopped"):
                self._job = None  # its message was about the labels as they were
            if request["action"] == "check":  # fine-tuning is likely to follow
                self._process = self._process or TrainingProcess()
        return view

    def tune(self) -> None:
        """Always from the first model, which was not trained on what is held out."""
        with self._lock:
            if self._job and self._job.is_running:
                raise UsageError("fine-tuning is running already")
            process, self._process = self._process or TrainingProcess(), None
            self._job = Job(process, self._models, self._config, self._checked, self._adopt)

    def stop_tuning(self) -> None:
        if job := self._job:
            job.stop()

    def revert(self) -> None:
        """Go back to the first model. The fine-tuned one stays on offer."""
        self.stop_tuning()
        self._job = None
        self._use(self._models.start)

    def resume(self) -> None:
        """Use the fine-tuned model again."""
        if self._tuned is None:
            raise UsageError("there is no fine-tuned model")
        self._use(self._tuned.model)

    def _adopt(self, tuned: Tuned) -> None:
        self._use(tuned.model)
        self._tuned = tuned

    def _use(self, model: Model) -> None:
        with self._lock:
            self._detection.close()
            self._used.add(self.model.identity)
            self.model, self._detection = model, self._detect(model)

    def _describe(self, tuned: Tuned) -> dict[str, Any]:
        model = tuned.model
        words = ["torchonset", "detect", *self._arguments, "--checkpoint", str(model.checkpoint)]
        words += ["--method", model.detector.name] * (model.detector.name != DEFAULT_METHOD)
        return (tuned.scores or {}) | {
            "model": model.identity,
            "title": model.title,
            "checkpoint": str(model.checkpoint),
            "command": subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words),
        }

    def _detect(self, model: Model) -> BackgroundDetection:
        files = [each.file for each in self.documents]
        detection = BackgroundDetection(model.detector, files, partial(self._on_detected, model))
        detection.start()
        return detection

    def _on_detected(self, model: Model, number: int, outcome: Outcome) -> None:
        document = self.documents[number]
        try:
            with _noting_failure(document):
                if isinstance(outcome, TorchonsetError):
                    raise outcome
                document.switch_model(model, outcome, self._used)
                document.view(model, outcome)
        except Exception as error:  # the detection thread must go on
            logging.getLogger("torchonset").warning("%s", reason(error))

    def _checked(self) -> tuple[list[Stretch], list[str]]:
        """The checked stretches, and the names of labelled files that cannot be read; the list shows why."""
        stretches, left_out = [], []
        for document in self.documents:
            file = document.file
            if not (document.summary.checked or file.annotations()):
                continue
            try:
                with _noting_failure(document):
                    edits = document.edits(_slowed_duration(document))
                stretches += checked_stretches(file.audio, file.selection, edits)
            except (TorchonsetError, OSError):
                left_out.append(file.name)
        return stretches, left_out


@contextmanager
def _noting_failure(document: Document) -> Iterator[None]:
    try:
        yield
    except (TorchonsetError, OSError) as error:
        audio = document.file.audio
        # The list shows the recording's name already, and has no room for folders.
        message = reason(error).removeprefix(f"{audio}: ").removeprefix(f"{audio.parent}{os.sep}")
        document.summary = Summary("failed", message)
        raise


def _slowed_duration(document: Document) -> float:
    """Raises if the recording has been moved or is damaged, which must not wait until training."""
    file = document.file
    audio_info(file.audio, file.selection)
    if document.summary.duration:
        return document.summary.duration * file.selection.slow
    # By decoding, as a header can be wrong.
    deque(reader := AudioReader(file.audio, 44_100, file.selection), maxlen=0)
    return reader.duration
