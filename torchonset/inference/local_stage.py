"""Running a model's local stage on chunks, on any device."""

import math
import re
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.devices import device_of
from torchonset.core.framewise import SKIP_SILENCE, Framewise
from torchonset.core.precision import full_precision
from torchonset.errors import TorchonsetError, first_sentence
from torchonset.inference.chunks import Layout

ROW_SECONDS = 20.0
_ACCELERATOR_ROWS = 16
# Out of memory, MPS, cuFFT (pytorch issue 119420), cuDNN and cuBLAS raise a plain RuntimeError.
_OUT_OF_MEMORY = re.compile(
    "out of memory|Invalid buffer size|[Uu]nable to find (an engine|a valid cuDNN algorithm)"
    "|(CUFFT|CUDNN_STATUS|CUBLAS_STATUS)_(ALLOC_FAILED|INTERNAL_ERROR|NOT_INITIALIZED)"
)


class LocalStage:
    """Turns a chunk of samples into its frames on the model's device, and does not wait for that device.

    A chunk is computed as one batch of `rows` rows, each of about `ROW_SECONDS`.

    Args:
        margin, highest: As in `Layout`.
        batch_size, mixed_precision, compile: As for `detect_many`.
    """

    def __init__(
        self,
        model: Framewise,
        margin: float = 0.0,
        highest: float = math.inf,
        *,
        batch_size: int | None = None,
        mixed_precision: bool = False,
        compile: bool = False,
    ) -> None:
        self.model, self.device = model, device_of(model)
        on_cpu, stride = self.device.type == "cpu", model.stride
        self.rows = batch_size or (1 if on_cpu else _ACCELERATOR_ROWS)
        # A CPU works in tiles, so there a row is the nearest whole number of them.
        row = ROW_SECONDS * model.frame_rate
        row = (round(row / model.tile) * model.tile or row) if on_cpu else row
        self._row = math.ceil(row / stride) * stride
        context, frames = (model.frames_before, model.frames_after), self.rows * self._row
        period = model.hop * stride // math.gcd(model.hop * stride, model.sample_rate)
        self.layout = Layout(model.sample_rate, model.hop, stride, *context, frames, margin, period, highest)
        self._fixed_shape = compile
        self._forward: Callable[[Tensor], Tensor] = (
            torch.compile(model.interior, dynamic=False) if compile else model.tiled
        )
        # Only networks get faster in bfloat16, and only they tolerate its rounding.
        self._mixed = mixed_precision and model.has_network()

    @torch.inference_mode()
    def __call__(self, chunk: Tensor) -> Tensor:
        """Map `(time,)` to `(frames, channels)`. Lack of memory halves `rows`, for later chunks too."""
        layout, parts = self.layout, []
        while (left := chunk.size(0) // layout.hop - layout.before - layout.after) > 0:
            frames = min(left, self.rows * self._row)
            rows = self.rows if self._fixed_shape else math.ceil(frames / self._row)
            try:
                parts.append(self._batch(chunk[: layout.samples(frames)], rows)[:frames])
                chunk = chunk[frames * layout.hop :]
                continue
            except RuntimeError as error:
                if not (isinstance(error, torch.OutOfMemoryError) or _OUT_OF_MEMORY.search(str(error))):
                    raise
                if rows == 1:
                    message = f"{self.device} is out of memory, even for one row: {first_sentence(error)}"
                    raise TorchonsetError(message) from error
            # Only here has the error let go of the failed batch. cuFFT and cuDNN allocate outside the cache.
            self.rows = math.ceil(rows / 2)
            torch.cuda.empty_cache()
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _batch(self, segment: Tensor, rows: int) -> Tensor:
        """Send a segment to the device, cut it into overlapping rows there, and join their frames."""
        batch = segment.to(self.device, non_blocking=self.device.type == "cuda").unsqueeze(0)
        if rows > 1 or self._fixed_shape:
            padded = F.pad(batch[0], [0, self.layout.samples(rows * self._row) - segment.size(0)])
            batch = padded.unfold(0, self.layout.samples(self._row), self._row * self.layout.hop).contiguous()
        device = self.device
        precision = torch.autocast(device.type, torch.bfloat16) if self._mixed else full_precision(device)
        token = SKIP_SILENCE.set(True)
        try:
            with precision:
                return self._forward(batch).flatten(0, 1).float()
        finally:
            SKIP_SILENCE.reset(token)
