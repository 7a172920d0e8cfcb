"""The contract that every onset detector keeps."""

from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.context import warn_of_short_context
from torchonset.core.filters import moving_max
from torchonset.core.framewise import Framewise, as_batch, in_type, length_mask
from torchonset.core.picking import PeakPicker
from torchonset.core.resampling import Resampler
from torchonset.errors import UsageError

Model = TypeVar("Model", bound=Framewise)


class ChosenDetector(NamedTuple):
    """What an adaptive detector runs on one recording: its strength is that of `detector` times `scale`.

    Of the peaks within `gap` frames of each other, the highest stays.
    """

    family: str
    method: str
    detector: "Detector"
    scale: float
    gap: int = 0


class Detector(Framewise):
    """An onset detector in two stages.

    The local stage maps audio to a few curves with a bounded context, so it can be batched and
    chunked. A subclass implements it as `local` or as `interior`; each defaults to the other.
    The global stage, `combine`, reads the curves of a whole recording and gives the onset strength.
    Onsets are the peaks of the strength at or above `threshold`.

    A recording that is cut off ends in a click, so the strength is zero over its last `end_guard` samples.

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
        # The names of the kinds of onset that it tells apart, if any, and the threshold of each.
        self.classes: list[str] = []
        self.class_thresholds: list[float] = []
        self.end_guard = 0
        # True where `combine` works frame by frame and the look-ahead is short enough for a stream.
        self.causal = False
        # What a registered method was built with; None for any other detector.
        self._options: dict[str, Any] | None = None

    def local(self, waveform: Tensor) -> Tensor:
        """`(batch, time)` -> `(batch, time // hop + 1, curve_count)`.

        Frames within the declared reach of either end are never used.
        """
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if type(self).interior is Detector.interior:
                raise NotImplementedError(f"{type(self).__name__} must implement `local` or `interior`")
        return self.frames(waveform)

    def interior(self, segment: Tensor) -> Tensor:
        return self.local(segment)[:, self.frames_before : -self.frames_after - 1]

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        """`(batch, frames, curves)` and a `(batch, frames)` mask -> `(batch, frames)` strength."""
        return curves[..., 0]

    def finish_reach(self) -> tuple[int, int] | None:
        """How many frames before and after a frame `finish` reads; None if it may read them all."""
        return None

    def at_rates(self, sample_rate: int, frame_rate: float) -> "Detector":
        """This detector for other rates, if it can change them; otherwise itself."""
        return self

    def router(self) -> Framewise | None:
        """A model that runs on a recording first, so that only the detector that `choose` names has to."""
        return None

    def choose(self, probabilities: Tensor) -> ChosenDetector:
        """The choice for one recording, from what the `finish` of the `router` gives for it."""
        raise NotImplementedError

    def valid_frames(self, curves: Tensor, lengths: Tensor) -> Tensor:
        """Return the `(batch, frames)` mask of the frames that can hold an onset."""
        last = torch.div(lengths - self.end_guard, self.hop, rounding_mode="floor")
        return length_mask(last + 1, curves.size(1))

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        """The global stage on `(batch, frames, curves)`, for items of `lengths` samples."""
        valid = self.valid_frames(curves, lengths)
        strength = self.combine(curves.masked_fill(~valid.unsqueeze(-1), 0.0), valid)
        return strength.masked_fill(~valid, 0.0)

    @torch.jit.export
    def outputs(self, curves: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        """Run the global stage, and return all that it gives by name.

        "onset" is what `finish` gives. A detector with `classes` adds "classes", with the strength of
        each as `(batch, frames, classes)`, and if it has learnt where sounds end, "ends", which peaks there.
        """
        return {"onset": self.finish(curves, lengths)}

    @torch.jit.export
    def unpadded_lengths(self, batch: Tensor) -> Tensor:
        """Return the length of each item of `(batch, time)`, without digital silence that lasts to the end.

        The step to that silence then falls under the end guard. So would a click just before it, so an
        item whose level rises by 12 dB that late keeps as much of the silence as its onset needs.
        """
        size, block = batch.size(1), 32
        count = size // block + 1
        blocks = F.pad(batch.detach(), [0, count * block - size]).reshape(batch.size(0), count, block)
        peaks, places = blocks.abs().amax(-1), torch.arange(count, device=batch.device)
        end = ((places + 1) * (peaks != 0)).amax(-1)
        # 30 ms hold the peak of an onset, and a period of a low note. The level rises within a sixth of that.
        margin = int(0.03 * self.sample_rate) // block
        needed, quick = self.end_guard // block + margin, margin // 6 + 1
        earlier = moving_max(F.pad(peaks, [quick, 0])[:, :count].unsqueeze(-1), margin, 0).squeeze(-1)
        rise = (places * (peaks > 4 * earlier)).amax(-1)
        return (torch.maximum(end, rise + needed) * block).clamp(max=size)

    def batch_with_lengths(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Flatten the arguments of `forward` to `(batch, time)` and `(batch,)`."""
        batch, given = as_batch(waveform, lengths)
        return batch, self.unpadded_lengths(batch) if lengths is None else given

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Onset strength: `(..., time)` -> `(..., time // hop + 1)`.

        `lengths` gives each item's true length in samples; the strength past it is zero. A `(batch,)`
        of lengths also serves a `(batch, stems, time)` waveform. Without it, zeros that last to the end
        of an item count as padding.
        """
        batch, lengths = self.batch_with_lengths(waveform, lengths)
        strength = self.finish(self.frames(batch), lengths)
        return strength.reshape(list(waveform.shape[:-1]) + list(strength.shape[1:]))

    @torch.jit.export
    def pick(self, strength: Tensor, threshold: float | None = None, lengths: Tensor | None = None) -> Tensor:
        """Onset mask of the same shape as `strength`.

        `lengths` counts frames. It is not needed for a strength that was made with `lengths`.
        """
        batch, _ = as_batch(strength, lengths)
        return self.picker(batch, self.threshold if threshold is None else threshold).reshape(strength.shape)


class Resampled(Detector):
    """A detector behind a differentiable resampler, so that `forward` takes audio and `lengths` at any rate.

    Its frames need not lie a whole number of samples apart: frame `i` is at `i / frame_rate` seconds.

    Args:
        detector: Any detector. Both share their weights and their `threshold`.
        sample_rate: Of the audio that `forward` takes, in hertz.

    Example:
        >>> detector = Resampled(torchonset.create_detector("superflux"), 22050)
        >>> detector(torch.zeros(2, 22050)).shape
        torch.Size([2, 101])
    """

    def __init__(self, detector: Detector, sample_rate: int) -> None:
        detector = detector.detector if isinstance(detector, Resampled) else detector
        resampler = Resampler(sample_rate, detector.sample_rate)
        frame_rate = resampler.output_rate / detector.hop
        super().__init__(resampler.input_rate, frame_rate, threshold=0.0, picker=detector.picker)
        self.name, self.threshold, self.frame_rate = detector.name, detector.threshold, frame_rate
        self.end_guard = round(detector.end_guard * self.sample_rate / detector.sample_rate)
        self.resampler = resampler.to(detector._empty)
        self.detector: Detector = detector
        self.classes, self.class_thresholds = detector.classes, detector.class_thresholds
        self.training = detector.training

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("name", "threshold", "class_thresholds") and "detector" in self._modules:
            setattr(self.detector, name, value)

    def local(self, waveform: Tensor) -> Tensor:
        raise UsageError("a resampled detector has only `forward` and `pick`; use its `detector`")

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        return self.detector.finish(curves, self.resampler.lengths(lengths))

    @torch.jit.export
    def outputs(self, curves: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        return self.detector.outputs(curves, self.resampler.lengths(lengths))

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        batch, lengths = self.batch_with_lengths(waveform, lengths)
        if not torch.jit.is_scripting():
            batch = in_type(batch, self.resampler.kernel.dtype)
        strength = self.detector(self.resampler(batch), self.resampler.lengths(lengths))
        return strength.reshape(list(waveform.shape[:-1]) + list(strength.shape[1:]))


def for_recordings(model: Model) -> Model:
    """A user's model, ready to run on recordings in chunks.

    Recordings are resampled as they are read, so a `Resampled` gives way to its detector.
    """
    model = cast(Model, model.detector) if isinstance(model, Resampled) else model
    warn_of_short_context(model)
    return model
