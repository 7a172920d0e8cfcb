"""Choosing the device, and checking that it works."""

import logging
import warnings
from functools import cache
from itertools import chain

import torch
from torch import nn

from torchonset.errors import UsageError, first_sentence


def resolve_device(device: str | torch.device = "auto") -> torch.device:
    """The named device, checked to work. "auto" takes CUDA, then MPS, then the CPU."""
    if device == "auto":
        return _best_device()
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise UsageError(f"unknown device {device!r}; try auto, cpu, cuda, cuda:1 or mps") from error
    if chosen.type == "cuda":
        present = (chosen.index or 0) < torch.cuda.device_count()
        if present and (fault := _cuda_fault(chosen)):
            raise UsageError(f"device {device} cannot be used: {fault}")
    elif chosen.type == "mps":
        present = not chosen.index and torch.backends.mps.is_available()
    else:
        present = chosen.type == "cpu" or chosen.type == getattr(
            torch.accelerator.current_accelerator(True), "type", None
        )
    if not present:
        raise UsageError(f"device {device} is not available on this machine")
    return chosen


def device_of(module: nn.Module) -> torch.device:
    """Where a module's tensors are; the CPU if it has none."""
    tensors = chain(module.buffers(), module.parameters())
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


@cache
def _best_device() -> torch.device:
    if torch.cuda.device_count():
        if not (fault := _cuda_fault(torch.device("cuda"))):
            return torch.device("cuda")
        logging.getLogger("torchonset").warning("torchonset: using the CPU, as CUDA does not work: %s", fault)
    return torch.device("mps" if torch.backends.mps.is_available() else "cpu")


@cache
def _cuda_fault(device: torch.device) -> str | None:
    """Why a card cannot compute. torch also counts those whose driver or architecture is too old for it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
        return first_sentence(error)
    return None
