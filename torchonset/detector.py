"""The contract that every onset detector keeps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchonset.core.framewise import Framewise, as_batch, length_mask
from torchonset.core.picking import PeakPicker


class Choice(NamedTuple):
    """For one recording: a routing detector's strength is that of `detector` times `scale`.

    Of its peaks within `gap` frames of each other, the highest stays.
    """

    family: str
    method: str
    detector: "Detector"
    scale: float
    gap: int = 0


class Detector(Framewise):
    """An onset detector in two stages.

    The local stage, `local`, maps audio to a few curves with a bounded context, so it can be
    batched and chunked. The global stage, `combine`, sees the curves of a whole recording and
    gives the onset strength. Onsets are the peaks of the strength at or above `threshold`.

    A recording that is cut off sounds like a click, so the strength is zero over the last
    `end_guard` samples, whose frames would hear the cut.

    Args:
        sample_rate: Of the mono audio that it takes, in hertz.
        frame_rate: Of the strength. It is rounded so that frames lie a whole number of samples apart.
        threshold: The default of `pick`.
        picker: Marks the peaks of the strength.
        tile: How many frames a CPU computes at a time, so that they stay in its cache.

    Example:
        >>> detector = torchonset.create_detector("hfc")
        >>> waveform = torch.zeros(2, 44100)
        >>> waveform[0, 22050] = 1
        >>> detector.pick(detector(waveform)).sum(-1)
        tensor([1, 0])
    """

    def __init__(
        self, sample_rate: int, frame_rate: float, *, threshold: float, picker: PeakPicker, tile: int = 4096
    ) -> None:
        super().__init__(sample_rate, frame_rate, tile=tile)
        self.name = type(self).__name__
        self.threshold = float(threshold)
        self.picker = picker
        self.curve_count = 1
        self.end_guard = 0
        # True where `combine` works frame by frame and the look-ahead is short enough for a stream.
        self.causal = False

    def local(self, waveform: Tensor) -> Tensor:
        """`(batch, time)` -> `(batch, time // hop + 1, curve_count)`.

        Frames within the declared reach of either end are never used.
        """
        raise NotImplementedError

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        """`(batch, frames, curves)` and a `(batch, frames)` mask -> `(batch, frames)` strength."""
        return curves[..., 0]

    def router(self) -> Framewise | None:
        """A model that hears a recording first, so that only the detector that `choose` names has to run."""
        return None

    def choose(self, probabilities: Tensor) -> Choice:
        """The choice for one recording, from what the `finish` of the `router` gives for it."""
        raise NotImplementedError

    def interior(self, segment: Tensor) -> Tensor:
        return self.local(segment)[:, self.frames_before : -self.frames_after - 1]

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        """The global stage on `(batch, frames, curves)`, for items of `lengths` samples."""
        last = torch.div(lengths - self.end_guard, self.hop, rounding_mode="floor")
        valid = length_mask(last + 1, curves.size(1))
        strength = self.combine(curves.masked_fill(~valid.unsqueeze(-1), 0.0), valid)
        return strength.masked_fill(~valid, 0.0)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Onset strength: `(..., time)` -> `(..., time // hop + 1)`.

        `lengths` gives each item's true length in samples; the strength past it is zero.
        """
        batch, lengths = as_batch(waveform, lengths)
        strength = self.finish(self.frames(batch), lengths)
        return strength.reshape(list(waveform.shape[:-1]) + list(strength.shape[1:]))

    @torch.jit.export
    def pick(self, strength: Tensor, threshold: float | None = None, lengths: Tensor | None = None) -> Tensor:
        """Onset mask of the same shape as `strength`.

        `lengths` counts frames. It is not needed for a strength that was made with `lengths`.
        """
        batch, _ = as_batch(strength, lengths)
        return self.picker(batch, self.threshold if threshold is None else threshold).reshape(strength.shape)
