"""Making the head that a run starts with: a new one, a trained one, or a trained one that has grown."""

import math
from dataclasses import replace
from itertools import chain, repeat
from pathlib import Path

import torch
from torch import Tensor, nn

from torchonset.core.resources import shipped_checkpoint
from torchonset.errors import ConfigError
from torchonset.fusion.head import FusionHead, load_head
from torchonset.fusion.inputs import InputSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.methods import create_rule_based
from torchonset.networks.registry import CONVOLUTIONAL
from torchonset.stored.configs import with_current_inputs
from torchonset.strength.revision import REVISION

from .config import FusionConfig

_OUTPUT_LAYERS = ("network.trunk.output", "network.trunk.between")
# A new output for ends begins at this logit, as few frames are one.
_NO_END = -5.0


def named_checkpoint(name: str) -> Path:
    """Find the shipped checkpoint of this name, or else take the name for a file's."""
    return shipped_checkpoint(name) if shipped_checkpoint(name).is_file() else Path(name)


def named_head(name: str) -> FusionHead:
    """Load the shipped head of this name, or else the one in this file."""
    return load_head(named_checkpoint(name), create_rule_based)


def initial_head(config: FusionConfig, classes: tuple[str, ...] = (), ends: bool = False) -> FusionHead:
    """Build the head that a config describes. `classes` replace its own, and with `ends` it learns those."""
    start = named_head(config.init) if config.init else None
    if (settings := config.model or (start.settings if start else None)) is None:
        raise ConfigError("the config needs a `model` section, or `init` to start from a checkpoint")
    if start and config.model and config.model.architecture == start.settings.architecture:
        settings = settings_to_grow(settings, start.settings, shipped_checkpoint(config.init or "").is_file())
    if classes:
        settings = _with_classes(settings, classes, ends)
    head = FusionHead(settings, threshold=start.threshold if start else 0.5, detectors=create_rule_based)
    own = dict(zip(start.classes, start.class_thresholds, strict=True)) if start else {}
    head.class_thresholds = [
        own.get(name, config.fallback_threshold or head.threshold) for name in head.classes
    ]
    if start:
        grow_from(head, start, config.init or "")
    return head


def _with_classes(settings: HeadSettings, classes: tuple[str, ...], ends: bool) -> HeadSettings:
    """Give a head these classes, and let its trunk read the bands of each pooled input directly too.

    Pooling discards where in the spectrum a sound lies, which is often what tells two classes apart.
    """
    inputs = settings.inputs
    if settings.architecture == CONVOLUTIONAL and not settings.classes:
        inputs += tuple(replace(item, channels=(), pool=1) for item in inputs if item.pool > 1)
    return replace(settings, inputs=inputs, classes=classes, ends=ends or settings.ends)


def settings_to_grow(wanted: HeadSettings, start: HeadSettings, is_shipped: bool) -> HeadSettings:
    """Complete the `wanted` settings with the gate, the classes and the inputs' revisions of `start`.

    A shipped network may have changed since a config described it, so it keeps its stride, width and inputs.
    """
    wanted = with_current_inputs(wanted, start) if is_shipped else wanted
    revisions = [item.options.get("revision", REVISION) for item in start.inputs]
    inputs = tuple(map(InputSettings.pinned, wanted.inputs, chain(revisions, repeat(REVISION))))
    gate, span = max(wanted.gate, start.gate), max(wanted.gate_span, start.gate_span)
    wanted = replace(wanted, inputs=inputs, gate=gate, gate_span=span)
    if not wanted.classes:
        wanted = replace(wanted, classes=start.classes, ends=start.ends)
    if not is_shipped:
        return wanted
    if start.stride > wanted.stride:
        strided = [replace(own, stride=old.stride) for own, old in zip(inputs, start.inputs, strict=False)]
        inputs = (*strided, *inputs[len(strided) :])
        dilations = (*wanted.dilations, *start.dilations[len(wanted.dilations) :])
        wanted = replace(wanted, stride=start.stride, dilations=dilations)
    return replace(wanted, inputs=inputs + start.inputs[len(inputs) :], width=max(wanted.width, start.width))


def _halve_rate(weights: dict[str, Tensor], settings: HeadSettings) -> None:
    """Convert the weights of a network with a stride of 1, so that it gives nearly the same with one of 2.

    Layers with even dilations compute every second frame exactly. One with a dilation of 1 has lost its
    neighbouring frames, and takes each as the mean of the two steps around it.
    """
    layers = [f"stems.{n}.layers.0" for n, item in enumerate(settings.inputs) if item.stride > 1]
    layers += [f"trunk.blocks.{n}.layer" for n, dilation in enumerate(settings.dilations) if dilation == 1]
    for name in weights.keys() & {f"network.{layer}.conv.weight" for layer in layers}:
        earlier, middle, later = weights[name].unbind(2)
        weights[name] = torch.stack([earlier / 2, middle + (earlier + later) / 2, later / 2], 2)
    for name in ("earlier", "later"):
        weights[f"network.trunk.between.{name}.weight"] = weights["network.trunk.output.weight"] / 2
    weights["network.trunk.between.earlier.bias"] = weights["network.trunk.output.bias"]


def _logit_names(head: FusionHead) -> list[tuple[str, str]]:
    """Name each of a head's logits by its output and its class."""
    outputs = ["onset", "ends"] if head.settings.ends else ["onset"]
    return [(output, name) for output in outputs for name in head.classes or [""]]


def _rearrange_outputs(weights: dict[str, Tensor], start: FusionHead, head: FusionHead) -> None:
    """Give the output layers a row for each logit of `head`. A new class begins as a share of any onset."""
    old, new = _logit_names(start), _logit_names(head)
    for name in [name for name in weights if name.startswith(_OUTPUT_LAYERS)]:
        rows, is_bias = weights[name], name.endswith("bias")
        onset = rows[: start.onset_channels].mean(0) - (math.log(head.onset_channels) if is_bias else 0)
        fresh = {"onset": onset, "ends": torch.full_like(onset, _NO_END if is_bias else 0)}
        logits = [rows[old.index(key)] if key in old else fresh[key[0]] for key in new]
        weights[name] = torch.cat([torch.stack(logits), rows[len(old) :]])


@torch.no_grad()
def grow_from(head: FusionHead, start: FusionHead, name: str = "init") -> None:
    """Give `head` the weights of `start`, which may have fewer inputs, blocks or width, and other classes.

    What is new has no effect on what is old at first, so training starts from the old accuracy.
    """
    old, new = start.settings, head.settings
    trained, weights = start.state_dict(), head.state_dict()
    if {old.architecture, new.architecture} != {CONVOLUTIONAL}:
        shapes = [{key: value.shape for key, value in each.items()} for each in (trained, weights)]
        if (old.architecture, old.classes, shapes[0]) != (new.architecture, new.classes, shapes[1]):
            raise ConfigError(
                f"{name}: only the convolutional network can grow or take other classes; keep this"
                f" checkpoint's network, {old.architecture!r}, as it is, or set init=null to train a new one"
            )
    else:
        if new.stride > old.stride:
            _halve_rate(trained, new)
        _rearrange_outputs(trained, start, head)
    stems = [[(item.module, *item.channels) for item in each.inputs] for each in (old, new)]
    fits = (
        stems[1][: len(old.inputs)] == stems[0]
        and trained.keys() <= weights.keys()
        and all(trained[key].shape[1:] == weights[key].shape[1:] for key in trained if ".stems." in key)
    )
    if not fits or new.width < old.width:
        raise ConfigError(
            f"{name}: `model` must be this checkpoint's, but for more width, or new inputs and dilations"
            " at the end"
        )
    for key, weight in weights.items():
        if key in trained:
            corner = [slice(size) for size in trained[key].shape]
            if weight.dim() > 1:
                weight[corner[0]] = 0
            weight[tuple(corner)] = trained[key]
        elif ".project." in key or ".mix." in key:
            nn.init.zeros_(weight)
