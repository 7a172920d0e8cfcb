"""What an exported file computes, and the metadata that it stores.

A graph's inputs and outputs are fixed, so each signature has a class of its own.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchonset import __version__
from torchonset.core.framewise import Framewise, as_batch
from torchonset.core.picking import frame_positions
from torchonset.core.resampling import Resampler
from torchonset.detector import Detector
from torchonset.families.classifier import FamilyClassifier

FORMAT_VERSION = 1


class Graph(nn.Module):
    """`facts` names the attributes that every format stores; `outputs` maps results to their last axes."""

    takes_lengths = False

    def __init__(self, model: Framewise, method: str, sample_rate: int | None) -> None:
        super().__init__()
        self.format_version = FORMAT_VERSION
        self.torchonset_version = __version__
        self.method = method
        self.resampler = Resampler(
            model.sample_rate if sample_rate is None else sample_rate, model.sample_rate
        )
        self.sample_rate, self.frame_rate = self.resampler.input_rate, self.resampler.output_rate / model.hop
        self.facts = ["format_version", "torchonset_version", "method", "sample_rate", "frame_rate"]
        self.outputs: dict[str, str] = {}

    def metadata(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.facts}

    def resampled(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if lengths is None:
            return self.resampler(waveform), None
        batch, counts = as_batch(waveform, lengths)
        return self.resampler(batch), self.resampler.lengths(counts)

    def derived(self, first: Tensor) -> list[Tensor]:
        """The outputs that follow from the first."""
        return []


class DetectorGraph(Graph):
    """`(batch, time)` -> the strength and the onset mask, both `(batch, frames)`."""

    def __init__(self, detector: Detector, threshold: float | None, sample_rate: int | None = None) -> None:
        super().__init__(detector, detector.name, sample_rate)
        self.detector, self.routes = detector, type(detector).router is not Detector.router
        self.threshold = detector.threshold if threshold is None else float(threshold)
        self.step, self.context = _step_and_context(detector, self.resampler)
        self.facts += ["threshold", "step", "context"]
        self.outputs = {"strength": "frames", "onsets": "frames"}

    def run(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        waveform, lengths = self.resampled(waveform, lengths)
        strength = self.strength(waveform, lengths)
        return strength, self.detector.pick(strength, self.threshold)

    def strength(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            # A captured graph cannot branch on values, so it runs every detector that could be chosen.
            if self.routes and torch.compiler.is_compiling():
                batch, counts = as_batch(waveform, lengths)
                return self.detector.finish(self.detector.local(batch), counts)
        return self.detector(waveform, lengths)

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor]:
        return self.run(waveform, None)

    def derived(self, first: Tensor) -> list[Tensor]:
        return [self.detector.pick(first, self.threshold)]


class TimedGraph(DetectorGraph):
    """A third output holds the time in seconds that an onset in each frame has."""

    rate: Tensor

    def __init__(self, detector: Detector, threshold: float | None, sample_rate: int | None = None) -> None:
        super().__init__(detector, threshold, sample_rate)
        self.outputs["times"] = "frames"
        # As a tensor, since ONNX would round a Python number to float32.
        self.register_buffer("rate", torch.tensor([self.frame_rate], dtype=torch.float64), persistent=False)

    def timed(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        strength, onsets = self.run(waveform, lengths)
        return strength, onsets, frame_positions(strength) / self.rate

    def forward(self, waveform: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        return self.timed(waveform, None)

    def derived(self, first: Tensor) -> list[Tensor]:
        return [*super().derived(first), frame_positions(first) / self.rate]


class ClassifierGraph(Graph):
    """`(batch, time)` -> `(batch, classes)` probabilities."""

    def __init__(self, classifier: FamilyClassifier, sample_rate: int | None = None) -> None:
        super().__init__(classifier, "classifier", sample_rate)
        self.classifier, self.classes = classifier, list(classifier.classes)
        self.facts.append("classes")
        self.outputs = {"probabilities": "classes"}

    def forward(self, waveform: Tensor) -> Tensor:
        return self.classifier(self.resampler(waveform))


class PaddedDetectorGraph(DetectorGraph):
    takes_lengths = True

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return self.run(waveform, lengths)


class PaddedTimedGraph(TimedGraph):
    takes_lengths = True

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # type: ignore[override]
        return self.timed(waveform, lengths)


class PaddedClassifierGraph(ClassifierGraph):
    takes_lengths = True

    def forward(self, waveform: Tensor, lengths: Tensor) -> Tensor:  # type: ignore[override]
        batch, counts = self.resampled(waveform, lengths)
        return self.classifier(batch, counts)


def _step_and_context(detector: Detector, resampler: Resampler) -> tuple[int, int | None]:
    """In input samples, for running in pieces: where a piece may begin, and what it needs on each side.

    A piece that begins at a multiple of the step has its frames at the same times as the whole recording.
    The context is a multiple of the step, or None if the detector depends on the whole recording.
    """
    step = resampler.down * detector.hop // math.gcd(resampler.up, detector.hop)
    if (finish := detector.finish_reach()) is None:
        return step, None
    local, picker = (detector.frames_before, detector.frames_after), detector.picker.reach()
    frames = max(map(sum, zip(local, finish, picker, strict=True))) + 1
    samples = (frames * detector.hop + detector.end_guard) * resampler.down / resampler.up + resampler.reach
    return step, step * math.ceil(samples / step)
