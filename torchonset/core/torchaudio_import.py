"""Importing torchaudio late, with a usable message when its build does not match torch's."""

import importlib
from types import ModuleType

from torchonset.errors import UsageError


def import_torchaudio(submodule: str) -> ModuleType:
    try:
        return importlib.import_module(f"torchaudio.{submodule}")
    except (ImportError, OSError) as error:
        raise UsageError(
            f"torchaudio cannot be loaded ({error}); a CPU-only torch needs the CPU-only torchaudio,"
            " so install both from the same package index"
        ) from error


def torchaudio_functional() -> ModuleType:
    return import_torchaudio("functional")
