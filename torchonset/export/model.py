"""Exporting a detector or the classifier as one file that runs without torchonset."""

import copy
import json
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from torchonset.core.placement import own_copy
from torchonset.core.precision import float32_by_default
from torchonset.detector import Detector, Resampled
from torchonset.errors import TorchonsetError, UsageError, first_sentence, import_extra
from torchonset.export.formats import EXPORT_FORMATS, Runner, quiet_exporters
from torchonset.export.graphs import ClassifierGraph, DetectorGraph, Graph, StreamGraph
from torchonset.families.classifier import FamilyClassifier, ResampledClassifier
from torchonset.inference.models import prepare_classifier, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.files.outputs import refuse_overwriting, write_output
from torchonset.stream.onset_stream import DEFAULT_STREAM_METHOD, causal_detector

# How far a file's output may lie from the eager model's, as a share of its largest value or of 1.
_TOLERANCE = 2e-3
# A model whose own float32 rounding is larger, as with long FFTs, may differ by a few times that, up to this.
_NOISY_TOLERANCE = 1e-2


def export_model(
    path: str | PathLike[str],
    *,
    method: str | Detector | FamilyClassifier | ResampledClassifier | None = None,
    checkpoint: str | PathLike[str] | None = None,
    threshold: float | None = None,
    table: str | PathLike[str] | None = None,
    sample_rate: int | None = None,
    times: bool = False,
    lengths: bool = False,
    stream: bool = False,
) -> dict[str, Any]:
    """Write TorchScript (`.pt`), torch.export (`.pt2`) or ONNX (`.onnx`), by the suffix of `path`.

    A detector's file maps a float32 `(batch, time)` waveform to `(strength, onsets)`, both
    `(batch, frames)`, or `(batch, frames, classes)` if it has classes. The classifier's maps it to
    `(batch, classes)` probabilities. The file is written only if it gives the eager model's results.

    Args:
        path: The file to write. Its description is written beside it, with `.json` added to the name.
        method: A method's name, "classifier", or a module of either kind, which is left unchanged. The
            default is "learned", or "learned-online" with `stream`.
        checkpoint, threshold: As for `detect`.
        table: For "adaptive", your own table of families.
        sample_rate: Of the waveform that the file takes. If that is not the model's, the file resamples.
        times: Add a third output, `times`, such that `times[onsets]` are the seconds that `detect` gives.
        lengths: Add a second input, `lengths`: each item's true length in samples, as `(batch,)` int64.
        stream: Export a causal detector for live audio. The file maps a `(time,)` block and a state to the
            times of the onsets that are now certain, and the next state. The first state is zeros.

    Returns:
        The description, with the file's `sample_rate` among other facts.

    Example:
        >>> export_model("model.pt", method="hfc")["sample_rate"]
        44100
        >>> strength, onsets = torch.jit.load("model.pt")(torch.zeros(2, 44100))
        >>> onsets.shape
        torch.Size([2, 176])
    """
    target = Path(path)
    format = EXPORT_FORMATS.get(target.suffix.lower())
    if format is None:
        choices = ", ".join(f"{suffix} ({entry.name})" for suffix, entry in EXPORT_FORMATS.items())
        raise UsageError(f"{target}: the suffix chooses the format, and must be one of {choices}")
    description = Path(f"{target}.json")
    for output in (target, description):
        if output.is_dir():
            raise UsageError(f"{output}: is a folder; a model is exported as one file")
        refuse_overwriting(output, *map(Path, filter(None, (checkpoint, table))))
    for module in format.needs:
        import_extra(module, "onnx")
    PickOptions(threshold)  # refuses a wrong one
    if isinstance(method, Resampled | ResampledClassifier):
        sample_rate = _rate(sample_rate, method)
        method = method.detector if isinstance(method, Resampled) else method.classifier

    with float32_by_default():
        graph: Graph
        if isinstance(method, FamilyClassifier) or method == "classifier":
            if threshold is not None or table or times or stream:
                raise UsageError("the classifier has no threshold, table or times, and cannot stream")
            classifier = _own_classifier(method, checkpoint)
            graph = ClassifierGraph(ResampledClassifier(classifier, _rate(sample_rate, classifier)), lengths)
        elif stream:
            if table or lengths:
                raise UsageError("a streamed export takes one block at a time, and has no table or lengths")
            detector = causal_detector(method or DEFAULT_STREAM_METHOD, checkpoint)
            graph = StreamGraph(detector, threshold, _rate(sample_rate, detector))
        else:
            options: dict[str, Any] = {"table": table} if table else {}
            detector = own_copy(prepare_detector(method, checkpoint, "cpu", **options))
            resampled = Resampled(detector, _rate(sample_rate, detector))
            graph = DetectorGraph(resampled, threshold, times, lengths)
        graph.eval().requires_grad_(False)
        try:
            with quiet_exporters(), torch.no_grad():
                data = format.write(graph)
                # TorchScript's optimiser would make the check take many times as long as the export.
                with torch.jit.optimized_execution(False):
                    _check(graph, format.load(data))
        except Exception as error:  # the exporters and runtimes share no narrower class
            name = checkpoint or graph.method
            raise TorchonsetError(f"{name} cannot be exported to {format.name}: {_cause(error)}") from error

    # The description is put in place last, and neither file is if the model cannot be written.
    with write_output(description, "export") as text, write_output(target, "export") as file:
        text.write(json.dumps(graph.metadata(), indent=2, ensure_ascii=False).encode() + b"\n")
        file.write(data)
    return graph.metadata()


def _rate(sample_rate: int | None, model: Any) -> int:
    return model.sample_rate if sample_rate is None else sample_rate


def _own_classifier(method: Any, checkpoint: str | PathLike[str] | None) -> FamilyClassifier:
    if isinstance(method, str):
        return own_copy(prepare_classifier(checkpoint, "cpu"))
    if checkpoint is not None:
        raise UsageError("a classifier has its own weights; pass checkpoint with a method's name only")
    return own_copy(method)


def _check(graph: Graph, run: Runner) -> None:
    """Raise a ValueError unless the written file gives the results of the eager graph."""
    for inputs in graph.trials():
        eager, results = graph(*inputs), run(*inputs)
        expected, found = graph.values(eager), graph.values(results)
        if found.shape != expected.shape:
            raise ValueError(f"its output has the shape {tuple(found.shape)}, not {tuple(expected.shape)}")
        difference = float((found - expected).abs().max())
        scale = max(float(expected.abs().max()), 1.0)
        if not difference <= _TOLERANCE * scale:
            wide = [each.double() if each.is_floating_point() else each for each in inputs]
            exact = graph.values(copy.deepcopy(graph).double()(*wide))
            if not difference <= min(4 * float((expected - exact).abs().max()), _NOISY_TOLERANCE * scale):
                raise ValueError(f"its output differs from the eager model's by {difference:.3g}")
        if not graph.picks_alike(results, eager):
            raise ValueError("it picks other onsets than the eager model")


def _cause(error: BaseException) -> str:
    """Return the first sentence of the innermost error, which the exporters wrap in pages of advice."""
    while error.__cause__ is not None:
        error = error.__cause__
    return first_sentence(error)
