"""The one table of methods. The command line, export, benchmarks and tests all iterate over it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from typing import Any

from .detector import Detector
from .errors import UsageError
from .fusion.head import load_head
from .resources import shipped_checkpoint
from .strength import flux, superflux

DEFAULT_METHOD = "learned"


@dataclass(frozen=True)
class Method:
    """`build` takes the method's options as keywords. `rule_based` methods have no network."""

    build: Callable[..., Detector]
    summary: str
    rule_based: bool = True


def _learned(name: str, summary: str) -> Method:
    def build(*, checkpoint: str | PathLike[str] | None = None) -> Detector:
        return load_head(checkpoint or shipped_checkpoint(name), create_detector)

    return Method(build, summary, rule_based=False)


METHODS: dict[str, Method] = {
    "learned": _learned("learned", "a small network on two spectrograms; accurate and fast"),
    "learned-online": _learned("learned-online", "the causal network, for live audio"),
    "spectral-flux": Method(flux.spectral_flux, "rise of the magnitude spectrum"),
    "superflux": Method(superflux.superflux, "log spectral flux that ignores vibrato"),
}


def list_methods() -> list[str]:
    """The names that `detect` and `create_detector` take."""
    return list(METHODS)


def create_detector(
    method: str = DEFAULT_METHOD, *, checkpoint: str | PathLike[str] | None = None, **options: Any
) -> Detector:
    """Build a detector, in eval mode.

    `checkpoint` replaces the shipped weights of a method that has any. `options` are the method's
    own keywords, such as `paper=True` for its published settings.
    """
    if method not in METHODS:
        raise UsageError(f"unknown method {method!r}; the methods are {', '.join(METHODS)}")
    if checkpoint is not None:
        options["checkpoint"] = checkpoint
    accepted = inspect.signature(METHODS[method].build).parameters
    for option in options.keys() - accepted.keys():
        raise UsageError(f"{method} takes no {option!r}; its options are {', '.join(accepted)}")
    detector = METHODS[method].build(**options)
    detector.name = method
    return detector.eval()
