"""Note onset detection with differentiable, batched torch modules."""

import importlib
from typing import TYPE_CHECKING, Any

from .errors import TorchonsetError

if TYPE_CHECKING:
    from .api import detect
    from .classification import classify, classify_stretches
    from .corpus import detect_many
    from .detector import Detector
    from .export import export_model
    from .fusion.classifier import load_classifier
    from .methods import create_detector, list_methods
    from .stream import OnsetStream

__version__ = "0.1.0"

# Imported on first use, so that `--help` and decoding workers never wait for torch.
_HOMES = {
    "Detector": "detector",
    "OnsetStream": "stream",
    "classify": "classification",
    "classify_stretches": "classification",
    "create_detector": "methods",
    "detect": "api",
    "detect_many": "corpus",
    "export_model": "export",
    "list_methods": "methods",
    "load_classifier": "fusion.classifier",
}

__all__ = [
    "Detector",
    "OnsetStream",
    "TorchonsetError",
    "classify",
    "classify_stretches",
    "create_detector",
    "detect",
    "detect_many",
    "export_model",
    "list_methods",
    "load_classifier",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchonset' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
