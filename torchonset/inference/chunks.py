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

    Attributes:
        start: The frame at which the latest recording began.
        frames: The number of frames that the samples so far have.
        cut: The frames that the latest chunk gives.
    """

    def __init__(self, layout: Layout, device: torch.device | str = "cpu") -> None:
        self.layout, self._device = layout, device
        self.start, self.frames, self.cut = 0, 0, range(0)
        self._pushed, self._held = 0, [self._silence(layout.before * layout.hop)]

    def begin_recording(self, gap: int) -> Iterator[Tensor]:
        """Add silence, so that the next sample lies on the stride, `gap` frames or more after the last."""
        if self.frames:
            self.start = math.ceil((self.frames + gap) / self.layout.stride) * self.layout.stride
        return self.push(self._silence(self.start * self.layout.hop - self._pushed))

    def push(self, block: Tensor) -> Iterator[Tensor]:
        """Add `(time,)` samples, and yield the chunks that they complete."""
        layout, block = self.layout, block.to(self._device)
        self.frames = (self._pushed + block.size(0)) // layout.hop + 1
        while (missing := self._missing(layout.frames)) <= block.size(0):
            chunk, block = torch.cat([*self._held, block[:missing]]), block[missing:]
            self._held, self._pushed = [chunk[layout.frames * layout.hop :].clone()], self._pushed + missing
            self.cut = range(self.cut.stop, self.cut.stop + layout.frames)
            yield chunk
            del chunk  # Fresh memory for the next one would cost a tenth of the time.
        self._held.append(block)
        self._pushed += block.size(0)

    def last(self) -> Tensor:
        """Cut the chunk that gives all the frames that are still to come."""
        self.cut = range(self.cut.stop, max(self.frames, 1))
        return torch.cat([*self._held, self._silence(self._missing(0))])

    def _missing(self, frames: int) -> int:
        """Count the samples that have yet to come for so many frames after those of the latest chunk."""
        return (self.cut.stop + frames + self.layout.after) * self.layout.hop - self._pushed

    def _silence(self, samples: int) -> Tensor:
        return torch.zeros(samples, dtype=torch.float32, device=self._device)
