"""Decision fusion of any detectors (Holzapfel 2010, section III-D; Benetos 2010, section III-D)."""

import math
from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torchonset.core.filters import hann_smoother
from torchonset.core.framewise import length_mask
from torchonset.core.picking import PeakPicker
from torchonset.detector import Detector, Resampled
from torchonset.errors import UsageError

# The default threshold, as a share of all the weights, for graded votes and for whole ones.
_GRADED_SHARE, _WHOLE_SHARE = 0.65, 0.46


class DecisionFusion(Detector):
    """Each member picks its own onsets; their votes are added and smoothed, and the peaks are the onsets.

    Cues peak at slightly different times, which is why decisions are fused and not curves.

    Args:
        members: Detectors of one frame rate; a `Cue` takes that of the others. Each votes by its `threshold`.
        weights: What each member's vote is worth; 1 by default.
        threshold: The least sum of votes for an onset; by default a share of all the weights.
        smoothing: The length of the Hann window, in seconds, within which votes add up.
        spacing: An onset is the maximum of the sum for this many seconds on each side.
        graded: Every peak votes: with the member's weight at its threshold, less below it, and up
            to twice as much above. Without, a peak has a whole vote or none, as in the papers.
        sharpness: How steeply a graded vote grows with its peak.

    Example:
        >>> from torchonset import create_detector
        >>> members = [create_detector("spectral-flux"), create_detector("hfc")]
        >>> fused = DecisionFusion(members, weights=[2, 1], graded=True)
        >>> waveform = torch.zeros(44100)
        >>> waveform[22050] = 1
        >>> round(fused.pick(fused(waveform)).nonzero().item() / fused.frame_rate, 1)
        0.5
    """

    def __init__(
        self,
        members: Sequence[Detector],
        *,
        weights: Sequence[float] | None = None,
        threshold: float | None = None,
        smoothing: float = 0.1,
        spacing: float = 0.03,
        graded: bool = False,
        sharpness: float = 1.0,
    ) -> None:
        weights = [1.0] * len(members) if weights is None else [float(weight) for weight in weights]
        members = _at_common_rates(members)
        _check(members, weights)
        if threshold is None:
            threshold = round((_GRADED_SHARE if graded else _WHOLE_SHARE) * sum(weights), 9)
        first = members[0]
        picker = PeakPicker(first.frame_rate, before=spacing, after=spacing)
        super().__init__(first.sample_rate, first.frame_rate, threshold=threshold, picker=picker, tile=2048)
        self.members, self.weights = nn.ModuleList(members), weights
        self.graded, self.sharpness = graded, float(sharpness)
        self.counts = [member.curve_count for member in members]
        self.curve_count = sum(self.counts)
        self.smooth = hann_smoother(smoothing, self.frame_rate)
        # So that a lone vote of 1 still peaks at 1.
        self.gain = 1 / float(self.smooth.taps.max())
        self.end_guard = max(member.end_guard for member in members)
        self.stride = math.lcm(*(member.stride for member in members))
        self.set_reach(max(m.reach_before for m in members), max(m.reach_after for m in members))

    def local(self, waveform: Tensor) -> Tensor:
        return torch.cat([member.local(waveform) for member in self.members], -1)  # type: ignore[operator]

    @torch.jit.export
    def finish(self, curves: Tensor, lengths: Tensor) -> Tensor:
        parts, votes = curves.split(self.counts, -1), torch.zeros_like(curves[..., 0])
        for index, member in enumerate(self.members):
            strength = member.finish(parts[index], lengths) / member.threshold  # type: ignore[operator]
            if self.graded:
                odds = strength.pow(self.sharpness)
                vote = member.picker(strength, 0.0) * 2 * odds / (1 + odds)  # type: ignore[operator]
            else:
                # Exactly 1, with the gradient of the peak passed straight through.
                vote = member.picker(strength, 1.0) * (1 + (strength - strength.detach()))  # type: ignore[operator]
            votes = votes + self.weights[index] * vote
        strength = self.gain * self.smooth(votes.unsqueeze(-1)).squeeze(-1)
        return strength * length_mask(torch.div(lengths, self.hop, rounding_mode="floor"), strength.size(1))

    def finish_reach(self) -> tuple[int, int] | None:
        before = after = 0
        for member in cast(Iterable[Detector], self.members):
            if (reach := member.finish_reach()) is None:
                return None
            before = max(before, reach[0] + member.picker.reach()[0])
            after = max(after, reach[1] + member.picker.reach()[1])
        # One more: the last frame of a recording is cleared.
        return before + self.smooth.before, after + self.smooth.after + 1


class SharedFeatureFusion(DecisionFusion):
    """A `DecisionFusion` whose members, all `CurveDetector`s, read the first one's feature. Same arguments.

    Example:
        >>> from torchonset import create_detector
        >>> members = [create_detector("auditory-flux"), create_detector("pitch-hps")]
        >>> SharedFeatureFusion(members)(torch.zeros(2520)).shape
        torch.Size([11])
    """

    def local(self, waveform: Tensor) -> Tensor:
        features = self.members[0].feature(waveform)  # type: ignore[operator]
        return torch.cat([member.curves(features) for member in self.members], -1)  # type: ignore[operator]


def _at_common_rates(members: Sequence[Detector]) -> list[Detector]:
    """Bring the members to the rates of the first one that cannot change its own, or else of the first."""
    if any(isinstance(member, Resampled) for member in members):
        raise UsageError("build the members without a sample_rate, and wrap their fusion in `Resampled`")
    fixed = [member for member in members if type(member).at_rates is Detector.at_rates] or members
    return [member.at_rates(fixed[0].sample_rate, fixed[0].frame_rate) for member in members]


def _check(members: Sequence[Detector], weights: Sequence[float]) -> None:
    if not members or len(weights) != len(members):
        raise UsageError(
            f"a fusion needs members and a weight for each, not {len(members)} and {len(weights)}"
        )
    for member, weight in zip(members, weights, strict=True):
        if not (math.isfinite(weight) and weight > 0):
            raise UsageError(f"the weight of {member.name} must be a number above 0, not {weight:g}")
        if not member.threshold > 0:
            raise UsageError(f"{member.name} needs a threshold above 0 to vote by, not {member.threshold:g}")
    for rate in ("sample_rate", "frame_rate"):
        if len({getattr(member, rate) for member in members}) > 1:
            rates = ", ".join(f"{member.name} has {getattr(member, rate):g}" for member in members)
            raise UsageError(f"the members of a fusion need one {rate.replace('_', ' ')}, but {rates}")
