"""The one way from a name, a checkpoint or a module to a model that is ready on its device."""

import copy
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import chain
from os import PathLike
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import nn

from torchonset.core.devices import device_of, resolve_device
from torchonset.core.precision import full_precision
from torchonset.detector import Detector
from torchonset.errors import UsageError
from torchonset.families.classifier import FamilyClassifier, load_classifier
from torchonset.fusion.network import fold_once
from torchonset.inference.note_curves import NoteCurves
from torchonset.methods import DEFAULT_METHOD, create_detector

Model = TypeVar("Model", bound=nn.Module)
Device = str | torch.device

_CPU = torch.device("cpu")
# For the shipped models on an accelerator, which nobody changes.
_HOST_COPIES: WeakKeyDictionary[nn.Module, Any] = WeakKeyDictionary()


def prepare_detector(
    method: str | Detector | None = None,
    checkpoint: str | PathLike[str] | None = None,
    device: Device = "auto",
    **options: Any,
) -> Detector:
    """A detector in eval mode on `device`. It may be shared, so change only an `own_copy` of it.

    Args:
        method: A name, or a detector, which is copied if it has to be moved.
        checkpoint: Weights in place of the shipped ones.
        device: As for `detect`.
        options: The method's own, as for `create_detector`.
    """
    method = DEFAULT_METHOD if method is None else method
    if isinstance(method, Detector):
        if checkpoint is not None or options:
            raise UsageError("a detector has its own weights; pass checkpoint with a method's name only")
        return placed(method, device)
    if not isinstance(method, str):
        raise UsageError(f"method must be a name or a detector, not {type(method).__name__}")
    if checkpoint is None and not options:
        return _shipped(create_detector, resolve_device(device), method)
    return _built(partial(create_detector, method, checkpoint=checkpoint, **options), resolve_device(device))


def prepare_classifier(
    checkpoint: str | PathLike[str] | None = None, device: Device = "auto"
) -> FamilyClassifier:
    """What `prepare_detector` is for detectors."""
    if checkpoint is None:
        return _shipped(load_classifier, resolve_device(device))
    return _built(partial(load_classifier, checkpoint), resolve_device(device))


def prepare_note_curves(device: torch.device) -> NoteCurves:
    return _shipped(NoteCurves, device)


def placed(model: Model, device: Device) -> Model:
    """`model` in eval mode on `device`: itself if it is so already, or else a copy."""
    wanted, now = resolve_device(device), device_of(model)
    there = wanted.type == now.type and wanted.index in (None, now.index or 0)
    if there and not (model.training and list(model.parameters())):
        return model
    return own_copy(model).to(wanted)


def own_copy(model: Model) -> Model:
    """A float32 copy on the CPU, in eval mode. Making it takes no memory on the model's device."""
    copies: dict[int, Any] = {}
    with torch.inference_mode(False):
        for tensor in chain(model.parameters(), model.buffers()):
            values = tensor.detach().to(_CPU, copy=True)
            is_weight = isinstance(tensor, nn.Parameter)
            copies[id(tensor)] = nn.Parameter(values, tensor.requires_grad) if is_weight else values
        return copy.deepcopy(model, copies).float().eval()


def on_host(model: Model) -> Model:
    """`model`, or its copy on the CPU if it is elsewhere."""
    if device_of(model).type == "cpu":
        return model
    return _HOST_COPIES[model] if model in _HOST_COPIES else own_copy(model)


@lru_cache(maxsize=8)
def _shipped(build: Callable[..., Any], device: torch.device, *name: str) -> Any:
    model = _built(partial(build, *name), device)
    if device.type != "cpu":
        _HOST_COPIES[model] = own_copy(model)
    else:
        with torch.inference_mode(False), full_precision(_CPU):
            fold_once(model)
    return model


def _built(build: Callable[[], Model], device: torch.device) -> Model:
    # The model may outlive the call, so it takes on none of the modes that the caller is in.
    with torch.inference_mode(False), full_precision(_CPU), _CPU:
        return build().to(device)
