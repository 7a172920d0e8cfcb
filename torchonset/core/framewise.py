"""The base of everything that maps audio to frames with a bounded context."""

import math
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.precision import autocast_is_on, full_precision
from torchonset.errors import AudioError, UsageError

SAMPLE_RATE = 44100
# Silence is skipped only up to this context, in frames. With a longer one, few frames are wholly silent,
# and a feature that reads a single hop costs less than looking for silence.
_SHORT_CONTEXT = 16
# Lets modules compute a run of digital silence once. Off by default: that makes shapes depend on the
# samples, which tracing and gradients do not allow.
SKIP_SILENCE = ContextVar("skip_silence", default=False)


def hop_length(sample_rate: int, frame_rate: float) -> int:
    """The whole number of samples between frames that comes closest to `frame_rate`."""
    if not 0 < frame_rate <= sample_rate:
        raise UsageError(f"frame_rate must be above 0 and at most the sample rate, not {frame_rate}")
    return round(sample_rate / frame_rate)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """`(batch,)` lengths -> `(batch, size)`, true inside each item."""
    return torch.arange(size, device=lengths.device) < lengths.unsqueeze(-1)


def _as_tensor(values: Any) -> Tensor:
    # An array is copied, as it may be read-only or run backwards.
    return values if isinstance(values, Tensor) else torch.from_numpy(np.array(values, order="C"))


def in_type(waveform: Tensor, dtype: torch.dtype) -> Tensor:
    """Float samples as `dtype`. Integers are refused, as their full scale is not 1."""
    if not waveform.is_floating_point():
        raise AudioError(f"a module takes float samples, not {waveform.dtype}; `detect` takes integers too")
    return waveform if waveform.dtype == dtype else waveform.to(dtype)


def _for_each_item(lengths: Tensor, items: list[int]) -> Tensor:
    """`lengths`, repeated over the last axes of the shape `items` that it lacks, and flattened."""
    count = 1
    for size in items:
        count *= size
    if lengths.numel() == count:
        return lengths.reshape(count)
    shape = list(lengths.shape) + [1] * (len(items) - lengths.dim())
    fits = len(shape) == len(items)
    for axis in range(len(items)):
        fits = fits and (shape[axis] == 1 or shape[axis] == items[axis])
    if not fits:
        raise UsageError(f"lengths of shape {list(lengths.shape)} do not fit a batch of shape {items}")
    return lengths.reshape(shape).expand(items).reshape(count)


def as_batch(waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`(..., time)` -> `(batch, time)` with zeros past each item's end, and `(batch,)` lengths.

    `lengths` has the leading axes of `waveform`, or the first few: `(batch,)` serves `(batch, stems, time)`.
    """
    if not torch.jit.is_scripting():
        waveform, lengths = _as_tensor(waveform), None if lengths is None else _as_tensor(lengths)
    size = waveform.size(-1)
    batch = waveform.unsqueeze(0).flatten(0, -2)
    if lengths is None:
        return batch, torch.full([batch.size(0)], size, dtype=torch.long, device=batch.device)
    lengths = _for_each_item(lengths.to(batch.device), list(waveform.shape[:-1])).clamp(max=size)
    return batch.masked_fill(~length_mask(lengths, size), 0.0), lengths


def without_silence(steps: NDArray[np.float32], context: int) -> tuple[Tensor, Tensor] | None:
    """Shorten the runs of digital silence in `(steps, values)`, all of whose frames are equal.

    A frame is computed from `1 + context` steps. Returns the remaining steps, and for each original frame
    its index among their frames; or None if there is too little silence to pay.
    """
    silent = steps[:, 0] == 0
    if silent.sum() < max(0.1 * len(steps), context + 2):
        return None
    silent[silent] = ~steps[silent].any(1)
    kept = np.convolve(silent, np.ones(context + 2, int))[: len(steps)] < context + 2
    return torch.from_numpy(steps[kept]), torch.from_numpy(kept.cumsum()[context:] - context - 1)


class Framewise(nn.Module):
    """Audio to frames, each of which depends only on a bounded stretch of audio, its context.

    Frame `i` is centred on sample `i * hop`, and reads from `reach_before` samples before that to
    `reach_after` samples after. Outside the recording there is silence. It follows that chunks,
    padded batches and whole files all give the same frames. Subclasses implement `interior`.

    A module with a `stride` above 1 treats frames differently by their place in each group of that many. So a
    chunk or a packed clip must begin on a multiple of it, and `frames_before` is one.
    """

    _empty: Tensor

    def __init__(self, sample_rate: int, frame_rate: float, *, tile: int) -> None:
        super().__init__()
        self.sample_rate = sample_rate
        self.hop = hop_length(sample_rate, frame_rate)
        self.frame_rate = sample_rate / self.hop
        self.tile, self.stride = tile, 1
        self.set_reach(0, 0)
        # Follows `.to()`, so that even a module without filters or weights has a dtype and a device.
        self.register_buffer("_empty", torch.empty(0), persistent=False)

    def set_reach(self, before: int, after: int) -> None:
        """Declare the context, in samples."""
        self.reach_before = max(before, 0)
        self.reach_after = max(after, 0)
        self.frames_before = math.ceil(self.reach_before / (self.hop * self.stride)) * self.stride
        self.frames_after = math.ceil(self.reach_after / self.hop)

    def frames_between(self) -> int:
        """The frames of silence needed between two recordings in one row, so that neither affects the other.

        The whole context is always enough. A subclass that needs less makes short files cheaper.
        """
        return max(self.frames_before, self.frames_after)

    def has_network(self) -> bool:
        """Whether autocast may act in `interior`. Features and frame filters inside it stay in float32."""
        return any(True for _ in self.parameters())

    def interior(self, segment: Tensor) -> Tensor:
        """The `n` frames whose context lies inside `segment`.

        Shape: `(batch, (frames_before + n + frames_after) * hop)` -> `(batch, n, channels)`.
        """
        raise NotImplementedError

    def frames(self, waveform: Tensor) -> Tensor:
        """`(..., time)` of any float type -> `(..., time // hop + 1, channels)`."""
        if not torch.jit.is_scripting():
            waveform = in_type(_as_tensor(waveform), self._empty.dtype)
        batch = waveform.unsqueeze(0).flatten(0, -2)
        size = batch.size(1)
        count = size // self.hop + 1
        padded = F.pad(batch, [self.frames_before * self.hop, (count + self.frames_after) * self.hop - size])
        frames = self.tiled(padded)
        return frames.reshape(list(waveform.shape[:-1]) + list(frames.shape[1:]))

    def tiled(self, segment: Tensor) -> Tensor:
        """`interior`, in cache-sized tiles on the CPU and in one piece anywhere else."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if autocast_is_on(segment.device) and not self.has_network():
                with full_precision(segment.device):
                    return Framewise.tiled(self, segment)
        if torch.compiler.is_compiling() or segment.device.type != "cpu" or segment.requires_grad:
            return self.interior(segment)
        if not torch.jit.is_scripting():
            shorter = self._without_silence(segment) if segment.size(0) == 1 else None
            if shorter is not None:
                return self._in_tiles(shorter[0]).index_select(1, shorter[1])
        return self._in_tiles(segment)

    def _without_silence(self, row: Tensor) -> tuple[Tensor, Tensor] | None:
        context = self.frames_before + self.frames_after
        if not 1 < context <= _SHORT_CONTEXT or not SKIP_SILENCE.get() or self.has_network():
            return None
        hops = row.numpy().reshape(-1, self.hop)
        shorter = without_silence(hops, context)
        return shorter and (shorter[0].view(1, -1), shorter[1])

    def _in_tiles(self, segment: Tensor) -> Tensor:
        context = self.frames_before + self.frames_after
        rows, span = segment.size(0), segment.size(1) // self.hop
        total = rows * span - context
        if total <= self.tile:
            return self.interior(segment)
        # Joining the rows lets one loop serve any batch. Frames that span two rows are dropped.
        spare = -span % self.stride if rows > 1 else 0
        joined = (F.pad(segment, [0, spare * self.hop]) if spare > 0 else segment).reshape(1, -1)
        total += rows * spare
        step = (total - 1) // ((total - 1) // self.tile + 1) + 1
        step += -step % self.stride
        tiles = [
            self.interior(joined[:, start * self.hop : (start + step + context) * self.hop])[0]
            for start in range(0, total, step)
        ]
        tiles.append(tiles[0].new_zeros([context, tiles[0].size(1)]))
        return torch.cat(tiles).reshape(rows, span + spare, -1)[:, : span - context]


class Feature(Framewise):
    """A differentiable time-frequency representation: `(..., time)` -> `(..., frames, channels)`.

    A subclass implements `interior`, sets `channels`, and states its context with `set_reach`.

    Args:
        sample_rate: Of the audio, in hertz.
        frame_rate: It is rounded so that frames lie a whole number of samples apart.
        tile: How many frames a CPU computes at a time, so that they stay in its cache.

    Example:
        >>> class Peak(Feature):
        ...     def interior(self, segment):
        ...         return segment.unflatten(1, (-1, self.hop))[:, :-1].amax(-1, keepdim=True)
        >>> peak = Peak(8000, 100, tile=512)
        >>> peak.set_reach(0, peak.hop)
        >>> peak(torch.zeros(8000)).shape
        torch.Size([101, 1])
    """

    channels: int

    def has_network(self) -> bool:
        return False

    def forward(self, waveform: Tensor) -> Tensor:
        return self.frames(waveform)
