"""Note onset detection with differentiable, batched torch modules."""

import importlib
from typing import TYPE_CHECKING, Any

from torchonset.errors import TorchonsetError

if TYPE_CHECKING:
    from torchonset.api import classify, classify_stretches, detect, detect_notes
    from torchonset.core.picking import PeakPicker
    from torchonset.corpus import detect_many
    from torchonset.detector import Detector, Resampled
    from torchonset.export import export_model, save_detector
    from torchonset.families.classifier import load_classifier
    from torchonset.fusion.cue import Cue
    from torchonset.loss import OnsetLoss
    from torchonset.methods import create_detector, list_methods, register_method
    from torchonset.networks.registry import register_network
    from torchonset.stream.onset_stream import OnsetStream

__version__ = "0.4.0"

# Imported on first use, so that `--help` and decoding workers never wait for torch.
_HOMES = {
    "Cue": "fusion.cue",
    "Detector": "detector",
    "OnsetLoss": "loss",
    "OnsetStream": "stream",
    "PeakPicker": "core.picking",
    "Resampled": "detector",
    "classify": "api",
    "classify_stretches": "api",
    "create_detector": "methods",
    "detect": "api",
    "detect_many": "corpus",
    "detect_notes": "api",
    "export_model": "export",
    "list_methods": "methods",
    "load_classifier": "families.classifier",
    "register_method": "methods",
    "register_network": "networks.registry",
    "save_detector": "export",
}

__all__ = [
    "Cue",
    "Detector",
    "OnsetLoss",
    "OnsetStream",
    "PeakPicker",
    "Resampled",
    "TorchonsetError",
    "classify",
    "classify_stretches",
    "create_detector",
    "detect",
    "detect_many",
    "detect_notes",
    "export_model",
    "list_methods",
    "load_classifier",
    "register_method",
    "register_network",
    "save_detector",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchonset' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
