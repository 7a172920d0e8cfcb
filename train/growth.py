"""Starting a larger head from a trained one, without changing what it computes."""

import re
from dataclasses import replace
from itertools import chain, repeat

import torch
from torch import Tensor, nn

from torchonset.errors import ConfigError
from torchonset.fusion.head import FusionHead, HeadSettings
from torchonset.fusion.inputs import InputSettings
from torchonset.strength.revision import REVISION

# The inputs of `learned-full` in versions 0.2.0 and 0.1.0, which configs of that time spell out.
_FULL = ("spectrum", "spectrum", "spectrum", "flux", "group-delay", "auditory", "hps")
_RETIRED_INPUTS = ((*_FULL, "spectrum", "spectrum"), _FULL)


def _with_current_inputs(wanted: HeadSettings, shipped: HeadSettings) -> HeadSettings:
    """`wanted`, with the inputs of `shipped` in place of any that only an earlier version of it had."""
    modules = tuple(item.module for item in wanted.inputs)
    if all(module == item.module for module, item in zip(modules, shipped.inputs, strict=False)):
        return wanted
    for retired in _RETIRED_INPUTS:
        if modules[: len(retired)] == retired:
            return replace(wanted, inputs=shipped.inputs + wanted.inputs[len(retired) :])
    return wanted


def settings_to_grow(wanted: HeadSettings, start: HeadSettings, is_shipped: bool) -> HeadSettings:
    """`wanted`, with the gate and the revisions of the inputs that `start` was trained with.

    A shipped network can have grown since a config described it, so its added inputs and width are kept too.
    """
    wanted = _with_current_inputs(wanted, start) if is_shipped else wanted
    revisions = [item.options.get("revision", REVISION) for item in start.inputs]
    inputs = tuple(map(InputSettings.pinned, wanted.inputs, chain(revisions, repeat(REVISION))))
    gate, span = max(wanted.gate, start.gate), max(wanted.gate_span, start.gate_span)
    wanted = replace(wanted, inputs=inputs, gate=gate, gate_span=span)
    if not is_shipped:
        return wanted
    if start.stride > wanted.stride:
        inputs = (
            *(replace(own, stride=old.stride) for own, old in zip(inputs, start.inputs, strict=False)),
            *inputs[len(start.inputs) :],
        )
        dilations = (*wanted.dilations, *start.dilations[len(wanted.dilations) :])
        wanted = replace(wanted, stride=start.stride, dilations=dilations)
    return replace(wanted, inputs=inputs + start.inputs[len(inputs) :], width=max(wanted.width, start.width))


def _at_half_rate(weights: dict[str, Tensor], settings: HeadSettings) -> dict[str, Tensor]:
    """Convert the weights of a network with a stride of 1, so that it gives nearly the same with one of 2.

    Layers with even dilations compute every second frame exactly. One with a dilation of 1 has lost its
    neighbouring frames, and takes each as the mean of the two steps around it.
    """
    held = [
        f"network.stems.{n}.layers.0.conv.weight" for n, item in enumerate(settings.inputs) if item.stride > 1
    ]
    blocks = [
        f"network.trunk.blocks.{n}.layer.conv.weight"
        for n, each in enumerate(settings.dilations)
        if each == 1
    ]
    weights = dict(weights)
    for name in weights.keys() & {*held, *blocks}:
        earlier, middle, later = weights[name].unbind(2)
        weights[name] = torch.stack([earlier / 2, middle + (earlier + later) / 2, later / 2], 2)
    for name in ("earlier", "later"):
        weights[f"network.trunk.between.{name}.weight"] = weights["network.trunk.output.weight"] / 2
    weights["network.trunk.between.earlier.bias"] = weights["network.trunk.output.bias"]
    return weights


@torch.no_grad()
def grow_from(head: FusionHead, start: FusionHead) -> None:
    """Give `head` the weights of `start`, which may have fewer inputs, blocks or width, and no gate.

    What is new has no effect on what is old at first, so training starts from the old accuracy.
    """
    old, new = start.settings, head.settings
    shared = new.inputs[: len(old.inputs)]
    trained, weights = start.state_dict(), head.state_dict()
    if new.stride > old.stride:
        trained = _at_half_rate(trained, new)
    if head.gate is None:
        is_output = re.compile(r"network\.trunk\.(output|between)").match
        trained = {name: value[:1] if is_output(name) else value for name, value in trained.items()}
        trained = {name: value for name, value in trained.items() if not name.startswith("gate.")}
    fits = (
        [(item.module, *item.channels) for item in shared]
        == [(item.module, *item.channels) for item in old.inputs]
        and all(name in weights for name in trained)
        and all(trained[name].shape[1:] == weights[name].shape[1:] for name in trained if ".stems." in name)
        and new.width >= old.width
    )
    if not fits:
        raise ConfigError(
            "`model` must be this checkpoint's, but for more width, or new inputs and dilations at the end"
        )
    for name, weight in weights.items():
        if name in trained:
            corner = [slice(size) for size in trained[name].shape]
            if weight.dim() > 1:
                weight[corner[0]] = 0
            weight[tuple(corner)] = trained[name]
        elif ".project." in name or ".mix." in name:
            nn.init.zeros_(weight)
