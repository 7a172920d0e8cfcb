"""ONNX forms of the torch operators that the exporter lacks, or translates into something slow.

Needs the [onnx] extra.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
from numpy.typing import NDArray
from onnxscript import opset18
from onnxscript.function_libs.torch_lib.ops.core import aten_mul_scalar
from onnxscript.function_libs.torch_lib.ops.fft import aten__fft_r2c

# Its annotations describe tensors, where tracing passes symbols.
op: Any = opset18

# The lengths of the FFTs that become matrix products. Longer ones would need megabytes of matrices.
PRODUCT_FFT_SIZES = [2**power for power in range(4, 13)]


def _ints(*values: int) -> Any:
    return op.Constant(value_ints=list(values))


def times_number(self: Any, other: Any) -> Any:
    """A tensor times a number. The exporter's own form fails if that number comes from a free size."""
    return (
        op.Mul(self, op.CastLike(other, self))
        if isinstance(other, ir.Value)
        else aten_mul_scalar(self, other)
    )


def median(self: Any, dim: int, keepdim: bool = False) -> Any:
    """`Tensor.median` along an axis, as the last of the smaller half of the values."""
    size = op.Gather(op.Shape(self), _ints(dim))
    half = op.TopK(self, op.Div(op.Add(size, _ints(1)), _ints(2)), axis=dim, largest=0)
    last = _ints(-1) if keepdim else op.Constant(value_int=-1)
    return tuple(op.Gather(part, last, axis=dim) for part in half)


def unfold(self: Any, dimension: int, size: int, step: int) -> Any:
    """`Tensor.unfold`. Along the last axis it gathers whole steps, where the exporter's gathers samples."""
    rank = len(self.shape)
    axis = dimension % rank
    length = op.Shape(self, start=axis, end=axis + 1)
    count = op.Squeeze(op.Add(op.Div(op.Sub(length, _ints(size)), _ints(step)), _ints(1)))
    windows = op.Unsqueeze(op.Range(op.Constant(value_int=0), count, op.Constant(value_int=1)), _ints(1))
    if axis < rank - 1 or step == 1:
        gathered = op.Gather(self, op.Add(op.Mul(windows, _ints(step)), _ints(*range(size))), axis=axis)
        return op.Transpose(gathered, perm=[*range(axis + 1), *range(axis + 2, rank + 1), axis + 1])
    spanned, leading = math.ceil(size / step), [0] * axis
    missing = op.Mod(op.Neg(length), _ints(step))
    padded = op.Pad(self, op.Concat(_ints(0), missing, axis=0), None, _ints(axis))
    steps = op.Reshape(padded, _ints(*leading, -1, step))
    gathered = op.Gather(steps, op.Add(windows, _ints(*range(spanned))), axis=axis)
    joined = op.Reshape(gathered, _ints(*leading, 0, spanned * step))
    return op.Slice(joined, _ints(0), _ints(size), _ints(-1))


def real_fft(self: Any, dim: Sequence[int], normalization: int, onesided: bool) -> Any:
    """`torch.fft.rfft`, as two matrix products where it is short. ONNX Runtime's own FFT is slower."""
    size = self.shape[-1]
    if list(dim) != [len(self.shape) - 1] or normalization or not onesided or size not in PRODUCT_FFT_SIZES:
        return aten__fft_r2c(self, dim, normalization, onesided)
    first, second, order = _split_dft(size)
    columns = op.MatMul(
        op.Constant(value=ir.tensor(first)), op.Reshape(self, _ints(-1, first.shape[1], len(second[0]) // 2))
    )
    rows = op.Transpose(op.Reshape(columns, _ints(0, len(second), -1)), perm=[1, 0, 2])
    parts = op.Transpose(op.MatMul(rows, op.Constant(value=ir.tensor(second))), perm=[1, 0, 2])
    bins = op.Gather(op.Reshape(parts, _ints(0, -1, 2)), _ints(*order.tolist()), axis=1)
    return op.Reshape(bins, op.Concat(op.Shape(self, end=-1), _ints(size // 2 + 1, 2), axis=0))


def _split_dft(size: int) -> tuple[NDArray[np.float32], NDArray[np.float32], NDArray[np.intp]]:
    """Make one Cooley-Tukey step for a real signal that is laid out as `outer` rows of `inner` samples.

    The first matrix transforms the columns, of which half the results are needed. The second has, for each
    of those, the twiddle factors and the transform of the row. The last array sorts the results by bin.
    """
    inner = 1 << (size.bit_length() - 1) // 2
    outer = size // inner
    low = np.arange(outer // 2 + 1)[:, None]
    columns = np.exp(-2j * np.pi * low * np.arange(outer) / outer)
    first = np.stack([columns.real, columns.imag], 1).reshape(-1, outer)

    bins = low + outer * np.arange(inner)
    rows = np.exp(-2j * np.pi * bins[..., None] * np.arange(inner) / size)
    rows = np.concatenate([rows, 1j * rows], -1)
    # A bin past the middle gives the conjugate of its mirror image.
    rows = np.where(bins[..., None] > size // 2, rows.conj(), rows)
    second = np.stack([rows.real, rows.imag], 2).reshape(len(low), 2 * inner, 2 * inner).swapaxes(1, 2)
    _, order = np.unique(np.minimum(bins, size - bins), return_index=True)
    return first.astype(np.float32), second.astype(np.float32, order="C"), order


def widen_ffts(model: ir.Model) -> None:
    """Run the remaining FFTs in float64. In float32, ONNX Runtime's are far noisier than torch's."""
    for node in [node for node in model.graph if node.op_type == "DFT"]:
        widened = ir.node("Cast", [node.inputs[0]], {"to": ir.DataType.DOUBLE})
        wide = ir.node("DFT", [widened.outputs[0], *node.inputs[1:]], dict(node.attributes))
        narrowed = ir.node("Cast", wide.outputs, {"to": ir.DataType.FLOAT})
        model.graph.insert_after(node, [widened, wide, narrowed])
        ir.convenience.replace_all_uses_with(node.outputs[0], narrowed.outputs[0])


TRANSLATIONS: dict[Any, Callable[..., Any]] = {
    torch.ops.aten.median.dim: median,
    torch.ops.aten.mul.Scalar: times_number,
    torch.ops.aten.unfold.default: unfold,
    torch.ops.aten._fft_r2c.default: real_fft,
}
