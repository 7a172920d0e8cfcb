"""One press of the button: from the checked stretches to a new model and its scores."""

import logging
import shlex
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchonset.core.devices import device_of
from torchonset.errors import TorchonsetError
from torchonset.fusion.head import FusionHead, save_head
from torchonset.inference.models import own_copy, prepare_detector
from torchonset.io.files.outputs import write_output
from torchonset.methods import DEFAULT_METHOD
from torchonset.parallel.worker import WorkerDied
from torchonset.review.model import Model
from torchonset.review.places import free_model_path
from torchonset.review.process import TrainingProcess
from torchonset.review.tuning import Stretch, hold_out, score_stretches
from torchonset.train.config import FusionConfig


class Job:
    """Fine-tunes `start` on what `gather` gives, saves the model in `folder`, and hands it to `adopt`.

    `status` has a `state`: preparing, training (with its `progress`), scoring, done, stopped or failed.
    """

    def __init__(
        self,
        process: TrainingProcess,
        start: Model,
        config: FusionConfig,
        folder: Path,
        gather: Callable[[], Sequence[Stretch]],
        adopt: Callable[[Model], None],
    ) -> None:
        self.status: dict[str, Any] = {"state": "preparing"}
        self._start, self._config, self._folder = start, config, folder
        self._gather, self._adopt = gather, adopt
        self._process = process
        self._stopped = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self.status["state"] in ("preparing", "training", "scoring")

    def stop(self) -> None:
        self._stopped = True
        self._process.close()
        self._thread.join()

    def _run(self) -> None:
        try:
            self.status = self._tune()
        except Exception as error:  # the page must hear of the end, whatever it was
            if not (self._stopped or isinstance(error, TorchonsetError | OSError | WorkerDied)):
                logging.getLogger("torchonset").exception("fine-tuning failed")
            cause = (
                f"the training process ended with {error}" if isinstance(error, WorkerDied) else str(error)
            )
            self.status = {"state": "stopped"} if self._stopped else {"state": "failed", "message": cause}
        finally:
            self._process.close()

    def _tune(self) -> dict[str, Any]:
        began, start = time.monotonic(), self._start
        training, held = hold_out(self._gather())
        path = self._train(training)
        self.status = {"state": "scoring"}
        is_head = isinstance(start.detector, FusionHead)
        method = start.detector.name if is_head else DEFAULT_METHOD
        detector = prepare_detector(method, path, device_of(start.detector))
        tuned = Model(detector, detector.threshold, start.min_gap, path)
        before, after = score_stretches(start, held), score_stretches(tuned, held)
        self._adopt(tuned)
        words = ["torchonset", "detect", "CORPUS", "-o", "onsets", "--checkpoint", str(path)]
        words += ["--method", method] * (method != DEFAULT_METHOD)
        words += ["--min-gap", str(start.min_gap)] * bool(start.min_gap)
        return {
            "state": "done",
            "before": before.f_measure,
            "after": after.f_measure,
            "trained": _amount(training),
            "held": _amount(held),
            "seconds": time.monotonic() - began,
            "model": tuned.identity,
            "checkpoint": str(path),
            "command": subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words),
        }

    def _train(self, stretches: Sequence[Stretch]) -> Path:
        config, detector = self._config.model_copy(deep=True), self._start.detector
        if config.trainer.accelerator == "auto":
            device = device_of(detector)
            config.trainer.accelerator = device.type
            config.trainer.devices = [device.index] if device.index else 1
        self._folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix="torchonset-") as temporary:
            if isinstance(detector, FusionHead):
                config.init = str(Path(temporary, "start.safetensors"))
                save_head(own_copy(detector), config.init, {})
            result = Path(temporary, "tuned.safetensors")
            for share in self._process.run(config, stretches, result):
                self.status = {"state": "training", "progress": share}
            with write_output(path := free_model_path(self._folder), "model") as file:
                file.write(result.read_bytes())
        return path


def _amount(stretches: Sequence[Stretch]) -> dict[str, float]:
    return {
        "seconds": sum(each.end - each.start for each in stretches),
        "onsets": sum(len(each.onsets) for each in stretches),
    }
