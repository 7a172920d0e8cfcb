"""What an exported file computes: a model with its one fixed signature, and the facts that go with it."""

from typing import Any

from torch import Tensor, nn

from torchonset import __version__
from torchonset.core.framewise import Framewise
from torchonset.detector import Detector
from torchonset.families.classifier import FamilyClassifier

FORMAT_VERSION = 1


class Graph(nn.Module):
    """`facts` names the attributes that every format stores; `outputs` maps results to their last axes."""

    def __init__(self, model: Framewise, method: str, facts: list[str], outputs: dict[str, str]) -> None:
        super().__init__()
        self.format_version = FORMAT_VERSION
        self.torchonset_version = __version__
        self.method = method
        self.sample_rate, self.frame_rate = model.sample_rate, model.frame_rate
        self.facts = ["format_version", "torchonset_version", "method", "sample_rate", "frame_rate", *facts]
        self.outputs = outputs

    def metadata(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.facts}

    def derived(self, first: Tensor) -> list[Tensor]:
        """The outputs that follow from the first."""
        return []


class DetectorGraph(Graph):
    """`(batch, time)` -> the strength and the onset mask, both `(batch, frames)`."""

    def __init__(self, detector: Detector, threshold: float | None) -> None:
        super().__init__(detector, detector.name, ["threshold"], {"strength": "frames", "onsets": "frames"})
        self.detector = detector
        self.threshold = detector.threshold if threshold is None else float(threshold)

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        strength = self.detector(waveform)
        return strength, self.derived(strength)[0]

    def derived(self, first: Tensor) -> list[Tensor]:
        return [self.detector.pick(first, self.threshold)]


class ClassifierGraph(Graph):
    """`(batch, time)` -> `(batch, classes)` probabilities."""

    def __init__(self, classifier: FamilyClassifier) -> None:
        super().__init__(classifier, "classifier", ["classes"], {"probabilities": "classes"})
        self.classifier = classifier
        self.classes = list(classifier.classes)

    def forward(self, waveform: Tensor) -> Tensor:
        return self.classifier(waveform)
