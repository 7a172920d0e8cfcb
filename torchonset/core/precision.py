"""Keeping signal processing in float32: band powers span far more than half precision can hold."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch


def autocast_is_on(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A block in which the caller's autocast, if any, does not act on `device`."""
    return torch.autocast(device.type, enabled=False) if autocast_is_on(device) else nullcontext()


@contextmanager
def float32_by_default() -> Iterator[None]:
    """A block for building models, so that their filters do not depend on the caller's default dtype."""
    previous = torch.get_default_dtype()
    if previous == torch.float32:  # the setting is shared by all threads, so leave it alone where possible
        yield
        return
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)
