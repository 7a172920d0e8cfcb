"""The models that a review offers, and the file that says which of them the user chose."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchonset.core.checkpoint import read_checkpoint, write_checkpoint
from torchonset.core.devices import device_of
from torchonset.errors import TorchonsetError
from torchonset.fusion.head import FusionHead
from torchonset.inference.models import prepare_detector
from torchonset.io.files.atomic import atomic_write
from torchonset.methods import DEFAULT_METHOD
from torchonset.review.model import Model
from torchonset.stored import review as earlier

CHOICE_FILE, VERSION = ".torchonset-review.json", 1


class Models:
    """The model `start` that a review begins with, and the files `tuned-N.safetensors` in `folder`.

    `labels` are the review's files of labels. They tell which model was in use if no choice was saved.

    Attributes:
        offered: The models, by each name that saved labels may know them by.
        in_use: The one that the user chose last, in any review that began with `start`.
        network: The method whose network is fine-tuned.
    """

    def __init__(self, folder: Path, start: Model, labels: Sequence[Path]) -> None:
        self.folder, self.start = folder, start
        self.network = start.detector.name if isinstance(start.detector, FusionHead) else DEFAULT_METHOD
        self.offered: dict[str, Model] = {}
        # A shipped model is known by its name, as an upgrade changes its weights.
        self._origin = start.identity if start.checkpoint else start.detector.name
        self._offer(start)
        for _, path in self._files():
            with suppress(TorchonsetError):
                self._offer(self.load(path))
        chosen = self._choices().get(self._origin)
        self.in_use = self.offered.get(chosen or earlier.model_in_use(labels, self.offered), start)
        if chosen is None and self.in_use is not start:
            with suppress(OSError):
                self.choose(self.in_use)

    def load(self, path: Path) -> Model:
        """Load a tuned model, without offering it."""
        detector = prepare_detector(self.network, path, device_of(self.start.detector))
        scores = read_checkpoint(path).training.get("review", {}).get("scores")
        return Model(detector, None, self.start.min_gap, path, scores)

    def add(self, trained: Path, scores: dict[str, Any]) -> Model:
        """Save a tuned model under a new name, as an earlier one may be in use on a corpus."""
        checkpoint, last = read_checkpoint(trained), max(dict(self._files()), default=0)
        path, training = self.folder / f"tuned-{last + 1}.safetensors", {"review": {"scores": scores}}
        write_checkpoint(path, replace(checkpoint, training=checkpoint.training | training))
        return self._offer(self.load(path))

    def choose(self, model: Model) -> None:
        """Put a model in use, once that choice is saved."""
        choices = self._choices() | {self._origin: model.identity}
        with atomic_write(self.folder / CHOICE_FILE, durable=True) as file:
            file.write(json.dumps({"version": VERSION, "chosen": choices}).encode())
        self.in_use = model

    def is_earlier(self, identity: str) -> bool:
        """Tell whether `identity` names the method `start` with other weights, as after an upgrade."""
        return identity not in self.offered and identity.rpartition("-")[0] == self._origin

    def _offer(self, model: Model) -> Model:
        model = self.offered.setdefault(model.identity, model)
        return self.offered.setdefault(earlier.identity_of(model.detector), model)

    def _choices(self) -> dict[str, str]:
        """Read the identity of the chosen model, by the model that each review began with."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            return dict(json.loads((self.folder / CHOICE_FILE).read_bytes())["chosen"])
        return {}

    def _files(self) -> list[tuple[int, Path]]:
        """List the tuned models with their numbers, in order."""
        names = (re.fullmatch(r"tuned-(\d+)\.safetensors", path.name) for path in self.folder.glob("tuned-*"))
        return sorted((int(name[1]), self.folder / name[0]) for name in names if name)
