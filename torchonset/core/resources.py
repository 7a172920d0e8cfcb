"""Where the shipped weights and configs are."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _folder(name: str) -> Path:
    # Inside the package once installed, beside it in a checkout.
    return _PACKAGE / name if (_PACKAGE / name).is_dir() else _PACKAGE.parent / name


def shipped_checkpoint(name: str) -> Path:
    return _folder("checkpoints") / f"{name}.safetensors"


def shipped_config(name: str) -> Path:
    return _folder("configs") / f"{name}.yaml"
