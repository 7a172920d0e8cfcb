"""The entries of the table of methods: how a shipped method is built, and how a user's is."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import EntryPoint
from os import PathLike
from typing import Any

from torch import nn

from torchonset.core.checkpoint import load_model, read_checkpoint
from torchonset.core.framewise import SAMPLE_RATE, hop_length
from torchonset.detector import Detector
from torchonset.errors import UsageError, first_sentence

# The kind of checkpoint that holds the weights of a registered method.
REGISTERED_KIND = "method"


@dataclass(frozen=True)
class Method:
    """An entry of the table.

    Args:
        build: Takes the method's options as keywords.
        summary: What it responds to.
        rule_based: It can run at any frame rate, which a network cannot.
        edition: Rises when a rule-based method is corrected so much that a resumed run must redo it.

    Example:
        >>> from torchonset.methods import METHODS
        >>> METHODS["hfc"].options
        ['frame_rate', 'paper', 'baseline']
    """

    build: Callable[..., Detector]
    summary: str
    rule_based: bool = True
    edition: int = 3

    @property
    def options(self) -> list[str]:
        return list(inspect.signature(self.build).parameters)

    def create(self, options: dict[str, Any]) -> Detector:
        return self.build(**options)


@dataclass(frozen=True)
class RegisteredMethod(Method):
    """A user's method. It takes `frame_rate` and `checkpoint` even if its function does not.

    Its `build` returns that function, so that a plugin's package is imported only when the method is used.
    """

    build: Callable[[], Any]
    name: str = ""

    @property
    def own_options(self) -> list[str]:
        build = self.build()
        # The keywords of a `partial` are settled: in `partial(Cue, ...)` they describe the module.
        settled = getattr(build, "keywords", {})
        parameters = inspect.signature(build).parameters.values()
        named = [each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
        return [name for name in named if name not in settled]

    @property
    def options(self) -> list[str]:
        return list(dict.fromkeys([*self.own_options, "frame_rate", "checkpoint"]))

    def create(self, options: dict[str, Any]) -> Detector:
        own = {key: value for key, value in options.items() if key in self.own_options}
        path = None if "checkpoint" in own else options.get("checkpoint")
        detector = built = self.load(path, own) if path else self._build(own)
        if (rate := options.get("frame_rate")) is not None:
            detector = detector.at_rates(SAMPLE_RATE, rate)
            if (detector.sample_rate, detector.hop) != (SAMPLE_RATE, hop_length(SAMPLE_RATE, rate)):
                raise UsageError(
                    f"{self.name} is needed at {SAMPLE_RATE} Hz and {rate:g} frames a second; make it a Cue,"
                    " or let its function take `frame_rate`"
                )
        detector._options = built._options
        return detector

    def load(self, path: str | PathLike[str], options: dict[str, Any]) -> Detector:
        """Load the detector in a checkpoint of this method. `options` replace the stored ones."""

        def build(settings: dict[str, Any]) -> Detector:
            if settings["method"] != self.name:
                raise ValueError(f"they are for {settings['method']!r}, not {self.name!r}")
            detector = self._build(settings["options"] | options)
            detector.threshold = float(settings["threshold"])
            return detector

        return load_model(path, REGISTERED_KIND, build)

    def _build(self, options: dict[str, Any]) -> Detector:
        detector = self.build()(**options)
        if not isinstance(detector, Detector):
            found = type(detector).__name__
            raise UsageError(f"{self.name} must build a detector, such as a Cue, not {found}")
        detector.name, detector._options = self.name, options
        return detector


def load_plugin(entry: EntryPoint) -> Callable[..., Detector]:
    """Import what an entry point names, as a function that returns a new detector."""
    try:
        return as_build(entry.load())
    except Exception as error:  # importing a package can raise anything
        raise UsageError(f"{entry.name}: {entry.value} cannot be loaded ({first_sentence(error)})") from error


def as_build(build: Callable[..., Detector] | Detector) -> Callable[..., Detector]:
    """Turn what a user registers into a function that returns a new detector."""
    if isinstance(build, Detector):
        return lambda: copy.deepcopy(build)
    if isinstance(build, nn.Module) or not callable(build):
        raise UsageError(f"expected a detector, such as a Cue, or a function, not {type(build).__name__}")
    return build


def registered_in(checkpoint: str | PathLike[str]) -> str | None:
    """Name the registered method whose weights a checkpoint holds; None for any other kind."""
    stored = read_checkpoint(checkpoint)
    return str(stored.settings.get("method")) if stored.kind == REGISTERED_KIND else None
