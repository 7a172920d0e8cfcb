"""Running the local stage on batches of rows, on any device."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.devices import device_of
from torchonset.core.framewise import SKIP_SILENCE, Framewise
from torchonset.core.precision import full_precision
from torchonset.errors import TorchonsetError
from torchonset.inference.packing import Layout
from torchonset.inference.settings import Settings

_ROW_SECONDS = 20
_ACCELERATOR_ROWS = 16
# Out of memory, MPS, cuFFT (pytorch issue 119420), cuDNN and cuBLAS raise a plain RuntimeError.
_OUT_OF_MEMORY = re.compile(
    "out of memory|Invalid buffer size|[Uu]nable to find (an engine|a valid cuDNN algorithm)"
    "|(CUFFT|CUDNN_STATUS|CUBLAS_STATUS)_(ALLOC_FAILED|INTERNAL_ERROR|NOT_INITIALIZED)"
)

Samples = NDArray[np.float32]


def row_frames(framewise: Framewise) -> int:
    """20 seconds, or on a CPU the nearest whole number of tiles, which is at most twice that."""
    frames = max(round(_ROW_SECONDS * framewise.frame_rate), 1)
    tiles = round(frames / framewise.tile) if device_of(framewise).type == "cpu" else 0
    frames = tiles * framewise.tile or frames
    return frames + -frames % getattr(framewise, "stride", 1)


class Transfer:
    """Frames on their way back from the device."""

    def __init__(self, frames: Tensor) -> None:
        self._event = None
        if frames.is_cuda:
            self._frames = torch.empty(frames.shape, dtype=frames.dtype, device="cpu", pin_memory=True)
            self._frames.copy_(frames, non_blocking=True)
            self._event = torch.cuda.current_stream(frames.device).record_event()
        else:
            self._frames = frames

    def wait(self) -> NDArray[np.float32]:
        """`(rows, frames, channels)`. This is the one host synchronisation of a batch."""
        if self._event:
            self._event.synchronize()
        self._frames = self._frames.cpu()
        return self._frames.numpy()


class BatchRunner:
    """Sends batches of up to `size` rows through `framewise`, without waiting for the device."""

    def __init__(self, framewise: Framewise, settings: Settings) -> None:
        self.device = device_of(framewise)
        self.size = settings.batch_size or (1 if self.device.type == "cpu" else _ACCELERATOR_ROWS)
        self.asynchronous = self.device.type != "cpu"
        self.layout = Layout(
            framewise.sample_rate,
            framewise.hop,
            framewise.frames_before,
            row_frames(framewise),
            framewise.frames_after,
            framewise.frames_between(),
            getattr(framewise, "stride", 1),
        )
        self._fixed_shape = settings.compile
        self._forward: Callable[[Tensor], Tensor] = (
            torch.compile(framewise.interior, dynamic=False) if settings.compile else framewise.tiled
        )
        # Only networks get faster in bfloat16, and only they tolerate its rounding.
        self._mixed = settings.mixed_precision and framewise.has_network()
        self._upload = torch.cuda.Stream(self.device) if self.device.type == "cuda" else None
        self._unfetched: list[Transfer] = []

    def submit(self, rows: Sequence[Samples]) -> list[Transfer]:
        """Start on `rows`. Running out of device memory halves `size` for the rest of the run."""
        # Without CUDA's events, fetching frames waits for all that is queued, so do it before queueing more.
        while self._unfetched:
            self._unfetched.pop().wait()
        transfers: list[Transfer] = []
        while rows:
            batch = rows[: self.size]
            try:
                transfers.append(self._start(batch))
            except RuntimeError as error:
                if not (isinstance(error, torch.OutOfMemoryError) or _OUT_OF_MEMORY.search(str(error))):
                    raise
                if self.size == 1:
                    cause = str(error).partition("\n")[0]
                    raise TorchonsetError(
                        f"{self.device} is out of memory, even for one row: {cause}"
                    ) from error
                self.size = math.ceil(len(batch) / 2)
            else:
                rows = rows[len(batch) :]
                continue
            if self._upload:
                torch.cuda.empty_cache()  # those libraries allocate outside torch's cache
        if self.device.type not in ("cpu", "cuda", "meta"):
            self._unfetched = list(transfers)
        return transfers

    @torch.inference_mode()
    def _start(self, rows: Sequence[Samples]) -> Transfer:
        return Transfer(self.compute(self._to_device(self._stack(rows)))[: len(rows)].float())

    def compute(self, batch: Tensor) -> Tensor:
        """`(rows, time)` on the device -> `(rows, frames, channels)`."""
        precision = (
            torch.autocast(self.device.type, torch.bfloat16) if self._mixed else full_precision(self.device)
        )
        token = SKIP_SILENCE.set(True)
        try:
            with precision:
                return self._forward(batch)
        finally:
            SKIP_SILENCE.reset(token)

    def _stack(self, rows: Sequence[Samples]) -> Tensor:
        if self._fixed_shape:
            shape = (self.size, self.layout.samples(self.layout.frames))
        else:
            shape = (len(rows), max(map(len, rows)))
        # Even a lone row is copied: rounding can depend on alignment, which is fixed in torch's own memory.
        batch = torch.empty(shape, dtype=torch.float32, device="cpu", pin_memory=bool(self._upload))
        view = batch.numpy()
        for target, row in zip(view, rows, strict=False):
            target[: len(row)] = row
            target[len(row) :] = 0
        view[len(rows) :] = 0
        return batch

    def _to_device(self, batch: Tensor) -> Tensor:
        if not self._upload:
            return batch.to(self.device)
        # On a stream of its own, the copy overlaps the previous batch's kernels.
        with torch.cuda.stream(self._upload):
            batch = batch.to(self.device, non_blocking=True)
        compute = torch.cuda.current_stream(self.device)
        compute.wait_stream(self._upload)
        batch.record_stream(compute)
        return batch
