"""Putting a model on a device, once that device has been seen to compute it correctly."""

import copy
import logging
from collections.abc import Callable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchonset.core.devices import device_of, resolve_device
from torchonset.core.framewise import Framewise
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.precision import float32_by_default, full_precision
from torchonset.errors import UsageError, first_sentence

Model = TypeVar("Model", bound=nn.Module)
Result = TypeVar("Result")
Device = str | torch.device

_CPU = torch.device("cpu")
# For each accelerator and kind of model that has been tried: what is wrong, or None.
_FAULTS: dict[tuple[torch.device, type, str], str | None] = {}
# Rounding and TF32 stay far below this, and a wrong kernel lies far above.
_MOST_ERROR = 0.05


def placed(model: Model, device: Device) -> Model:
    """Give `model` in eval mode and float32 on its `checked_device`. It is copied unless it is so already."""
    wanted, now = checked_device(model, device), device_of(model)
    there = wanted.type == now.type and wanted.index in (None, now.index or 0)
    tensors = chain(model.buffers(), model.parameters())
    dtype = next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), torch.float32)
    if there and dtype == torch.float32 and not any(part.training for part in model.modules()):
        return model
    return built(lambda: own_copy(model).to(wanted))


def checked_device(model: nn.Module, device: Device) -> torch.device:
    """Resolve `device`, and check that `model` gives the CPU's results there. This is tried once.

    If it does not, "auto" gives the CPU with a warning, and any other name raises UsageError.
    """
    chosen = resolve_device(device)
    if chosen.type == "cpu" or not isinstance(model, Framewise):
        return chosen
    name = getattr(model, "name", type(model).__name__)
    first_use = (key := (chosen, type(model), name)) not in _FAULTS
    if first_use:
        _FAULTS[key] = _fault(model, name, chosen)
    if not (fault := _FAULTS[key]):
        return chosen
    if device != "auto":
        raise UsageError(f"device {device} cannot be used: {fault}")
    if first_use:
        logging.getLogger("torchonset").warning("torchonset: using the CPU and not %s: %s", chosen, fault)
    return _CPU


def _fault(model: Framewise, name: str, device: torch.device) -> str | None:
    """Compare the CPU with `device` on a second of the built-in phrase, and name any fault."""
    sound = torch.from_numpy(synthesise_phrase()[0][model.sample_rate // 4 :][: model.sample_rate])
    trial = own_copy(model)
    with torch.no_grad(), full_precision(_CPU), full_precision(device):
        expected = trial.frames(sound)
        try:
            found = trial.to(device).frames(sound.to(device)).cpu()
        except RuntimeError as error:
            return f"{name} fails there ({first_sentence(error)})"
    difference = _relative_error(found, expected)
    return None if difference <= _MOST_ERROR else f"{name} differs there from the CPU by {difference:.0%}"


def _relative_error(found: Tensor, expected: Tensor) -> float:
    """Give the mean error of the curves. Each is summed over frames, as a pitch may jump at a few."""
    errors = (found - expected).abs().sum(0) / (
        expected.abs().sum(0) + 1e-3 * expected.abs().sum(0).max() + 1e-12
    )
    return float(errors.nan_to_num(1.0).clamp(max=1.0).mean())


def own_copy(model: Model) -> Model:
    """Make a float32 copy on the CPU, in eval mode. That takes no memory on the model's device."""
    copies: dict[int, Any] = {}
    with torch.inference_mode(False):
        for tensor in chain(model.parameters(), model.buffers()):
            values = tensor.detach().to(_CPU, copy=True)
            is_weight = isinstance(tensor, nn.Parameter)
            copies[id(tensor)] = nn.Parameter(values, tensor.requires_grad) if is_weight else values
        return copy.deepcopy(model, copies).float().eval()


def built(build: Callable[[], Result]) -> Result:
    """Build a model in none of the modes that the caller is in, as it may outlive the call."""
    with torch.inference_mode(False), full_precision(_CPU), float32_by_default(), _CPU:
        return build()
