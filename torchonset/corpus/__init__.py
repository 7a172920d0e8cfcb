"""What many recordings add: finding and reading the inputs, workers, outputs and resuming.

A run is divided into tasks, each an archive or a run of files. `tasks.Job.do` takes one from reading to
writing, and `engines.run_tasks` maps that over the cores of this machine, an accelerator or a Ray cluster.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchonset.corpus.many import FileResult, detect_many
    from torchonset.inference.analysis import analyse_file
    from torchonset.inference.frames import file_frames

__all__ = ["FileResult", "analyse_file", "detect_many", "file_frames"]

# These are imported on first use, so that wrong usage is reported without waiting for torch.
_MODULES = {"analyse_file": "inference.analysis", "file_frames": "inference.frames"}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module(f"torchonset.{_MODULES.get(name, 'corpus.many')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
