"""Note onset detection with differentiable, batched torch modules."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import TorchonsetError

if TYPE_CHECKING:
    from .api import detect
    from .detector import Detector
    from .methods import create_detector, list_methods

__version__ = "0.1.0"

# Imported on first use, so that `--help` and decoding workers never wait for torch.
_HOMES = {
    "Detector": "detector",
    "create_detector": "methods",
    "detect": "api",
    "list_methods": "methods",
}

__all__ = ["Detector", "TorchonsetError", "create_detector", "detect", "list_methods"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchonset' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
