"""Configs that spell out a shipped network as an earlier version had it, in order to grow it."""

from dataclasses import replace
from typing import Any

# The inputs of `learned-full` in versions 0.2.0 and 0.1.0.
_FULL = ("spectrum", "spectrum", "spectrum", "flux", "group-delay", "auditory", "hps")
_RETIRED_INPUTS = ((*_FULL, "spectrum", "spectrum"), _FULL)


def with_current_inputs(wanted: Any, shipped: Any) -> Any:
    """Give the `wanted` head the inputs of the `shipped` one, in place of any that only a forerunner had."""
    modules = tuple(item.module for item in wanted.inputs)
    if all(module == item.module for module, item in zip(modules, shipped.inputs, strict=False)):
        return wanted
    for retired in _RETIRED_INPUTS:
        if modules[: len(retired)] == retired:
            return replace(wanted, inputs=shipped.inputs + wanted.inputs[len(retired) :])
    return wanted
