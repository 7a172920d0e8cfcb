"""Note onset detection with differentiable, batched torch modules."""

import importlib
from typing import TYPE_CHECKING, Any

from torchonset.errors import TorchonsetError

if TYPE_CHECKING:
    from torchonset.api import classify as classify
    from torchonset.api import classify_stretches as classify_stretches
    from torchonset.api import detect as detect
    from torchonset.api import detect_notes as detect_notes
    from torchonset.core.picking import PeakPicker as PeakPicker
    from torchonset.corpus import detect_many as detect_many
    from torchonset.detector import Detector as Detector
    from torchonset.detector import Resampled as Resampled
    from torchonset.export import export_model as export_model
    from torchonset.export import save_detector as save_detector
    from torchonset.families.classifier import load_classifier as load_classifier
    from torchonset.fusion.cue import Cue as Cue
    from torchonset.loss import OnsetLoss as OnsetLoss
    from torchonset.methods import create_detector as create_detector
    from torchonset.methods import list_methods as list_methods
    from torchonset.methods import register_method as register_method
    from torchonset.networks.registry import register_network as register_network
    from torchonset.stream.onset_stream import OnsetStream as OnsetStream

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

__all__ = ["TorchonsetError", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchonset' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
