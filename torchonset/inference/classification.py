"""The instrument family of a recording, or of each of its stretches."""

import math
from typing import NamedTuple

import torch

from torchonset.core.devices import device_of
from torchonset.errors import UsageError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.bandwidth import highest_frequency, warn_of_high_share
from torchonset.inference.frames import curves_of
from torchonset.inference.global_stage import Curves
from torchonset.inference.inputs import AudioLike, as_input
from torchonset.inference.local_stage import LocalStage
from torchonset.io.selection import WHOLE, Selection


class Classification(NamedTuple):
    """Holds every class's probability for each stretch, the likeliest first. The rest is as in `Onsets`."""

    stretches: list[dict[str, float]]
    sample_rate: int
    duration: float


def check_stretch(seconds: float, selection: Selection) -> None:
    """Refuse stretches that are too short to classify."""
    if not seconds * selection.slow >= 0.1:
        raise UsageError(f"a stretch must be at least {0.1 / selection.slow:g} seconds long, not {seconds}")


@torch.inference_mode()
def pool(classifier: FamilyClassifier, evidence: Curves, seconds: float) -> Classification:
    """Pool a recording's evidence over each `seconds`, which may be infinite."""
    selection, extent = evidence.part.selection, evidence.part.extent
    check_stretch(seconds, selection)
    rows = classifier.stretches(evidence.frames().to(device_of(classifier)), seconds * selection.slow)
    stretches = [
        dict(sorted(zip(classifier.classes, row, strict=True), key=lambda item: -item[1]))
        for row in rows.cpu().tolist()
    ]
    return Classification(stretches, extent.source_rate, float(selection.file_times(extent.duration)))


def probabilities(
    classifier: FamilyClassifier,
    source: AudioLike,
    sample_rate: int | None = None,
    seconds: float = math.inf,
    selection: Selection = WHOLE,
) -> list[dict[str, float]]:
    """Find the `stretches` of one recording, in this process."""
    with as_input(source, sample_rate, selection) as audio:
        check_stretch(seconds, audio.selection)
        (evidence,) = curves_of(audio, [LocalStage(classifier, highest=highest_frequency(classifier))])
    warn_of_high_share(audio, evidence.part, classifier)
    return pool(classifier, evidence, seconds).stretches
