"""How a layer reads the frames before its input: as zeros in a recording, and as its own past in a stream.

A causal layer that pads its input with `pad_frames` needs no other code to run on a stream, where each call
brings only the newest frames. Nothing is then computed twice.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor


class Past:
    """The frames that layers hand on from one step of a stream to the next, in the order of their calls.

    Args:
        earlier: What the step before left in `kept`. Without it, the past is zeros.
    """

    def __init__(self, earlier: Iterable[Tensor] = ()) -> None:
        self._earlier = iter(earlier)
        self.kept: list[Tensor] = []

    def joined(self, frames: Tensor, before: int, dim: int, count: Tensor | int) -> Tensor:
        """Put the last `before` frames in front of `frames`, of which the first `count` are final."""
        earlier = next(self._earlier, None)
        if earlier is None:
            earlier = frames.new_zeros([*frames.shape[:dim], before, *frames.shape[dim:][1:]])
        joined = torch.cat([earlier, frames], dim)
        self.kept.append(joined.index_select(dim, torch.arange(before, device=frames.device) + count))
        return joined

    @contextmanager
    def carried(self, first: Tensor, count: Tensor) -> Iterator[None]:
        """Let the layers in this block read and keep their past.

        Args:
            first: The number of the first frame that they get.
            count: How many of their frames are final. The others are computed again in the next step.
        """
        token = _STEP.set((self, first, count))
        try:
            yield
        finally:
            _STEP.reset(token)


_STEP: ContextVar[tuple[Past, Tensor, Tensor] | None] = ContextVar("stream_step", default=None)


def current_step() -> tuple[Past, Tensor, Tensor] | None:
    """Inside `Past.carried`, return the past and the arguments of that block."""
    # `torch.compile` cannot read a context variable, and streams do not use it.
    return None if torch.compiler.is_dynamo_compiling() else _STEP.get()


def pad_frames(frames: Tensor, before: int, after: int = 0, dim: int = -2) -> Tensor:
    """Add frames of zeros at both ends of the time axis. In a stream, those in front are the frames before.

    Args:
        frames: A layer's input.
        before, after: How many frames to add at each end.
        dim: The time axis.

    Example:
        >>> pad_frames(torch.ones(2, 1), 1).flatten()
        tensor([0., 1., 1.])
    """
    if not torch.jit.is_scripting():
        step = current_step()
        if step is not None and before > 0:
            frames, before = step[0].joined(frames, before, dim, step[2]), 0
    if before + after == 0:
        return frames
    later_axes = -dim - 1 if dim < 0 else frames.dim() - dim - 1
    return torch.constant_pad_nd(frames, [0, 0] * later_axes + [before, after])


def frame_numbers(frames: Tensor) -> Tensor:
    """Number the `(batch, frames, ...)` from the start of the recording, or of the stream."""
    numbers = torch.arange(frames.size(1), device=frames.device)
    if not torch.jit.is_scripting():
        step = current_step()
        if step is not None:
            return numbers + step[1]
    return numbers
