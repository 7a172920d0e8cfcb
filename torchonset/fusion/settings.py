"""The settings of a head, as a config's `model` section and a checkpoint hold them."""

from dataclasses import dataclass, field
from typing import Any

from torchonset.core.checkpoint import with_tuples
from torchonset.errors import ConfigError
from torchonset.fusion.inputs import InputSettings
from torchonset.networks.convolutional import StemShape
from torchonset.networks.layers import check_layers
from torchonset.networks.registry import CONVOLUTIONAL


@dataclass(frozen=True)
class HeadSettings:
    """Describes a head: its inputs, its network and its outputs.

    Attributes:
        architecture: The name of the network. `options` are the keywords of a registered one.
        width, dilations, dropout, stride: The settings of the convolutional network.
        causal: Read only `lookahead` frames of the future, so that the head can stream.
        smoothing: Seconds over which to join the broad or double peaks of a head that is unsure of the time.
        gate: The width of the layer that weighs each frame's level against the `gate_span` seconds on each
            side, or 0 for none.
        classes: The names of the kinds of onset that get an output each. With `ends`, their ends do too.
    """

    inputs: tuple[InputSettings, ...]
    frame_rate: float = 100.0
    architecture: str = CONVOLUTIONAL
    options: dict[str, Any] = field(default_factory=dict)
    width: int = 64
    dilations: tuple[int, ...] = (1, 2, 4, 8, 16)
    dropout: float = 0.1
    stride: int = 1
    causal: bool = False
    lookahead: int = 0
    smoothing: float = 0.0
    gate: int = 0
    gate_span: float = 2.5
    classes: tuple[str, ...] = ()
    ends: bool = False

    def __post_init__(self) -> None:
        check_layers(self.width, self.dilations, self.dropout, *(item.channels for item in self.inputs))
        if not self.inputs:
            raise ConfigError("the head needs at least one input")
        if not 1 <= self.frame_rate <= 1000:
            raise ConfigError("frame_rate must be from 1 to 1000")
        if self.options and self.architecture == CONVOLUTIONAL:
            raise ConfigError("options are for an architecture of your own, which `architecture` must name")
        if self.stride not in (1, 2):
            raise ConfigError("stride must be 1 or 2")
        if not 0 <= self.lookahead <= 1000:
            raise ConfigError("lookahead must be from 0 to 1000 frames")
        if not 0 <= self.smoothing <= (0 if self.causal else 1):
            raise ConfigError("smoothing must be from 0 to 1 second, and 0 for a causal head")
        if not 0 <= self.gate <= 1024:
            raise ConfigError("gate must be from 0 to 1024")
        if not 1 <= self.gate_span <= 60:
            raise ConfigError("gate_span must be from 1 to 60 seconds")
        if len(set(self.classes)) < len(self.classes) or (self.ends and not self.classes):
            raise ConfigError("classes must differ from each other, and ends need classes")

    @classmethod
    def from_dict(cls, settings: dict[str, Any]) -> "HeadSettings":
        # A stored input that names no revision is from before there were any.
        inputs = tuple(InputSettings(**with_tuples(item)).pinned(1) for item in settings["inputs"])
        return cls(**{**with_tuples(settings), "inputs": inputs})

    def outputs(self) -> dict[str, int]:
        """Return the number of channels of each output that the network must give.

        "onset" and "ends" are logits, with a channel for each class. "traits" go to the gate.
        """
        kinds = max(len(self.classes), 1)
        sizes = {"onset": kinds, "ends": kinds if self.ends else 0, "traits": self.gate}
        return {name: size for name, size in sizes.items() if size}

    def network_options(self) -> dict[str, Any]:
        """Return the keywords with which the network is built."""
        if self.architecture != CONVOLUTIONAL:
            return self.options
        stems = [StemShape(item.channels, item.pool, item.stride % self.stride == 0) for item in self.inputs]
        names = ("width", "dilations", "dropout", "causal", "stride")
        return {"stems": stems, **{name: getattr(self, name) for name in names}}
