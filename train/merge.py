"""Joining trained heads into one that gives the mean of their logits.

Their errors differ, so the mean is more accurate than either. The result is an ordinary, wider head:
its weights are block-diagonal, and it exports, streams and fine-tunes like any other.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchonset.core.checkpoint import read_checkpoint
from torchonset.errors import UsageError
from torchonset.fusion.head import FusionHead, load_head, save_head
from torchonset.methods import create_rule_based
from torchonset.networks.registry import CONVOLUTIONAL

_MUST_AGREE = ("frame_rate", "dilations", "stride", "causal", "lookahead", "smoothing", "classes", "ends")


def _joined(name: str, parts: list[Tensor], logits: int) -> Tensor:
    """Make one entry of the merged trunk's state from that of each head, which has so many `logits`."""
    if name.startswith(("output", "between")):
        # The outputs after the logits are traits for each head's own gate.
        shared, traits = [part[:logits] for part in parts], [part[logits:] for part in parts]
        if name.endswith("weight"):
            return torch.cat([torch.cat(shared, 1) / len(parts), torch.block_diag(*traits)])
        return torch.cat([torch.stack(shared).mean(0), *traits])
    if name.endswith("num_batches_tracked"):
        return parts[0]
    if parts[0].dim() == 1:
        return torch.cat(parts)
    taps = [torch.block_diag(*(part[:, :, tap, 0] for part in parts)) for tap in range(parts[0].size(2))]
    return torch.stack(taps, 2).unsqueeze(3)


@torch.no_grad()
def _merged(heads: Sequence[FusionHead]) -> FusionHead:
    """Build the wider head whose logits are the mean of those of `heads`."""
    settings = replace(
        heads[0].settings,
        inputs=tuple(item for head in heads for item in head.settings.inputs),
        width=sum(head.settings.width for head in heads),
        gate=sum(head.settings.gate for head in heads),
        gate_span=max(head.settings.gate_span for head in heads),
    )
    merged = FusionHead(settings, detectors=create_rule_based)
    thresholds = np.mean([[head.threshold, *head.class_thresholds] for head in heads], 0)
    merged.threshold, *merged.class_thresholds = thresholds.round(3).tolist()
    trunks = [head.network.trunk.state_dict() for head in heads]
    trunk = {key: _joined(key, [each[key] for each in trunks], merged.logit_channels) for key in trunks[0]}
    merged.network.trunk.load_state_dict(trunk)
    if merged.gate is not None:
        gates = [head.gate for head in heads if head.gate is not None]
        merged.gate.level_input.weight.copy_(torch.cat([gate.level_input.weight for gate in gates]))
        merged.gate.correct.weight.copy_(torch.cat([gate.correct.weight for gate in gates], 1) / len(heads))
    stems, start = iter(merged.network.stems), 0
    for head in heads:
        for stem in head.network.stems:
            state = stem.state_dict()
            for name in ("project.weight", "project.bias"):
                rows = state[name].new_zeros(settings.width, *state[name].shape[1:])
                rows[start : start + head.settings.width] = state[name]
                state[name] = rows
            next(stems).load_state_dict(state)
        start += head.settings.width
    return merged


def merge_checkpoints(paths: Sequence[Path], output: Path) -> None:
    """Write the head that averages those at `paths`. Its threshold is the mean of theirs."""
    if len(paths) < 2:
        raise UsageError("give two checkpoints or more to merge")
    heads = [load_head(path, create_rule_based) for path in paths]
    for path, head in zip(paths, heads, strict=True):
        if head.settings.architecture != CONVOLUTIONAL:
            raise UsageError(f"{path}: has a network of your own; only convolutional networks can be merged")
        for name in _MUST_AGREE:
            if getattr(head.settings, name) != getattr(heads[0].settings, name):
                raise UsageError(f"{path}: cannot be merged with {paths[0]}, as their `{name}` differs")
    parts = [read_checkpoint(path).training for path in paths]
    save_head(_merged(heads), output, {"merged": parts, "validation": {}})
