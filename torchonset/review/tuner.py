"""Fine-tuning: from the checked stretches to a new model and its scores.

The training runs in a process of its own, so that the server keeps answering and can stop it. That process
runs this module. It reads its task from stdin and prints its progress, so it ends if the server is killed.
"""

import os
import pickle
import re
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import PIPE, STDOUT, Popen
from tempfile import TemporaryDirectory
from typing import Any

import torch

from torchonset.core.devices import device_of
from torchonset.errors import TorchonsetError, UsageError, message_of
from torchonset.review.document import Document, Interrupted
from torchonset.review.files import why_unwritable
from torchonset.review.model import Model
from torchonset.review.models import Models
from torchonset.review.stretches import Stretch, f_measure, hold_out, write_manifest
from torchonset.train.config import FusionConfig

_COMMAND = [sys.executable, "-m", __name__]
Use = Callable[[Model], None]


class Tuner:
    """Fine-tunes in a thread and saves the new model. That is passed to `use`, unless it scores worse.

    `status` has a `state`: idle, preparing, training (with its `progress`), scoring, worse, stopped or
    failed. A run that is stopped or fails saves nothing.
    """

    def __init__(self, documents: list[Document], models: Models, config: FusionConfig, use: Use) -> None:
        self._documents, self._models, self._config, self._use = documents, models, config, use
        self.status: dict[str, Any] = {"state": "idle"}
        self._thread, self._is_stopped = ThreadPoolExecutor(1), False
        self._process: Any = None
        # Each run starts from the review's first model, as a tuned one may have seen what is held out now.
        if models.network == models.start.detector.name:
            config.init = str(models.start.checkpoint or models.network)
        if config.trainer.accelerator == "auto":
            device = device_of(models.start.detector)
            config.trainer.accelerator = device.type
            config.trainer.devices = [device.index] if device.index else 1

    def prepare(self) -> None:
        """Start the process ahead of a run, as importing Lightning takes as long as the training itself."""
        if self._process is None or self._process.poll() is not None:
            env = os.environ | {"PYTHONSAFEPATH": "1"}  # No file in the working folder may pass for a module.
            self._process = Popen(_COMMAND, stdin=PIPE, stdout=PIPE, stderr=STDOUT, env=env)

    def start(self) -> None:
        if self.status["state"] in ("preparing", "training", "scoring"):
            raise UsageError("fine-tuning is running already")
        self.prepare()
        self.status, self._is_stopped = {"state": "preparing"}, False
        self._thread.submit(self._run)

    def stop(self) -> None:
        """End the run and the process, and wait for both."""
        self._is_stopped = True
        if self._process:
            self._process.kill()
        self._thread.submit(lambda: self._process and self._process.wait()).result()

    def clear_message(self) -> None:
        """Withdraw what was said about the last run, once the labels or the model have changed."""
        if self.status["state"] in ("worse", "stopped", "failed"):
            self.status = {"state": "idle"}

    def _run(self) -> None:
        try:
            with TemporaryDirectory(prefix="torchonset-") as temporary:
                self.status = self._tune(Path(temporary, "tuned.safetensors"))
        except Exception as error:  # the page must be told of the end, whatever it was
            failure = {"state": "failed", "message": message_of(error)}
            self.status = {"state": "stopped"} if self._is_stopped else failure

    def _tune(self, trained: Path) -> dict[str, Any]:
        models, stretches, left_out = self._models, [], []
        if message := why_unwritable(models.folder):
            raise PermissionError(message)
        for document in self._documents:
            try:
                stretches += document.checked(self._end_if_stopped)
            except (TorchonsetError, OSError):  # the list of files shows why
                left_out.append(document.file.name)
        training, held = hold_out(stretches, needs_classes=bool(models.start.detector.classes))
        self._train(training, trained)
        self.status, new, old = {"state": "scoring"}, models.load(trained), models.in_use
        f = {model: f_measure(model, held, self._end_if_stopped) for model in {models.start, old, new}}
        scores = {"before": f[models.start], "after": f[new], "left_out": left_out}
        tuned = models.add(trained, scores | {"held": {"onsets": sum(len(each.onsets) for each in held)}})
        if f[new] >= f[old]:
            self._use(tuned)
            return {"state": "idle"}
        verdict = f"{tuned.title} scores worse (F {f[new]:.3f} against {f[old]:.3f})"
        return {"state": "worse", "message": f"{verdict}, so {old.title} stays in use."}

    def _train(self, stretches: Sequence[Stretch], output: Path) -> None:
        manifest, last = write_manifest(stretches, output.parent), b""
        with self._process as process:
            pickle.dump((torch.get_num_threads(), self._config, manifest, output), process.stdin)
            process.stdin.close()
            for line in filter(bytes.strip, process.stdout):
                if share := re.search(rb"trained: ([\d.]+)", last := line):
                    self.status = {"state": "training", "progress": float(share[1])}
        if code := process.returncode:
            raise TorchonsetError(last.decode(errors="replace") if code == 1 else f"training died ({code})")

    def _end_if_stopped(self) -> None:
        if self._is_stopped:
            raise Interrupted


def _serve() -> None:
    """Train one model. Nothing is validated on, so the held-out parts choose neither step nor threshold."""
    from lightning.pytorch.callbacks import LambdaCallback

    from torchonset.train import read_recordings, train_fusion

    threads, config, manifest, output = pickle.load(sys.stdin.buffer)
    torch.set_num_threads(threads)

    def step(trainer: Any, *_: object) -> None:
        print(f"trained: {trainer.global_step / config.optimiser.steps:f}", flush=True)

    callbacks = [LambdaCallback(on_train_batch_end=step)]
    try:
        train_fusion(config, output, recordings=(read_recordings(manifest), []), callbacks=callbacks)
    except TorchonsetError as error:
        sys.exit(f"\n{error}")


if __name__ == "__main__":
    _serve()
