"""The file formats of exported models: how each is written, and how it is run again for the check."""

import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from torchonset.errors import import_extra
from torchonset.export.graphs import Graph

Runner = Callable[..., Any]

METADATA_FILE = "torchonset.json"
ONNX_OPSET = 18


@dataclass(frozen=True)
class ExportFormat:
    """`needs` lists the modules that it takes from the `onnx` extra."""

    name: str
    write: Callable[[Graph], bytes]
    load: Callable[[bytes], Runner]
    needs: tuple[str, ...] = ()

    def check_installed(self) -> None:
        for module in self.needs:
            import_extra(module, "onnx")


@contextmanager
def quiet_exporters() -> Iterator[None]:
    """Silence the exporters' warnings about their own internals, which a user cannot act on."""
    previous = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(previous)


def _write_torchscript(graph: Graph) -> bytes:
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(graph), file)
    return file.getvalue()


def _load_torchscript(data: bytes) -> Runner:
    return torch.jit.load(io.BytesIO(data))


def _capture(graph: Graph) -> torch.export.ExportedProgram:
    # DYNAMIC makes it an error for the model to fix either size.
    dynamic = torch.export.Dim.DYNAMIC
    size = 3 * graph.sample_rate // 2 + 17
    example = (torch.zeros(2, size), torch.full([2], size))[: 1 + graph.takes_lengths]
    shapes = tuple(dict.fromkeys(range(each.dim()), dynamic) for each in example)
    return torch.export.export(graph, example, dynamic_shapes=shapes, strict=False)


def _write_program(graph: Graph) -> bytes:
    file = io.BytesIO()
    torch.export.save(_capture(graph), file, extra_files={METADATA_FILE: json.dumps(graph.metadata())})
    return file.getvalue()


def _load_program(data: bytes) -> Runner:
    return torch.export.load(io.BytesIO(data)).module()


def _write_onnx(graph: Graph) -> bytes:
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass
    from onnxscript import optimizer

    from torchonset.export.onnx_rewrites import replace_ffts, unfold

    # The full optimiser drops additions of less than 1e-8, such as the floors that keep silence finite.
    program = torch.onnx.export(
        _capture(graph),
        output_names=list(graph.outputs),
        opset_version=ONNX_OPSET,
        dynamo=True,
        optimize=False,
        custom_translation_table={torch.ops.aten.unfold.default: unfold},
        verbose=False,
    )
    assert program is not None
    model = program.model
    optimizer.inline(model)
    optimizer.fold_constants(model)
    replace_ffts(model)
    optimizer.remove_unused_nodes(model)
    ClearMetadataAndDocStringPass()(model)
    last_axes = {"waveform": "time", **graph.outputs}
    for value in (*model.graph.inputs, *model.graph.outputs):
        assert value.shape is not None and value.name is not None
        rest = [size if isinstance(size, int) else last_axes[value.name] for size in value.shape[1:]]
        value.shape = type(value.shape)(["batch", *rest])
    for name, fact in graph.metadata().items():
        model.metadata_props[name] = fact if isinstance(fact, str) else json.dumps(fact)
    return program.model_proto.SerializeToString()


def _load_onnx(data: bytes) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # errors are raised as well as logged
    session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])

    def run(*inputs: torch.Tensor) -> tuple[torch.Tensor, ...]:
        feed = {each.name: values.numpy() for each, values in zip(session.get_inputs(), inputs, strict=True)}
        return tuple(map(torch.from_numpy, session.run(None, feed)))

    return run


EXPORT_FORMATS = {
    ".pt": ExportFormat("TorchScript", _write_torchscript, _load_torchscript),
    ".pt2": ExportFormat("torch.export", _write_program, _load_program),
    ".onnx": ExportFormat("ONNX", _write_onnx, _load_onnx, ("onnx", "onnxscript", "onnxruntime")),
}
