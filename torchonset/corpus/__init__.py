"""What many recordings add: inputs and archives, engines, outputs and resuming.

inputs -> tasks -> groups of recordings -> an engine's pipelines -> results -> outputs
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchonset.corpus.many import detect_many
    from torchonset.corpus.results import FileResult
    from torchonset.inference.analysis import analyse_file
    from torchonset.inference.frames import file_frames

__all__ = ["FileResult", "analyse_file", "detect_many", "file_frames"]

# Decoding processes import this package too, and should not have to import torch.
_MODULES = {
    "FileResult": "corpus.results",
    "analyse_file": "inference.analysis",
    "detect_many": "corpus.many",
    "file_frames": "inference.frames",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"torchonset.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
