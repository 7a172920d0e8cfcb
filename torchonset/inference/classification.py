"""The instrument family of a recording, or of each of its stretches."""

import math
from typing import NamedTuple

import torch

from torchonset.errors import UsageError
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.bandwidth import warn_of_high_sound
from torchonset.inference.curves import FileCurves
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioLike, as_input
from torchonset.io.selection import WHOLE, Selection


class Classification(NamedTuple):
    """For each stretch, every class's probability, the likeliest first. The rest is as in `Onsets`."""

    stretches: list[dict[str, float]]
    sample_rate: int
    duration: float


def check_stretch(seconds: float, selection: Selection) -> None:
    if not seconds * selection.slow >= 0.1:
        raise UsageError(f"a stretch must be at least {0.1 / selection.slow:g} seconds long, not {seconds}")


@torch.inference_mode()
def classification_of(classifier: FamilyClassifier, file: FileCurves, seconds: float) -> Classification:
    """Pool a recording's evidence over each `seconds`, which may be infinite."""
    selection = file.input.selection
    warn_of_high_sound(classifier, "the classifier", file)
    rows = classifier.stretches(torch.from_numpy(file.curves.frames), seconds * selection.slow).tolist()
    stretches = [
        dict(sorted(zip(classifier.classes, row, strict=True), key=lambda item: -item[1])) for row in rows
    ]
    return Classification(
        stretches, file.extent.source_rate, float(selection.file_times(file.extent.duration))
    )


def probabilities(
    classifier: FamilyClassifier,
    source: AudioLike,
    sample_rate: int | None = None,
    seconds: float = math.inf,
    selection: Selection = WHOLE,
) -> list[dict[str, float]]:
    """The `stretches` of one recording, found in this process."""
    with as_input(source, sample_rate, selection) as audio:
        check_stretch(seconds, audio.selection)
        return classification_of(classifier, LocalStage(classifier).run(audio), seconds).stretches
