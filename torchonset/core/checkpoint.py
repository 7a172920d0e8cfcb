"""Weights on disk: safetensors, with a versioned JSON header that says how to rebuild the model."""

import hashlib
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchonset.core.framewise import Framewise
from torchonset.errors import CheckpointError, first_sentence
from torchonset.io.files.outputs import write_output

FORMAT_VERSION = 2
MAX_CONTEXT_SECONDS = 120
# Room for the windows and filters that a model computes from its settings.
MAX_UNSTORED_VALUES = 20_000_000

# Settings of any model whose cost shows neither in its weights nor in its context.
_RANGES = {
    "frame_rate": (1, 2000),
    "max_frequency": (20, 1_000_000),
    "bands": (0, 4096),
    "attacks": (0, 4096),
}
_FACTORIES = {
    *(torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn, torch.eye),
    *(torch.arange, torch.linspace, torch.logspace, torch.hann_window, torch.hamming_window),
}

Model = TypeVar("Model", bound=nn.Module)


@dataclass(frozen=True)
class Checkpoint:
    """`kind` is "fusion", "classifier" or "ica". `training` says how the weights were made."""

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


def with_tuples(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn the lists of JSON back into tuples, so that stored settings equal those of a config."""
    return {key: tuple(each) if isinstance(each, list) else each for key, each in settings.items()}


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
    except (KeyError, TypeError, ValueError, RecursionError) as error:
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
        _check_settings(checkpoint.settings)
        # Building draws initial weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]), _AllocationLimit(checkpoint.weights):
            model = build(checkpoint.settings)
        _check_context(model)
        model.load_state_dict(checkpoint.weights)
    except (KeyError, TypeError, ValueError, RuntimeError, ArithmeticError, MemoryError) as error:
        cause = first_sentence(error)
        raise CheckpointError(f"{path}: the settings and weights do not make a model ({cause})") from error
    return model.eval()


def _check_settings(value: object, name: str = "") -> None:
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else zip(repeat(name), value):
            _check_settings(each, key)
    elif isinstance(value, int | float) and name in _RANGES:
        least, most = _RANGES[name]
        if not least <= value <= most:
            raise ValueError(f"{name} must be from {least} to {most:,}, not {value}")


class _AllocationLimit(TorchFunctionMode):
    """Refuses, before they take any memory, far more or larger tensors than a checkpoint has weights for.

    Building on the meta device would not do: filters are designed from real values, and cached.
    """

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self._values: float = MAX_UNSTORED_VALUES + 2 * sum(value.numel() for value in weights.values())
        self._parameters = 1000 + 4 * len(weights)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            self._values -= _size_of(func, args, kwargs)
            self._parameters -= func is torch.empty
            if self._values < 0 or self._parameters < 0:
                raise ValueError("they describe a model far larger than the weights")
        return func(*args, **kwargs)


def _size_of(factory: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> float:
    """How many values a call would make. The first call on the meta device would cost a second of imports."""
    if factory is torch.arange:
        start, stop, step = (0, *args, 1)[:3] if len(args) < 2 else (*args, 1)[:3]
        return float((kwargs.get("end", stop) - start) / kwargs.get("step", step))
    if factory in (torch.linspace, torch.logspace):
        return kwargs.get("steps") or args[-1]
    shape = kwargs.get("size", args[0] if args and isinstance(args[0], Sequence) else args)
    sizes = [size for size in shape if isinstance(size, int) and not isinstance(size, bool)]
    return math.prod(sizes * 2 if factory is torch.eye and len(sizes) == 1 else sizes)


def _check_context(model: nn.Module) -> None:
    """Dilations and frame rates change no weight's shape, but each row of audio is padded by the context."""
    for module in model.modules():
        if isinstance(module, Framewise):
            seconds = (module.reach_before + module.reach_after + module.hop) / module.sample_rate
            if seconds > MAX_CONTEXT_SECONDS:
                raise ValueError(f"its context is over the limit of {MAX_CONTEXT_SECONDS} s")
