"""The file formats of exported models: how each is written, and how it is run again for the check."""

import io
import json
import logging
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from torch._decomp import decomposition_table

from torchonset.export.graphs import Graph

Runner = Callable[..., Any]

METADATA_FILE = "torchonset.json"
ONNX_OPSET = 18


@dataclass(frozen=True)
class ExportFormat:
    """One file format. `needs` lists the modules that it takes from the `onnx` extra."""

    name: str
    write: Callable[[Graph], bytes]
    load: Callable[[bytes], Runner]
    needs: tuple[str, ...] = ()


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
    whole, stripped = io.BytesIO(), io.BytesIO()
    torch.jit.save(graph.scripted(), whole)
    # The debug records quote the source files by their absolute paths, which may hold the user's name.
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(stripped, "w") as target:
        for member in source.infolist():
            if not member.filename.endswith(".debug_pkl"):
                target.writestr(member, source.read(member))
    return stripped.getvalue()


def _load_torchscript(data: bytes) -> Runner:
    return torch.jit.load(io.BytesIO(data))


def _recurrent_shapes(frames: Tensor, state: Tensor | list[Tensor], *settings: Any) -> tuple[Tensor, ...]:
    """Give empty tensors with the shapes of what `aten.gru` or `aten.lstm` returns."""
    states, directions = [state] if isinstance(state, Tensor) else state, 1 + settings[-2]
    output = frames.new_empty([*frames.shape[:2], directions * states[0].size(2)])
    return output, *map(torch.empty_like, states)


@contextmanager
def _recurrence_kept_whole() -> Iterator[None]:
    """Keep a GRU or an LSTM as one operator, whose shapes are stated.

    torch would find them by unrolling it over the example's frames, which takes minutes and fixes the length.
    """
    kernel = {torch._C.DispatchKey.CompositeImplicitAutograd: _recurrent_shapes}
    with ExitStack() as stack:
        for operator in (torch.ops.aten.gru.input, torch.ops.aten.lstm.input):
            stack.enter_context(patch.dict(operator.py_kernels, kernel))
            stack.enter_context(patch.dict(decomposition_table, {operator: _recurrent_shapes}))
            stack.enter_context(patch.dict(operator._dispatch_cache, clear=True))
        yield


@_recurrence_kept_whole()
def _capture(graph: Graph) -> torch.export.ExportedProgram:
    # DYNAMIC makes it an error for the model to fix a size that is named.
    shapes = tuple(
        {axis: torch.export.Dim.DYNAMIC for axis, size in enumerate(shape) if isinstance(size, str)}
        for shape in graph.inputs.values()
    )
    return torch.export.export(graph, graph.example(), dynamic_shapes=shapes, strict=False)


def _write_program(graph: Graph) -> bytes:
    program, file = _capture(graph), io.BytesIO()
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # it has absolute paths
    torch.export.save(program, file, extra_files={METADATA_FILE: json.dumps(graph.metadata())})
    return file.getvalue()


def _load_program(data: bytes) -> Runner:
    return torch.export.load(io.BytesIO(data)).module()


@_recurrence_kept_whole()
def _write_onnx(graph: Graph) -> bytes:
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass
    from onnxscript import optimizer

    from torchonset.export.onnx_operators import TRANSLATIONS, widen_ffts

    # The full optimiser drops additions of less than 1e-8, such as the floors that keep silence finite.
    program = torch.onnx.export(
        _capture(graph),
        output_names=list(graph.outputs),
        opset_version=ONNX_OPSET,
        dynamo=True,
        optimize=False,
        custom_translation_table=TRANSLATIONS,
        verbose=False,
    )
    assert program is not None
    model = program.model
    optimizer.inline(model)
    optimizer.fold_constants(model)
    widen_ffts(model)
    optimizer.remove_unused_nodes(model)
    ClearMetadataAndDocStringPass()(model)
    for value in (*model.graph.inputs, *model.graph.outputs):
        assert value.shape is not None and value.name is not None
        value.shape = type(value.shape)((graph.inputs | graph.outputs)[value.name])
    for name, fact in graph.metadata().items():
        model.metadata_props[name] = fact if isinstance(fact, str) else json.dumps(fact)
    return program.model_proto.SerializeToString()


def _load_onnx(data: bytes) -> Runner:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = 4  # errors are raised as well as logged
    session = onnxruntime.InferenceSession(data, options, providers=["CPUExecutionProvider"])

    def run(*inputs: Tensor) -> tuple[Tensor, ...]:
        feed = {each.name: values.numpy() for each, values in zip(session.get_inputs(), inputs, strict=True)}
        return tuple(map(torch.from_numpy, session.run(None, feed)))

    return run


EXPORT_FORMATS = {
    ".pt": ExportFormat("TorchScript", _write_torchscript, _load_torchscript),
    ".pt2": ExportFormat("torch.export", _write_program, _load_program),
    ".onnx": ExportFormat("ONNX", _write_onnx, _load_onnx, ("onnx", "onnxscript", "onnxruntime")),
}
