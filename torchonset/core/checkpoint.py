"""Weights on disk: safetensors, with a versioned JSON header that says how to rebuild the model."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from torchonset.errors import CheckpointError
from torchonset.io.files.outputs import write_output

FORMAT_VERSION = 1

Model = TypeVar("Model", bound=nn.Module)


@dataclass(frozen=True)
class Checkpoint:
    """`kind` is "fusion", "classifier" or "ica". `training` records how the weights were made."""

    kind: str
    settings: dict[str, Any]
    weights: dict[str, Tensor]
    training: dict[str, Any] = field(default_factory=dict)


def _digest(weights: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(weights):
        digest.update(weights[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def write_checkpoint(path: str | PathLike[str], checkpoint: Checkpoint) -> None:
    weights = {name: value.detach().cpu().contiguous() for name, value in checkpoint.weights.items()}
    if not all(value.isfinite().all() for value in weights.values()):
        raise CheckpointError(f"{path}: not written, as training diverged; try a lower learning rate")
    header = {
        "format_version": FORMAT_VERSION,
        "kind": checkpoint.kind,
        "settings": checkpoint.settings,
        "training": checkpoint.training,
        "sha256": _digest(weights),
    }
    with write_output(Path(path), "model") as file:
        file.write(save(weights, {"torchonset": json.dumps(header)}))


def read_checkpoint(path: str | PathLike[str], kind: str | None = None) -> Checkpoint:
    """Read and verify a checkpoint, which must be of `kind` if that is given."""
    if not Path(path).is_file():
        raise CheckpointError(f"{path}: no such checkpoint file")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["torchonset"])
            weights = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        if header["format_version"] > FORMAT_VERSION:
            raise CheckpointError(
                f"{path}: format version {header['format_version']} is newer than this torchonset reads"
                f" ({FORMAT_VERSION}); upgrade torchonset"
            )
        checkpoint = Checkpoint(header["kind"], dict(header["settings"]), weights, header["training"])
        intact = header["sha256"] == _digest(weights)
    except CheckpointError:
        raise
    except (SafetensorError, OSError) as error:
        raise CheckpointError(f"{path}: damaged, or not a safetensors file ({error})") from error
    except (KeyError, TypeError, ValueError) as error:
        raise CheckpointError(f"{path}: not a torchonset checkpoint, or its header is damaged") from error
    if not intact:
        raise CheckpointError(f"{path}: damaged: the weights do not match their checksum")
    if kind not in (None, checkpoint.kind):
        raise CheckpointError(f"{path}: this checkpoint is of kind {checkpoint.kind!r}, not {kind!r}")
    return checkpoint


def load_model(path: str | PathLike[str], kind: str, build: Callable[[dict[str, Any]], Model]) -> Model:
    """Build a model from a checkpoint's settings and give it the weights."""
    checkpoint = read_checkpoint(path, kind)
    try:
        # Building draws initial weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            model = build(checkpoint.settings)
        model.load_state_dict(checkpoint.weights)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise CheckpointError(f"{path}: the settings and weights do not make a model ({cause})") from error
    return model.eval()
