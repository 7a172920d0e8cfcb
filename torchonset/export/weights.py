"""A detector that was trained in the user's own loop, as a checkpoint."""

import json
from os import PathLike

from torchonset.core.checkpoint import Checkpoint, write_checkpoint
from torchonset.core.placement import own_copy
from torchonset.detector import Detector, Resampled
from torchonset.errors import UsageError, first_sentence
from torchonset.fusion.head import FusionHead, save_head
from torchonset.methods import METHODS, create_detector
from torchonset.recipes.entries import REGISTERED_KIND, RegisteredMethod


def save_detector(detector: Detector, path: str | PathLike[str], *, method: str | None = None) -> None:
    """Write a detector's weights and threshold to a file that `checkpoint=` and `--checkpoint` read.

    The file holds no code. For a registered method it holds the name and the options, so that name must
    also be registered where the file is read.

    Args:
        detector: A learned method or a registered one, on any device. It is left unchanged.
        path: A `.safetensors` file.
        method: The registered name that builds this detector, unless `create_detector` made it from that.

    Example:
        >>> detector = torchonset.create_detector("learned")
        >>> detector.threshold = 0.25
        >>> save_detector(detector, "own.safetensors")
        >>> torchonset.create_detector(checkpoint="own.safetensors").threshold
        0.25
    """
    if not isinstance(detector, Detector):
        raise UsageError(f"save_detector takes a detector and then a path, not {type(detector).__name__}")
    detector = own_copy(detector.detector if isinstance(detector, Resampled) else detector)
    detector.threshold = float(detector.threshold)
    if method is None and isinstance(detector, FusionHead):
        save_head(detector, path, {})
        return
    method = method or detector.name
    if not isinstance(METHODS.get(method), RegisteredMethod):
        raise UsageError(
            f"{method!r} is neither a learned method nor a registered one, so nothing could rebuild it;"
            " call register_method, and pass its name as `method`"
        )
    options, weights = detector._options or {}, detector.state_dict()
    try:
        options = json.loads(json.dumps(options))
        create_detector(method, **options).load_state_dict(weights)
    except (TypeError, RuntimeError) as error:
        cause = first_sentence(error)
        raise UsageError(f"{path}: not written, as {method!r} could not read it back ({cause})") from error
    settings = {"method": method, "options": options, "threshold": detector.threshold}
    # Tied weights share memory, which safetensors refuses.
    weights = {name: value.clone() for name, value in weights.items()}
    write_checkpoint(path, Checkpoint(REGISTERED_KIND, settings, weights))
