"""What an exported file computes, and how it describes itself."""

import copy
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchonset import __version__
from torchonset.core.phrase import synthesise_phrase
from torchonset.core.picking import frame_positions
from torchonset.core.resampling import Resampler
from torchonset.detector import Detector, Resampled
from torchonset.families.classifier import ResampledClassifier
from torchonset.fusion.head import FusionHead
from torchonset.networks.registry import CONVOLUTIONAL
from torchonset.stream.step import HEADER, StreamStep

FORMAT_VERSION = 1

# A tensor's axes: a name for one whose size is free or that the description gives, or else the size.
Shapes = dict[str, list[str | int]]


class Graph(nn.Module):
    """The base of what is exported. `facts` names the attributes that describe it in every format."""

    # These two are for Python alone.
    __jit_ignored_attributes__ = ("inputs", "outputs")
    inputs: Shapes
    outputs: Shapes

    def __init__(self, method: str, resampler: Resampler, hop: int) -> None:
        super().__init__()
        self.facts: list[str] = []
        self.describe(format_version=FORMAT_VERSION, torchonset_version=__version__, method=method)
        self.sample_rate, self.frame_rate = resampler.input_rate, resampler.output_rate / hop
        self.facts += ["sample_rate", "frame_rate"]

    def describe(self, **facts: Any) -> None:
        vars(self).update(facts)
        self.facts += facts

    def describe_thresholds(self, detector: Detector, threshold: float | None) -> None:
        if not detector.classes:
            self.describe(threshold=float(detector.threshold if threshold is None else threshold))
        else:
            thresholds = [float(own if threshold is None else threshold) for own in detector.class_thresholds]
            self.describe(classes=list(detector.classes), class_thresholds=thresholds)

    def metadata(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.facts}

    def scripted(self) -> torch.jit.ScriptModule:
        graph = copy.deepcopy(self)
        for head in [module for module in graph.modules() if isinstance(module, FusionHead)]:
            # A user's network need not be written in TorchScript's subset of Python, so it is traced.
            if head.settings.architecture != CONVOLUTIONAL:
                example = [torch.zeros(2, 64 * head.stride, each.channels) for each in head.inputs]
                head.network = torch.jit.trace(head.network, (example,), strict=False, check_trace=False)
        return torch.jit.script(graph)

    def example(self) -> tuple[Tensor, ...]:
        """Return the inputs with which the graph is captured."""
        size = 3 * self.sample_rate // 2 + 17
        return (torch.zeros(2, size), torch.full([2], size))[: len(self.inputs)]

    def trials(self) -> Iterator[tuple[Tensor, ...]]:
        """Yield inputs to check a file with: notes, silence and one hop, in other shapes than `example`."""
        phrase = torch.from_numpy(synthesise_phrase()[0])
        for waveform in (
            phrase[None, 90_000:200_001],
            torch.stack([phrase[10_000:40_000], 0.01 * phrase[140_000:170_000], torch.zeros(30_000)]),
            phrase[None, 20_000 : 20_000 + math.ceil(self.sample_rate / self.frame_rate)],
        ):
            size = waveform.size(1)
            yield (waveform, torch.tensor([size, 2 * size // 3, 0][: len(waveform)]))[: len(self.inputs)]

    def values(self, results: Any) -> Tensor:
        """Return the part of the results that differs between runtimes only by rounding."""
        return results if isinstance(results, Tensor) else results[0]

    def picks_alike(self, found: Any, expected: Any) -> bool:
        """Tell whether a file's other results are right."""
        return True


class DetectorGraph(Graph):
    """Maps `(batch, time)` to the strength, the onset mask, and if asked the time of an onset in each frame.

    All are `(batch, frames)`, or `(batch, frames, classes)` for a detector with classes.
    """

    # TorchScript compiles only the branches that these choose.
    __constants__ = ("has_classes", "has_times")
    rate: Tensor
    if TYPE_CHECKING:  # it has only one of them, and TorchScript would insist on both
        threshold: float
        class_thresholds: list[float]

    def __init__(self, model: Resampled, threshold: float | None, times: bool, lengths: bool) -> None:
        super().__init__(model.name, model.resampler, model.detector.hop)
        self.model, self.routes = model, type(model.detector).router is not Detector.router
        self.has_classes, self.has_times = bool(model.classes), bool(times)
        self.describe_thresholds(model, threshold)
        self.describe(**_step_and_context(model.detector, model.resampler))
        # As a tensor, since ONNX would round a Python number to float32.
        self.register_buffer("rate", torch.tensor([self.frame_rate], dtype=torch.float64), persistent=False)
        self.inputs = _waveform_inputs(lengths)
        axes: list[str | int] = ["batch", "frames", "classes"]
        names = ["strength", "onsets", "times"][: 2 + self.has_times]
        self.outputs = dict.fromkeys(names, axes[: 2 + self.has_classes])

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Any:
        batch, counts = self.model.batch_with_lengths(waveform, lengths)
        strength = self._strength(batch, counts)
        return self._with_onsets(strength.reshape(list(waveform.shape[:-1]) + list(strength.shape[1:])))

    def _strength(self, batch: Tensor, lengths: Tensor) -> Tensor:
        model = self.model
        if self.has_classes:
            return model.outputs(model.detector.frames(model.resampler(batch)), lengths)["classes"]
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            # A captured graph cannot branch on values, so it runs every detector that could be chosen.
            if self.routes and torch.compiler.is_compiling():
                return model.finish(model.detector.local(model.resampler(batch)), lengths)
        return model(batch, lengths)

    def _with_onsets(self, strength: Tensor) -> Any:
        if self.has_classes:
            masks = [self.model.pick(strength[..., n], own) for n, own in enumerate(self.class_thresholds)]
            onsets, positions = torch.stack(masks, -1), frame_positions(strength.mT).mT
        else:
            onsets, positions = self.model.pick(strength, self.threshold), frame_positions(strength)
        if self.has_times:
            return strength, onsets, positions / self.rate
        return strength, onsets

    def picks_alike(self, found: Any, expected: Any) -> bool:
        # Picking is checked on the file's own strength, as rounding may tip a tie either way.
        return _are_close(found, self._with_onsets(found[0]), 1e-7)


class ClassifierGraph(Graph):
    """Maps `(batch, time)` to `(batch, classes)` probabilities."""

    def __init__(self, model: ResampledClassifier, lengths: bool) -> None:
        super().__init__("classifier", model.resampler, model.classifier.hop)
        self.model = model
        self.describe(classes=list(model.classes))
        self.inputs, self.outputs = _waveform_inputs(lengths), {"probabilities": ["batch", "classes"]}

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        return self.model(waveform, lengths)


class StreamGraph(Graph):
    """Maps a block and a state to the onsets that are now certain and the next state."""

    def __init__(self, detector: Detector, threshold: float | None, sample_rate: int) -> None:
        step = StreamStep(detector, sample_rate, threshold)
        super().__init__(detector.name, step.resampler, detector.hop)
        self.stream: Any = step
        self.describe_thresholds(detector, threshold)
        self.describe(state_size=step.state_size, delay=step.delay)
        self.inputs = {"block": ["time"], "state": [step.state_size]}
        self.outputs = {"onsets": ["onsets"], "next_state": [step.state_size]}
        if detector.classes:
            self.outputs["classes"] = ["onsets"]

    def forward(self, block: Tensor, state: Tensor) -> Any:
        return self.stream(block, state)

    def scripted(self) -> torch.jit.ScriptModule:
        graph = copy.deepcopy(self)
        graph.stream = self.stream.traced()
        return torch.jit.freeze(torch.jit.script(graph.eval()), ["facts", *self.facts])

    def example(self) -> tuple[Tensor, ...]:
        return torch.zeros(self.stream.delay), torch.zeros(self.stream.state_size)

    def trials(self) -> Iterator[tuple[Tensor, ...]]:
        state = torch.zeros(self.stream.state_size)
        for block in torch.from_numpy(synthesise_phrase()[0][:45_000]).tensor_split([1, 129, 15_000, 30_000]):
            yield block, state
            state = self(block, state)[1]

    def values(self, results: Any) -> Tensor:
        return results[1][HEADER:]

    def picks_alike(self, found: Any, expected: Any) -> bool:
        return _are_close([found[0], *found[2:]], [expected[0], *expected[2:]], 1e-3)


def _waveform_inputs(lengths: bool) -> Shapes:
    return {"waveform": ["batch", "time"], **({"lengths": ["batch"]} if lengths else {})}


def _are_close(found: Any, expected: Any, tolerance: float) -> bool:
    return all(
        one.shape == other.shape and torch.allclose(one.double(), other.double(), 0, tolerance)
        for one, other in zip(found, expected, strict=True)
    )


def _step_and_context(detector: Detector, resampler: Resampler) -> dict[str, int | None]:
    """Find, in input samples, where a piece of a recording may begin and what it needs on each side.

    A piece that begins at a multiple of the step has the frames, and the strides, of the whole recording.
    The context is a multiple of the step, or None if the detector depends on the whole recording.
    """
    period = detector.hop * detector.stride
    step = resampler.down * period // math.gcd(resampler.up, period)
    if (finish := detector.finish_reach()) is None:
        return {"step": step, "context": None}
    local, picker = (detector.frames_before, detector.frames_after), detector.picker.reach()
    frames = max(map(sum, zip(local, finish, picker, strict=True))) + 1
    samples = (frames * detector.hop + detector.end_guard) * resampler.down / resampler.up + resampler.reach
    return {"step": step, "context": step * math.ceil(samples / step)}
