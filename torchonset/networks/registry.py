"""The table of architectures, and the check that a user's network keeps the contract."""

from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import entry_points
from typing import Any

import torch
from torch import nn

from torchonset.core.context import evaluating
from torchonset.errors import ConfigError, UsageError
from torchonset.networks.convolutional import Convolutional

CONVOLUTIONAL = "convolutional"
ENTRY_POINT_GROUP = "torchonset.networks"
# A frame outside the stated context may change an output by this share of the largest output.
_TOLERANCE = 1e-3
_TRIAL_FRAMES = 32

NETWORKS: dict[str, Callable[..., nn.Module]] = {CONVOLUTIONAL: Convolutional}


def register_network(name: str, build: Callable[..., nn.Module]) -> None:
    """Give your own architecture a name, by which a config's `model.architecture` chooses it.

    A checkpoint holds the name and never the code, so a program that loads one must register the name too.
    For the command line, declare it as an entry point in the group "torchonset.networks".

    Args:
        name: Any name but "convolutional". Registering a name again replaces it.
        build: A class or a function, which is called as `build(inputs, outputs, **options)`. `inputs` lists
            each input's number of channels, `outputs` maps each output's name to its number of channels, and
            `options` are the config's `model.options`. The module that it returns takes a list of
            `(batch, frames, channels)` tensors, and gives a dictionary of `(batch, frames, channels)` logits.
            Its attributes `before` and `after` state how many frames it reads on each side of a frame.
            A causal one whose layers all pad with `torchonset.core.past.pad_frames` may set `keeps_past`, and
            then streams without recomputing its context.

    Example:
        >>> class Pointwise(torch.nn.Module):
        ...     before = after = 0
        ...
        ...     def __init__(self, inputs, outputs):
        ...         super().__init__()
        ...         self.layer = torch.nn.Linear(sum(inputs), outputs["onset"])
        ...
        ...     def forward(self, inputs):
        ...         return {"onset": self.layer(torch.cat(inputs, -1))}
        >>> register_network("pointwise", Pointwise)
    """
    if name == CONVOLUTIONAL or not isinstance(name, str) or not name:
        raise UsageError(f"{name!r} cannot name a network")
    if isinstance(build, nn.Module) or not callable(build):
        raise UsageError("register_network takes the class of a network, or a function that builds one")
    NETWORKS[name] = build


def build_network(
    name: str, inputs: Sequence[int], outputs: Mapping[str, int], options: Mapping[str, Any]
) -> nn.Module:
    """Build an untrained network of this architecture, and check it if it is a user's."""
    if name not in NETWORKS:
        for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
            register_network(name, entry.load())
    if name not in NETWORKS:
        raise ConfigError(
            f"unknown architecture {name!r}; call register_network, or install the package that provides it"
        )
    try:
        network = NETWORKS[name](list(inputs), dict(outputs), **options)
    except TypeError as error:
        raise ConfigError(f"the network {name!r} cannot be built with these options: {error}") from error
    if name != CONVOLUTIONAL and (fault := network_fault(network, inputs, outputs)):
        raise ConfigError(f"the network {name!r} {fault}")
    return network


def network_fault(network: nn.Module, inputs: Sequence[int], outputs: Mapping[str, int]) -> str | None:
    """Say how a network breaks the contract, or return None if it keeps it.

    It runs on random frames twice, the second time with other frames outside the stated context.
    """
    before, after, stride = (getattr(network, name, None) for name in ("before", "after", "stride"))
    if not (isinstance(before, int) and isinstance(after, int) and min(before, after) >= 0):
        return "must state its context in frames, as the attributes `before` and `after`"
    count = _TRIAL_FRAMES * (stride or 1)
    first = count + before
    frames = (first + after) * (stride or 1) + 2 * count
    generator, like = torch.Generator().manual_seed(0), next(network.parameters(), torch.empty(0))
    trials = [torch.rand(3, frames, channels, generator=generator).to(like) for channels in inputs]
    for trial in trials:
        trial[1, count:] = trial[0, count:]
        trial[2, : first + count + after] = trial[0, : first + count + after]
    with evaluating(network):
        found = network(trials)
    for name, channels in outputs.items():
        if not isinstance(found, dict) or name not in found or found[name].shape != (3, frames, channels):
            return f"must give a dictionary in which {name!r} has the shape (batch, frames, {channels})"
        own = found[name][:, first : first + count]
        for row, side in ((1, f"`before` = {before}"), (2, f"`after` = {after}")):
            if (own[row] - own[0]).abs().max() > _TOLERANCE * own.abs().max():
                return f"reads more frames than its stated context, {side}"
    return None
