"""The curves of a recording: collecting them as rows come back, and running the global stage on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.precision import full_precision
from torchonset.detector import Detector
from torchonset.inference.inputs import AudioInput
from torchonset.inference.packing import Extent

# The most frames, padding included, that several files may bring to one call of the global stage.
_BATCH_FRAMES = 1 << 16
# Curves are held for this long before a global stage with a bounded context is run on them.
_HELD_SECONDS = 300


class Curves:
    """A growing `(frames, channels)` array.

    If the global stage of `finisher` has a bounded context, old frames give way to their strength, so that a
    long recording takes one number for each frame.
    """

    def __init__(self, finisher: Detector | None = None) -> None:
        self._finisher, self._reach = finisher, finisher and finisher.finish_reach()
        # One growing buffer, unlike many small arrays, does not fragment the heap.
        self._held, self._strength = bytearray(), bytearray()
        self._channels = 1
        self.dropped = 0

    @property
    def frames(self) -> NDArray[np.float32]:
        """All but the first `dropped`."""
        return np.frombuffer(self._held, np.float32).reshape(-1, self._channels)

    def append(self, frames: NDArray[np.float32]) -> None:
        self._held += frames.tobytes()
        self._channels = frames.shape[1]
        if self._finisher and self._reach:
            self._finish_early(self._finisher, *self._reach)

    def strength(self, rest: Tensor) -> Tensor:
        """The whole recording's strength, given that of `frames` and any padding after it."""
        rest = rest[len(self._strength) // 4 - self.dropped : len(self.frames)]
        if not self._strength:
            return rest
        return torch.from_numpy(np.frombuffer(self._strength + rest.numpy().tobytes(), np.float32))

    def _finish_early(self, detector: Detector, before: int, after: int) -> None:
        # The recording may end here, which would mask its last frames.
        after += detector.end_guard // detector.hop + 2
        count = len(self._held) // (4 * self._channels)
        if count > _HELD_SECONDS * detector.frame_rate + before + after:
            (strength,) = _global_stage(detector, self.frames[None], [count * detector.hop])
            self._strength += strength[len(self._strength) // 4 - self.dropped : -after].numpy().tobytes()
            self._held = self._held[-4 * self._channels * (before + after) :]
            self.dropped += count - before - after


class FileCurves(NamedTuple):
    """What the local stage gives for one input. `notes` holds the frames of `NoteCurves`, if it was run."""

    input: AudioInput
    curves: Curves
    notes: NDArray[np.float32] | None
    extent: Extent
    energies: NDArray[np.float64]
    mixing: Any = None


def finish(model: Any, files: Sequence[FileCurves]) -> list[Tensor]:
    """A detector's strength, or a router's probabilities, for each file. Similar lengths share a batch."""
    frames = [file.curves.frames for file in files]
    waiting = sorted(range(len(files)), key=lambda at: len(frames[at]))
    results: dict[int, Tensor] = {}
    while waiting:
        size, channels = frames[waiting[-1]].shape
        count = max(_BATCH_FRAMES // size, 1)
        waiting, batch = waiting[:-count], waiting[-count:]
        if len(batch) == 1:
            padded = frames[batch[0]][None]
        else:
            padded = np.zeros((len(batch), size, channels), np.float32)
            for row, at in zip(padded, batch, strict=True):
                row[: len(frames[at])] = frames[at]
        lengths = [files[at].extent.samples - files[at].curves.dropped * model.hop for at in batch]
        results.update(zip(batch, _global_stage(model, padded, lengths), strict=True))
    if isinstance(model, Detector):
        return [file.curves.strength(results[at]) for at, file in enumerate(files)]
    return [results[at] for at in range(len(files))]


@torch.inference_mode()
def _global_stage(model: Any, curves: NDArray[np.float32], lengths: Sequence[int]) -> Tensor:
    batch = torch.from_numpy(curves)
    with full_precision(batch.device):
        return model.finish(batch, torch.from_numpy(np.array(lengths, np.int64))).float()
