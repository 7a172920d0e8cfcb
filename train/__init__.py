"""Training from Python. It needs the `[train]` extra, which is imported on first use."""

import importlib
from typing import TYPE_CHECKING, Any

from torchonset.errors import import_extra

if TYPE_CHECKING:
    from .classifier import classifier_task, train_classifier  # noqa: F401
    from .config import ClassifierConfig, FusionConfig, load_config  # noqa: F401
    from .cross_validation import cross_validate  # noqa: F401
    from .data.recordings import Recording, read_recordings  # noqa: F401
    from .dataset import OnsetDataset  # noqa: F401
    from .fusion import fusion_task, train_fusion  # noqa: F401

_HOMES = {
    "classifier": ("classifier_task", "train_classifier"),
    "config": ("ClassifierConfig", "FusionConfig", "load_config"),
    "cross_validation": ("cross_validate",),
    "dataset": ("OnsetDataset",),
    "fusion": ("fusion_task", "train_fusion"),
    "data.recordings": ("Recording", "read_recordings"),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            import_extra("pydantic", "train")
            import_extra("lightning", "train")
            return getattr(importlib.import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
