"""Finding the digital silence at the end of a recording, so that the step to it is taken for no onset."""

from collections import deque

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.detector import Detector
from torchonset.inference.inputs import ReadPart

# `Detector.unpadded_lengths` reads less than this many seconds before the silence, in blocks of this size.
_SECONDS, _BLOCK = 0.3, 32


class LastSound:
    """Watches blocks of samples at `rate` as they pass, and keeps the last ones that are not silent."""

    def __init__(self, rate: float) -> None:
        self.samples, self._size = 0, round(_SECONDS * rate)
        self._recent: deque[Tensor] = deque(maxlen=3)
        # The blocks up to the last one with sound, where they stop, and whether silence follows that sound.
        self._blocks: list[Tensor] = []
        self._stop, self._padded = 0, False

    def add(self, block: Tensor) -> Tensor:
        """Take note of the next `(time,)` samples, and return them."""
        if block.size(0):
            self.samples += block.size(0)
            self._recent.append(block)
            self._padded = not block[-1]
            if not self._padded or block.any():
                self._blocks, self._stop = list(self._recent), self.samples
        return block

    def tail(self, ratio: float) -> tuple[int, Tensor] | None:
        """If silence follows the last sound, give its start and magnitudes, at `ratio` times the rate."""
        if not (self._padded and self._blocks):
            return None
        sound, stop = torch.cat(self._blocks) if self._blocks[1:] else self._blocks[0], self._stop
        while not sound[-self._size :].any():
            sound, stop = sound[: -self._size], stop - self._size
        start = max((stop - 2 * self._size) // _BLOCK * _BLOCK, stop - sound.size(0))
        magnitudes = F.pad(sound[start - stop :].abs(), [0, self._size]).cpu()[None]
        # A resampler would ring into the silence.
        return round(start * ratio), F.adaptive_max_pool1d(magnitudes, round(magnitudes.size(1) * ratio))


def unpadded_length(detector: Detector, part: ReadPart) -> int:
    """Count the samples that `detector.forward` takes for the recording's when it is given no length."""
    if part.tail is None:
        return part.extent.samples
    start, magnitudes = part.tail
    return min(start + int(detector.unpadded_lengths(magnitudes)), part.extent.samples)
