"""Reviews of torchonset 0.2 and 0.3, whose labels have version 1 or 2.

Those named a model by a digest of its weights in the order of its modules. They kept no record of the model
in use, which was the one that the newest labels named.
"""

import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchonset.core.checkpoint import read_checkpoint

_MODEL = re.compile(rb"^# torchonset\.review version [12]\b.*?^# model: (\S+)", re.M | re.S)


def identity_of(detector: Any) -> str:
    """Give the name that those labels know a detector by."""
    digest = hashlib.sha256(repr(detector.threshold).encode())
    for weights in detector.state_dict().values():
        digest.update(weights.cpu().numpy().tobytes())
    return f"{detector.name}-{digest.hexdigest()[:8]}"


def model_in_use(labels: Sequence[Path], offered: Mapping[str, Any]) -> str:
    """Give the name of the tuned model that such a review would go on with, or "" for none.

    Args:
        labels: The review's files of labels, which need not exist.
        offered: The review's models by name, beginning with the one that the command asks for.
    """
    start = next(iter(offered.values()))
    if all(model is start for model in offered.values()):
        return ""
    newest_first = sorted(filter(os.path.isfile, labels), key=os.path.getmtime, reverse=True)
    matches = (_MODEL.search(path.read_bytes()) for path in newest_first if os.access(path, os.R_OK))
    name = next((match[1].decode(errors="replace") for match in matches if match), "")
    if offered.get(name, start) is start:
        return ""
    # The tuned model says which one its review began with. Version 0.2 did not, and `learned` is assumed.
    origin = read_checkpoint(offered[name].checkpoint).training.get("review", {}).get("origin", "learned")
    asked_for = identity_of(start.detector) if start.checkpoint else start.detector.name
    return name if origin == asked_for else ""
