"""What a run's results are made with, so that a later run can tell whether they are still current.

It holds only what users name or store: the method, the options, the weights and a checkpoint's settings.
So it stays the same when classes or attributes are renamed, and when a setting with a default is added.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchonset.core.checkpoint import read_checkpoint
from torchonset.core.context import fingerprint
from torchonset.core.resources import shipped_config
from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job
from torchonset.detector import Detector
from torchonset.families.table import read_table
from torchonset.methods import METHODS
from torchonset.stored.tables import FORMER_WEIGHTS

_SHAPING = ("mixed_precision", "every", "curve", "audio_column", "key_column", "keep")


@dataclass(frozen=True)
class Recipe:
    """`weights` is a digest, and `settings` are plain JSON values. Those that are not in use are left out."""

    method: str
    weights: str | None
    settings: dict[str, Any]

    @property
    def digest(self) -> str:
        return _digest(json.dumps(asdict(self), sort_keys=True).encode())


def recipe_of(job: Job, checkpoint: Path | None = None, table: Path | None = None, **options: Any) -> Recipe:
    """Describe a job whose model was built from `checkpoint` and `table`, if they are given.

    Args:
        options: Whatever else shapes the outputs. None and False stand for an option that is not in use.
    """
    model: Any = job.detector or job.classifier
    method = model.name if job.detector else "classifier"
    given, usual = _options(job.settings), _options(Settings())
    settings = {name: value for name, value in given.items() if value != usual[name]} | options
    members = [each for each in model.modules() if isinstance(each, Detector) and each.name in METHODS]
    settings["method_thresholds"] = {member.name: member.threshold for member in members} or None
    rules = [METHODS[member.name] for member in members if METHODS[member.name].rule_based]
    settings["revision"] = max((each.edition for each in rules), default=None)
    settings["own_modules"] = fingerprint(model) or None
    settings["family"] = job.detector and job.classifier and _weights_digest(job.classifier)
    weights = _weights_digest(model)
    if checkpoint and weights not in FORMER_WEIGHTS:
        settings["checkpoint"] = read_checkpoint(checkpoint).settings
    if method == "adaptive":
        table = table or shipped_config("adaptive-paper" if options.get("paper") else "adaptive")
        settings["table"] = asdict(read_table(table), dict_factory=lambda items: _in_use(dict(items)))
    # A checkpoint that a table names counts by its settings too, and not by its path.
    text = json.dumps(_in_use(settings), default=lambda path: read_checkpoint(path).settings)
    return Recipe(method, weights, json.loads(text))


def _options(settings: Settings) -> dict[str, Any]:
    options = vars(settings.picking) | vars(settings.selection)
    options |= {name: getattr(settings, name) for name in _SHAPING}
    return options | ({"channel": "each"} if settings.each_channel else {})


def _in_use(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None and value is not False}


def _weights_digest(model: nn.Module) -> str | None:
    """Digest the tensors in sorted order, so that neither their names nor their order counts."""
    tensors = (each.cpu().reshape(-1).view(torch.uint8) for each in model.state_dict().values())
    digests = sorted(_digest(tensor.numpy().tobytes()) for tensor in tensors)
    return _digest("".join(digests).encode()) if digests else None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
