"""Models as files: those that run without torchonset, and checkpoints of your own detectors."""

from torchonset.export.model import export_model
from torchonset.export.weights import save_detector

__all__ = ["export_model", "save_detector"]
