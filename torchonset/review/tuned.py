"""Fine-tuned models on the disk: saving one with its scores, and finding it again in the next review."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torchonset.core.checkpoint import read_checkpoint, write_checkpoint
from torchonset.core.devices import device_of
from torchonset.errors import TorchonsetError
from torchonset.fusion.head import FusionHead
from torchonset.inference.models import prepare_detector
from torchonset.methods import DEFAULT_METHOD
from torchonset.review import store
from torchonset.review.model import Model


class Tuned(NamedTuple):
    """A fine-tuned model. `origin` names the one that its review began with; `scores` may be unknown."""

    model: Model
    origin: str
    scores: dict[str, Any] | None


class TunedModels:
    """The files `tuned-N.safetensors` in `folder`, for a review begun with `start`."""

    def __init__(self, folder: Path, start: Model) -> None:
        self.folder, self.start = folder, start
        # A shipped model is known by its name, as an upgrade changes its weights.
        self._origin = start.identity if start.checkpoint else start.detector.name

    def load(self, path: Path) -> Tuned:
        first = self.start.detector
        method = first.name if isinstance(first, FusionHead) else DEFAULT_METHOD
        detector = prepare_detector(method, path, device_of(first))
        # Version 0.2.0 saved no such notes.
        notes = read_checkpoint(path).training.get("review", {})
        model = Model(detector, detector.threshold, self.start.min_gap, path)
        return Tuned(model, notes.get("origin", DEFAULT_METHOD), notes.get("scores"))

    def save(self, trained: Path, scores: dict[str, Any]) -> Tuned:
        """Each model gets a new name, as an earlier one may be in use on a corpus."""
        checkpoint = read_checkpoint(trained)
        training = checkpoint.training | {"review": {"origin": self._origin, "scores": scores}}
        path = self._path(max(self._numbers(), default=0) + 1)
        write_checkpoint(path, replace(checkpoint, training=training))
        return self.load(path)

    def earlier(self, labels: Sequence[Path]) -> tuple[Tuned | None, bool]:
        """The model to offer from an earlier review, and whether that review ended with it in use.

        It is the one that the most recently saved of `labels` names, or else the newest. It is not put
        in use if this review begins with another model than that one did.
        """
        newest_first = sorted(filter(os.path.isfile, labels), key=os.path.getmtime, reverse=True)
        named = next(filter(None, map(store.model_of, newest_first)), "")
        models = [each for each in self._load_all() if each.model.identity != self.start.identity]
        tuned = next((each for each in models if each.model.identity == named), models[0] if models else None)
        return tuned, bool(tuned and tuned.origin == self._origin and named in ("", tuned.model.identity))

    def _load_all(self) -> Iterator[Tuned]:
        """The newest first."""
        for number in sorted(self._numbers(), reverse=True):
            with suppress(TorchonsetError):
                yield self.load(self._path(number))

    def _numbers(self) -> list[int]:
        names = (re.fullmatch(r"tuned-(\d+)", path.stem) for path in self.folder.glob("tuned-*.safetensors"))
        return [int(name[1]) for name in names if name]

    def _path(self, number: int) -> Path:
        return self.folder / f"tuned-{number}.safetensors"
