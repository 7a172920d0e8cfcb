"""Cutting a stream of samples into the overlapping chunks that a model's local stage takes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchonset.io.selection import Selection


class Layout(NamedTuple):
    """What a model needs of its audio. It holds no weights, so it is cheap to send to a reading process.

    Attributes:
        before, after: The frames of context on each side of a chunk.
        frames: How many frames a chunk gives. It is a multiple of `stride`.
        margin: The seconds to read on each side of a selected stretch.
        period: Reading begins on a whole second. Every so many seconds, that lies on the stride.
        highest: Sound above this many hertz is lost on the model.
    """

    sample_rate: int
    hop: int
    stride: int
    before: int
    after: int
    frames: int
    margin: float
    period: int
    highest: float

    def samples(self, frames: int) -> int:
        """Count the samples that give `frames` frames, with their context."""
        return (self.before + frames + self.after) * self.hop

    def widened(self, selection: Selection) -> Selection:
        """Add the margin to a stretch, so that its frames are among those of the whole recording."""
        if not self.margin:
            return selection
        second = max(math.floor(selection.start * selection.slow - self.margin), 0)
        return selection.with_margin(self.margin + second % self.period)


class Chunker:
    """Takes blocks of samples of any length, and gives chunks whose frames follow each other.

    There is silence before the first sample and after the last. The chunks stay on `device`.
    """

    def __init__(self, layout: Layout, device: torch.device | str = "cpu") -> None:
        self.layout, self._device = layout, device
        self._count = layout.before * layout.hop
        self._held = [self._silence(self._count)]
        self._pushed = self._frames_cut = 0

    @property
    def frames(self) -> int:
        """The number of frames that the samples so far have."""
        return self._pushed // self.layout.hop + 1

    def push(self, block: Tensor) -> Iterator[Tensor]:
        """Add `(time,)` samples, and yield the chunks that they complete."""
        self._pushed += block.size(0)
        block = block.to(self._device)
        size, step = self.layout.samples(self.layout.frames), self.layout.frames * self.layout.hop
        while (missing := size - self._count) <= block.size(0):
            chunk, block = torch.cat([*self._held, block[:missing]]), block[missing:]
            self._held, self._count = [chunk[step:].clone()], size - step
            self._frames_cut += self.layout.frames
            yield chunk
            del chunk  # fresh memory for the next would cost a tenth of the time
        self._held.append(block)
        self._count += block.size(0)

    def skip_to(self, frame: int) -> Iterator[Tensor]:
        """Add silence, so that the next sample lies on `frame`."""
        return self.push(self._silence(frame * self.layout.hop - self._pushed))

    def last(self) -> Tensor:
        """Cut the chunk that gives all the frames that are still to come."""
        size = self.layout.samples(self.frames - self._frames_cut)
        return torch.cat([*self._held, self._silence(size - self._count)])

    def _silence(self, samples: int) -> Tensor:
        return torch.zeros(samples, dtype=torch.float32, device=self._device)
