"""The one way from a name, a checkpoint or a module to a model that is ready on its device."""

from collections.abc import Callable
from functools import lru_cache, partial
from os import PathLike
from typing import Any

import torch

from torchonset.core.placement import Device, built, checked_device, placed
from torchonset.detector import Detector, for_recordings
from torchonset.errors import UsageError
from torchonset.families.classifier import FamilyClassifier, load_classifier
from torchonset.methods import DEFAULT_METHOD, create_detector, is_registered
from torchonset.networks.layers import fold_once
from torchonset.notes import NoteCurves

_create_as_in_paper = partial(create_detector, paper=True)


def prepare_detector(
    method: str | Detector | None = None,
    checkpoint: str | PathLike[str] | None = None,
    device: Device = "auto",
    *,
    paper: bool = False,
    **options: Any,
) -> Detector:
    """Give a detector in eval mode on `device`. It may be shared, so change only an `own_copy` of it.

    Args:
        method: A name, or a detector, which is copied if it has to be moved.
        checkpoint: Weights in place of the shipped ones.
        device: As for `detect`.
        paper, options: The method's own, as for `create_detector`.
    """
    method = DEFAULT_METHOD if method is None else method
    options |= {"paper": True} if paper else {}
    if isinstance(method, Detector):
        if checkpoint is not None or options:
            given = "checkpoint" if checkpoint is not None else next(iter(options))
            raise UsageError(
                f"a detector has its own weights and options; pass {given} with a method's name only"
            )
        return placed(for_recordings(method), device)
    if not isinstance(method, str):
        raise UsageError(f"method must be a name or a detector, not {type(method).__name__}")
    if checkpoint is None and options.keys() <= {"paper"} and not is_registered(method):
        return _shipped(_create_as_in_paper if paper else create_detector, device, method)
    detector = built(partial(create_detector, method, checkpoint=checkpoint, **options))
    return placed(for_recordings(detector), device)


def prepare_classifier(
    checkpoint: str | PathLike[str] | None = None, device: Device = "auto"
) -> FamilyClassifier:
    """Give the shipped classifier, or that of a checkpoint, in eval mode on `device`. It may be shared."""
    if checkpoint is None:
        return _shipped(load_classifier, device)
    return placed(built(partial(load_classifier, checkpoint)), device)


def prepare_note_curves(device: Device) -> NoteCurves:
    """Give the shared model that measures notes, on `device`."""
    return _shipped(NoteCurves, device)


def _shipped(build: Callable[..., Any], device: Device, *name: str) -> Any:
    """Give a model that comes with the package. It is built once for each device."""
    return _cached(build, checked_device(_cached(build, torch.device("cpu"), *name), device), *name)


@lru_cache(maxsize=16)
def _cached(build: Callable[..., Any], device: torch.device, *name: str) -> Any:
    model = built(lambda: build(*name).to(device))
    built(partial(fold_once, model))
    return model
