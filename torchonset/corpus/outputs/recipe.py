"""What a run's results are made with, so that a later run can tell whether they are still current.

It holds only what users name or store: the method, the options, the weights and a checkpoint's settings.
So it stays the same when classes or attributes are renamed, and when a setting with a default is added.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchonset.core.checkpoint import read_checkpoint
from torchonset.core.context import fingerprint
from torchonset.core.framewise import Framewise
from torchonset.core.resources import shipped_config
from torchonset.corpus.inputs import InputOptions
from torchonset.detector import Detector
from torchonset.families.table import read_table
from torchonset.inference.settings import PickOptions, Settings
from torchonset.methods import METHODS
from torchonset.strength.revision import REVISION


@dataclass(frozen=True)
class RunRecipe:
    """`weights` is a digest, and `settings` are plain JSON values. Those that are not in use are left out."""

    method: str
    weights: str | None
    settings: dict[str, Any]

    @property
    def digest(self) -> str:
        return _digest(json.dumps(asdict(self), sort_keys=True).encode())


def result_options(settings: Settings, inputs: InputOptions) -> dict[str, Any]:
    """The options that shape the results, as far as they are not at their defaults."""
    given, usual = (vars(each) | vars(each.selection) for each in (settings, Settings()))
    names = [*(field.name for field in fields(PickOptions)), "start", "end", "channel", "slow"]
    options = {
        name: given[name] for name in (*names, "mixed_precision", "every") if given[name] != usual[name]
    }
    options |= {"channel": "each"} if inputs.each_channel else {}
    return options | _in_use({"audio_column": inputs.audio_column, "key_column": inputs.key_column})


def recipe_of(
    model: Framewise, options: Mapping[str, Any], checkpoint: Path | None = None, table: Path | None = None
) -> RunRecipe:
    """The recipe of a detector or a classifier, which was built from `checkpoint` and `table` if given.

    In `options`, None and False stand for an option that is not in use.
    """
    method = model.name if isinstance(model, Detector) else "classifier"
    members = [each for each in model.modules() if isinstance(each, Detector) and each.name in METHODS]
    settings = {**options, "method_thresholds": {member.name: member.threshold for member in members} or None}
    if any(METHODS[member.name].rule_based for member in members):
        settings["revision"] = REVISION
    settings["own_modules"] = fingerprint(model) or None
    if checkpoint:
        settings["checkpoint"] = checkpoint
    if method == "adaptive":
        table = table or shipped_config("adaptive-paper" if options.get("paper") else "adaptive")
        settings["table"] = asdict(read_table(table), dict_factory=lambda items: _in_use(dict(items)))
    # A checkpoint counts by its settings, not by its path.
    text = json.dumps(_in_use(settings), default=lambda path: read_checkpoint(path).settings)
    return RunRecipe(method, _weights_digest(model), json.loads(text))


def _in_use(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None and value is not False}


def _weights_digest(model: nn.Module) -> str | None:
    """Sorted, so that neither the names of the tensors nor their order counts."""
    tensors = (each.cpu().reshape(-1).view(torch.uint8) for each in model.state_dict().values())
    digests = sorted(_digest(tensor.numpy().tobytes()) for tensor in tensors)
    return _digest("".join(digests).encode()) if digests else None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
