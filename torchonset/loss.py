"""A training loss for models that make or change audio: how far the onsets of their output are off."""

import copy
import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchonset.core.filters import hann_smoother
from torchonset.core.framewise import SAMPLE_RATE, as_batch, in_type, length_mask
from torchonset.core.placement import own_copy
from torchonset.core.precision import float32_by_default, full_precision
from torchonset.core.resampling import checked_rate
from torchonset.detector import Detector, Resampled
from torchonset.errors import UsageError
from torchonset.features.stft import BandMagnitudes
from torchonset.fusion.decision import DecisionFusion
from torchonset.methods import create_detector
from torchonset.strength.curve import CurveDetector
from torchonset.strength.flux import RelativeRise
from torchonset.strength.noise import NoiseGate
from torchonset.strength.picking import CurveSettings

# Against onset times, the compressed strength should reach twice the threshold at each, and stay under half
# of it between them.
_CLEAR, _ABSENT = math.asinh(2.0), math.asinh(0.5)


def default_detector() -> Detector:
    """The detector of `OnsetLoss()`. Unlike the methods it is linear, so a faint change cannot satisfy it."""
    picking = CurveSettings(0.25, baseline="fixed", before=0.0, after=0.0, normalise="none", lag=0.01)
    return CurveDetector(BandMagnitudes(frame_rate=100), RelativeRise(100), picking)


class OnsetLoss(nn.Module):
    """Compares the onsets of a waveform with those of a target waveform, or with given times.

    It holds a frozen copy of the detector outside the module tree. A parent's `train`, `parameters`,
    `state_dict`, `apply` and `half` therefore never reach it. It computes on the device of its input, in
    float32 (or float64 for such input), also under autocast.

    Args:
        method: A method's name or a detector. For a fusion, the loss is the weighted mean over its members.
            The default is the rise of a linear spectrum against the loudest sound within half a second. The
            methods find fainter onsets, so a model can satisfy them with faint clicks.
        sample_rate: Of the waveforms, in hertz. By default 44100, or that of a detector that you pass.
        tolerance: About how many seconds an onset may be off at little cost.
        reduction: "mean" over the items, or "none" for a loss for each.
        checkpoint: As for `create_detector`.

    Example:
        >>> loss = OnsetLoss(sample_rate=16000)
        >>> click = torch.zeros(16000)
        >>> click[8000] = 1
        >>> loss(click, click).item(), loss(click, onsets=[0.5]).item()
        (0.0, 0.0)
        >>> loss(click, click.roll(3000)).item() > 0
        True
    """

    def __init__(
        self,
        method: str | Detector | None = None,
        *,
        sample_rate: int | None = None,
        tolerance: float = 0.025,
        reduction: str = "mean",
        checkpoint: str | PathLike[str] | None = None,
    ) -> None:
        super().__init__()
        if reduction not in ("mean", "none"):
            raise UsageError(f"reduction must be 'mean' or 'none', not {reduction!r}")
        if not 0 < tolerance <= 1:
            raise UsageError(f"tolerance is in seconds, above 0 and at most 1; not {tolerance!r}")
        if sample_rate is None:
            sample_rate = method.sample_rate if isinstance(method, Detector) else SAMPLE_RATE
        self.sample_rate, self.tolerance, self.reduction = checked_rate(sample_rate), tolerance, reduction
        with torch.inference_mode(False), float32_by_default(), torch.device("cpu"):
            detector = _chosen(method, checkpoint)
            members, weights = [detector], [1.0]
            if isinstance(detector, DecisionFusion):  # votes have no gradient where an onset is missing
                members, weights = list(detector.members), detector.weights  # type: ignore[arg-type]
            terms = nn.ModuleList(
                _Term(Resampled(member, sample_rate), weight / sum(weights), tolerance)
                for member, weight in zip(members, weights, strict=True)
            )
        # A dict hides them from `nn.Module`. It gains a copy for each device and type that is used.
        self._terms = {(torch.device("cpu"), torch.float32): terms.eval().requires_grad_(False)}

    def forward(
        self,
        estimate: Tensor,
        target: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        onsets: Tensor | Sequence[Any] | None = None,
    ) -> Tensor:
        """The loss against either `target` or `onsets`.

        Args:
            estimate: `(..., time)`.
            target: A waveform of the same shape.
            lengths: Each item's true length in samples, for a padded batch.
            onsets: Seconds: a list with the times of each item, or `(..., onsets)` padded with NaN.
        """
        if (target is None) == (onsets is None):
            raise UsageError("give either a target waveform or `onsets=`")
        if target is not None and getattr(target, "shape", None) != estimate.shape:
            found = tuple(target.shape) if hasattr(target, "shape") else f"a {type(target).__name__}"
            raise UsageError(
                f"the target must be a waveform of shape {tuple(estimate.shape)}, not {found};"
                " times go in `onsets=`"
            )
        dtype = torch.float64 if estimate.dtype == torch.float64 else torch.float32
        batch, counts = as_batch(estimate, lengths)
        batch, terms = in_type(batch, dtype), self._terms_on(batch.device, dtype)
        with full_precision(batch.device):
            if target is not None:
                other = in_type(as_batch(target, lengths)[0], dtype)
                parts = [term.against_waveform(batch, other, counts) for term in terms]
            else:
                times = _padded_times(onsets, estimate.shape, self.sample_rate).to(batch.device, dtype)
                parts = [term.against_times(batch, times, counts) for term in terms]
        losses = torch.stack(parts).sum(0)
        return losses.mean() if self.reduction == "mean" else losses.reshape(estimate.shape[:-1])

    def _terms_on(self, device: torch.device, dtype: torch.dtype) -> Any:
        if (device, dtype) not in self._terms:
            # A first call may come from validation, and tensors made in inference mode cannot serve training.
            with torch.inference_mode(False):
                self._terms[device, dtype] = copy.deepcopy(next(iter(self._terms.values()))).to(device, dtype)
        return self._terms[device, dtype]

    def __getstate__(self) -> dict[str, Any]:
        # The other copies may be on a device that the reader lacks.
        return {**super().__getstate__(), "_terms": dict([next(iter(self._terms.items()))])}


def _chosen(method: str | Detector | None, checkpoint: str | PathLike[str] | None) -> Detector:
    if method is not None and not isinstance(method, Detector):
        return create_detector(method, checkpoint=checkpoint)
    if checkpoint is not None:
        raise UsageError("pass checkpoint with a method's name only")
    if method is None:
        return default_detector()
    return own_copy(method.detector if isinstance(method, Resampled) else method)


class _Term(nn.Module):
    """One detector's part of the loss. Waveforms are `(batch, time)`, and each result is `(batch,)`."""

    def __init__(self, detector: Resampled, weight: float, tolerance: float) -> None:
        super().__init__()
        if not detector.threshold > 0:
            raise UsageError(f"{detector.name} needs a threshold above 0, which sets the scale of the loss")
        # An untrained model's output is often noise, in which a closed gate would pass no gradient.
        for module in detector.modules():
            if isinstance(module, NoiseGate):
                module.ripple = 0.0
        self.detector, self.weight = detector, weight
        self.smooth = hann_smoother(4 * tolerance, detector.frame_rate)
        self.reach = max(round(tolerance * detector.frame_rate), 1)

    def curve(self, waveform: Tensor, lengths: Tensor) -> Tensor:
        """The strength in thresholds, compressed so that a few strong onsets do not outweigh the rest."""
        return (self.detector(waveform, lengths) / self.detector.threshold).asinh()

    def frame_counts(self, lengths: Tensor, guard: int = 0) -> Tensor:
        samples = self.detector.resampler.lengths(lengths) - guard
        return torch.div(samples, self.detector.detector.hop, rounding_mode="floor") + 1

    def against_waveform(self, estimate: Tensor, target: Tensor, lengths: Tensor) -> Tensor:
        difference = self.curve(estimate, lengths) - self.curve(target, lengths)
        frames = self.frame_counts(lengths)
        errors = self.smooth(difference.unsqueeze(-1)).squeeze(-1).abs()
        return self.weight * (errors * length_mask(frames, errors.size(1))).sum(1) / frames

    def against_times(self, estimate: Tensor, times: Tensor, lengths: Tensor) -> Tensor:
        curve = self.curve(estimate, lengths)
        places = (times * self.detector.frame_rate).round()
        # No detector can find an onset at the very end. NaN, the padding, fails the comparison too.
        counted = places < self.frame_counts(lengths, self.detector.detector.end_guard).unsqueeze(1)
        centres = places.masked_fill(~counted, 0).long().unsqueeze(-1)

        def around(reach: int) -> Tensor:
            offsets = torch.arange(-reach, reach + 1, device=curve.device)
            return (centres + offsets).clamp(0, curve.size(1) - 1)

        near, wide = around(self.reach), around(2 * self.reach + 1)
        peaks = curve.gather(1, near.flatten(1)).view(near.shape).amax(-1)
        # A missed onset costs as much as a false peak of its height that is one window wide.
        missed = ((_CLEAR - peaks).relu() * counted).sum(1) * near.size(-1)
        marks = counted.unsqueeze(-1).expand_as(wide).flatten(1).to(curve.dtype)
        between = torch.zeros_like(curve).scatter_add(1, wide.flatten(1), marks) == 0
        extra = ((curve - _ABSENT).relu() * between).sum(1)
        return self.weight * (missed + extra) / self.frame_counts(lengths)


def _padded_times(onsets: Any, shape: torch.Size, sample_rate: int) -> Tensor:
    """The times for waveforms of `shape`, as `(items, most onsets)` on the CPU, padded with NaN."""
    items, duration = math.prod(shape[:-1]), shape[-1] / sample_rate

    def rows(times: Any) -> list[Tensor]:
        if isinstance(times, list | tuple) and any(
            isinstance(each, list | tuple) or np.ndim(each) for each in times
        ):
            return [row for each in times for row in rows(each)]
        # Moved first, as MPS has no float64.
        values = torch.as_tensor(
            times.detach().cpu() if isinstance(times, Tensor) else times, dtype=torch.float64
        )
        return list(values.reshape(math.prod(values.shape[:-1]), values.size(-1) if values.dim() else 1))

    found = rows(onsets)
    if len(found) != items:
        raise UsageError(f"onsets must hold the times of each of {items} waveforms, not of {len(found)}")
    times = nn.utils.rnn.pad_sequence(found, batch_first=True, padding_value=math.nan)
    if (outside := times[(times < 0) | (times > duration + 1e-3)]).numel():
        raise UsageError(
            f"onsets are in seconds, from 0 to {duration:g} here, not {outside[0]:g}; pad with NaN"
        )
    return times
