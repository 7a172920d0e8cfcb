"""Heads of checkpoint format 1, from before a head's network could be replaced."""

import re

from torch import Tensor

_RENAMED = {
    r"branches\.(\d+)\.stem\.": r"network.stems.\1.",
    r"trunk\.": "network.trunk.",
    r"gate\.listen\.": "gate.level_input.",
}


def rename_weights(weights: dict[str, Tensor], prefix: str) -> None:
    """Give the weights of the head at `prefix` today's names, in place. Their order is the same in both."""
    for name in [name for name in weights if name.startswith(prefix)]:
        for old, new in _RENAMED.items():
            if re.match(old, name[len(prefix) :]):
                weights[prefix + re.sub(old, new, name[len(prefix) :], count=1)] = weights.pop(name)
