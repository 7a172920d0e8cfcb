"""The state of a stopped training run, as each version stored it beside Lightning's own."""

from pathlib import Path
from typing import Any

from torchonset.core.checkpoint import read_checkpoint

RUN_VERSION = 3


def upgrade_run(stored: dict[str, Any], output: Path | None = None) -> dict[str, Any]:
    """Read the contents of a resume file of any version.

    Args:
        stored: What Lightning saved.
        output: The checkpoint that the run is to write.

    Returns:
        The `config` as far as it was stored, the model's `settings`, the `best` epoch, and the `provenance`.
    """
    state, config = stored["torchonset"], stored.get("hyper_parameters")
    if state["version"] == RUN_VERSION:
        return {**state, "config": config}
    # Before 0.3.0, only the seed, the model, the optimiser and the length of an epoch were stored.
    run = dict(state["run"])
    provenance = {key: run.pop(key) for key in run.keys() & {"cross_validation"}}
    trainer = {"validate_every": run.pop("validate_every")}
    config = dict(config or run | {"trainer": trainer})
    # In 0.3.0, this section stated a default augmentation even where that of the recordings was used.
    config.pop("unknown", None)
    best, settings = state["best"], state.get("settings")
    if state["version"] == 1:
        best = {}
        # Version 1 wrote each better model to the output, where later ones keep it in the state.
        if output and output.is_file():
            written = read_checkpoint(output)
            best = {
                "weights": written.weights,
                **{key: written.training[key] for key in ("step", "validation")},
            }
            settings = written.settings
    return {"config": config, "settings": settings, "best": best, "provenance": provenance}
