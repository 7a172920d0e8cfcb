"""The instrument family of a recording, or of each of its stretches."""

import torch

from torchonset.errors import UsageError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.frames import frames_of
from torchonset.inference.hearing import Hearing
from torchonset.inference.sources import Part, Source, part_of, selection_of
from torchonset.io.selection import WHOLE, Selection


@torch.inference_mode()
def probabilities(
    classifier: FamilyClassifier,
    source: Source | Part,
    sample_rate: int | None,
    seconds: float,
    selection: Selection = WHOLE,
) -> list[dict[str, float]]:
    """For each `seconds` of the source, which may be infinite: its classes, the likeliest first."""
    with part_of(source, sample_rate, selection) as part:
        slow = selection_of(part).slow
        if not seconds * slow >= 0.1:
            raise UsageError(f"a stretch must be at least {0.1 / slow:g} seconds long, not {seconds}")
        file = frames_of(classifier, part)
        Hearing(classifier, "the classifier").check(part, file.extent.source_rate, file.brightness)
    return [
        dict(sorted(zip(classifier.classes, row, strict=True), key=lambda item: -item[1]))
        for row in classifier.stretches(torch.from_numpy(file.frames), seconds * slow).tolist()
    ]
