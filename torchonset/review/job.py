"""One fine-tuning run: from the checked stretches to a new model and its scores."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchonset.core.devices import device_of
from torchonset.errors import TorchonsetError, UsageError
from torchonset.evaluation.scoring import Score
from torchonset.fusion.head import FusionHead, save_head
from torchonset.inference.models import own_copy
from torchonset.parallel.worker import WorkerDied
from torchonset.review.document import reason, why_unwritable
from torchonset.review.model import Model
from torchonset.review.process import TrainingProcess
from torchonset.review.tuned import Tuned, TunedModels
from torchonset.review.tuning import Stretch, hold_out, score_stretch
from torchonset.train.config import FusionConfig


class Job:
    """Fine-tunes in a thread, saves the new model among `models`, and passes it to `adopt`.

    `gather` gives the stretches to use, and the names of the files that it had to leave out. `status` has
    a `state`: preparing, training (with its `progress`), scoring, done, stopped or failed. A run that is
    stopped or fails saves nothing.
    """

    def __init__(
        self,
        process: TrainingProcess,
        models: TunedModels,
        config: FusionConfig,
        gather: Callable[[], tuple[list[Stretch], list[str]]],
        adopt: Callable[[Tuned], None],
    ) -> None:
        self.status: dict[str, Any] = {"state": "preparing"}
        self._process, self._models, self._config = process, models, config
        self._gather, self._adopt = gather, adopt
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
            with TemporaryDirectory(prefix="torchonset-") as temporary:
                self._adopt(self._tune(Path(temporary, "tuned.safetensors")))
            self.status = {"state": "done"}
        except Exception as error:  # the page must be told of the end, whatever it was
            if not (self._stopped or isinstance(error, TorchonsetError | OSError | WorkerDied)):
                logging.getLogger("torchonset").exception("fine-tuning failed")
            cause = "the training process ended with " * isinstance(error, WorkerDied) + reason(error)
            self.status = {"state": "stopped"} if self._stopped else {"state": "failed", "message": cause}
        finally:
            self._process.close()

    def _tune(self, trained: Path) -> Tuned:
        if message := why_unwritable(self._models.folder):
            raise UsageError(message)
        began = time.monotonic()
        stretches, left_out = self._gather()
        training, held = hold_out(stretches)
        self._train(training, trained)
        self.status = {"state": "scoring"}
        scores = {
            "before": self._f_measure(self._models.start, held),
            "after": self._f_measure(self._models.load(trained).model, held),
            "trained": _amount(training),
            "held": _amount(held),
            "left_out": left_out,
            "seconds": time.monotonic() - began,
        }
        return self._models.save(trained, scores)

    def _train(self, stretches: Sequence[Stretch], output: Path) -> None:
        config, detector = self._config.model_copy(deep=True), self._models.start.detector
        if config.trainer.accelerator == "auto":
            device = device_of(detector)
            config.trainer.accelerator = device.type
            config.trainer.devices = [device.index] if device.index else 1
        if isinstance(detector, FusionHead):
            config.init = str(output.with_name("start.safetensors"))
            save_head(own_copy(detector), config.init, {})
        for share in self._process.run(config, stretches, output):
            self.status = {"state": "training", "progress": share}

    def _f_measure(self, model: Model, stretches: Sequence[Stretch]) -> float:
        total = Score()
        for stretch in stretches:
            total += score_stretch(model, stretch)
            if self._stopped:
                raise InterruptedError
        return total.f_measure


def _amount(stretches: Sequence[Stretch]) -> dict[str, float]:
    return {
        "seconds": sum((each.end - each.start) / each.selection.slow for each in stretches),
        "onsets": sum(len(each.onsets) for each in stretches),
    }
