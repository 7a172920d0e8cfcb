"""A detector or the classifier as one file that runs without torchonset."""

import copy
import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchonset.core.phrase import synthesise_phrase
from torchonset.core.precision import float32_by_default
from torchonset.detector import Detector, Resampled
from torchonset.errors import TorchonsetError, UsageError
from torchonset.export.formats import EXPORT_FORMATS, Runner, quiet_exporters
from torchonset.export.graphs import (
    ClassifierGraph,
    DetectorGraph,
    Graph,
    PaddedClassifierGraph,
    PaddedDetectorGraph,
    PaddedTimedGraph,
    TimedGraph,
)
from torchonset.families.classifier import FamilyClassifier
from torchonset.inference.models import own_copy, prepare_classifier, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.files.outputs import refuse_overwriting, write_output
from torchonset.methods import DEFAULT_METHOD

# How far a file's output may lie from the eager model's, as a share of its largest value or of 1.
_TOLERANCE = 2e-3
# A model whose own float32 rounding is larger, as with long FFTs, may differ by a few times that, up to this.
_NOISY_TOLERANCE = 1e-2
# By whether the file has `times`, and whether it has `lengths`.
_DETECTOR_GRAPHS = {
    (False, False): DetectorGraph,
    (False, True): PaddedDetectorGraph,
    (True, False): TimedGraph,
    (True, True): PaddedTimedGraph,
}


def export_model(
    path: str | PathLike[str],
    *,
    method: str | Detector | FamilyClassifier = DEFAULT_METHOD,
    checkpoint: str | PathLike[str] | None = None,
    threshold: float | None = None,
    table: str | PathLike[str] | None = None,
    sample_rate: int | None = None,
    times: bool = False,
    lengths: bool = False,
) -> None:
    """Write TorchScript (`.pt`), torch.export (`.pt2`) or ONNX (`.onnx`), by the suffix of `path`.

    A detector's file maps a float32 `(batch, time)` waveform to `(strength, onsets)`, both
    `(batch, frames)`; the classifier's maps it to `(batch, classes)` probabilities. The file is
    written only if it gives the eager model's results.

    Args:
        path: The file to write.
        method: A method's name, "classifier", or a module of either kind, which is left unchanged.
        checkpoint, threshold: As for `detect`.
        table: For "adaptive", your own table of families.
        sample_rate: Of the waveform that the file takes. If that is not the model's, the file resamples.
        times: Add a third output, `times`, such that `times[onsets]` are the seconds that `detect` gives.
        lengths: Add a second input, `lengths`: each item's true length in samples, as `(batch,)` int64.

    Example:
        >>> export_model("model.pt", method="hfc")
        >>> strength, onsets = torch.jit.load("model.pt")(torch.zeros(2, 44100))
        >>> onsets.shape
        torch.Size([2, 176])
    """
    target = Path(path)
    format = EXPORT_FORMATS.get(target.suffix.lower())
    if format is None:
        choices = ", ".join(f"{suffix} ({entry.name})" for suffix, entry in EXPORT_FORMATS.items())
        raise UsageError(f"{target}: the suffix chooses the format, and must be one of {choices}")
    if target.is_dir():
        raise UsageError(f"{target}: is a folder; a model is exported as one file")
    for source in filter(None, (checkpoint, table)):
        refuse_overwriting(target, Path(source))
    format.check_installed()
    PickOptions(threshold)  # refuses a wrong one
    if isinstance(method, Resampled):
        method, sample_rate = method.detector, method.sample_rate if sample_rate is None else sample_rate
    with float32_by_default():
        if isinstance(method, Detector) or (method != "classifier" and not hasattr(method, "classes")):
            options: dict[str, Any] = {"table": table} if table else {}
            detector = prepare_detector(method, checkpoint, "cpu", **options)
            graph: Graph = _DETECTOR_GRAPHS[bool(times), bool(lengths)](
                own_copy(detector), threshold, sample_rate
            )
        else:
            if threshold is not None or table or times:
                raise UsageError("the classifier has no threshold, table or times")
            kind = PaddedClassifierGraph if lengths else ClassifierGraph
            graph = kind(_own_classifier(method, checkpoint), sample_rate)
    graph.eval().requires_grad_(False)
    try:
        with quiet_exporters(), float32_by_default(), torch.no_grad():
            data = format.write(graph)
            _check(graph, format.load(data))
    except Exception as error:  # the exporters and runtimes share no narrower class
        raise TorchonsetError(
            f"{graph.method} cannot be exported to {format.name}: {_cause(error)}"
        ) from error
    with write_output(target, "export") as file:
        file.write(data)


def _own_classifier(
    method: str | FamilyClassifier, checkpoint: str | PathLike[str] | None
) -> FamilyClassifier:
    if isinstance(method, str):
        return own_copy(prepare_classifier(checkpoint, "cpu"))
    if checkpoint is not None:
        raise UsageError("a classifier has its own weights; pass checkpoint with a method's name only")
    return own_copy(method)


def _trial_waveforms(graph: Graph) -> Iterator[Tensor]:
    """Plucked and bowed notes, silence and a single hop, in shapes other than the exported example's."""
    phrase = torch.from_numpy(synthesise_phrase()[0])
    yield phrase[None, 90_000:200_001]
    yield torch.stack([phrase[10_000:40_000], 0.01 * phrase[140_000:170_000], torch.zeros(30_000)])
    yield phrase[None, 20_000 : 20_000 + math.ceil(graph.sample_rate / graph.frame_rate)]


def _check(graph: Graph, run: Runner) -> None:
    for waveform in _trial_waveforms(graph):
        size = waveform.size(1)
        rest = [torch.tensor([size, 2 * size // 3, 0][: len(waveform)])] * graph.takes_lengths
        expected, found = _as_tuple(graph(waveform, *rest))[0], _as_tuple(run(waveform, *rest))
        if found[0].shape != expected.shape:
            raise ValueError(f"its output has the shape {tuple(found[0].shape)}, not {tuple(expected.shape)}")
        difference = float((found[0] - expected).abs().max())
        scale = max(float(expected.abs().max()), 1.0)
        if not difference <= _TOLERANCE * scale:
            exact = _as_tuple(copy.deepcopy(graph).double()(waveform.double(), *rest))[0]
            if not difference <= min(4 * float((expected - exact).abs().max()), _NOISY_TOLERANCE * scale):
                raise ValueError(f"its output differs from the eager model's by {difference:.3g}")
        # Picking is checked on the file's own strength, as rounding may tip a tie either way.
        for own, derived in zip(found[1:], graph.derived(found[0]), strict=True):
            if own.shape != derived.shape or not torch.allclose(own.double(), derived.double(), 0, 1e-7):
                raise ValueError("it picks other onsets than the eager model")


def _as_tuple(result: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else result


def _cause(error: BaseException) -> str:
    """The first line of the innermost error: the exporters wrap it in pages of advice."""
    while error.__cause__ is not None:
        error = error.__cause__
    lines = str(error).strip().splitlines() or [type(error).__name__]
    return lines[0].strip()[:200]
