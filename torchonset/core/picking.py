"""From strength to onsets: normalisation, peak picking and the times of the peaks."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import delay, moving_max, safe_sqrt


def masked_mean(curves: Tensor, valid: Tensor) -> Tensor:
    """Mean over the valid frames: `(batch, frames, curves)` and `(batch, frames)` -> `(batch, 1, curves)`."""
    weights = valid.unsqueeze(-1).to(curves.dtype)
    return (curves * weights).sum(1, keepdim=True) / weights.sum(1, keepdim=True).clamp(min=1.0)


def masked_deviation(curves: Tensor, valid: Tensor) -> Tensor:
    """Standard deviation over the valid frames, shaped like `masked_mean`."""
    return safe_sqrt(masked_mean((curves - masked_mean(curves, valid)).square(), valid))


class PeakPicker(nn.Module):
    """Mark the frames that are local maxima and reach a threshold (Böck 2013, section 2.3).

    Call it with a `(..., frames)` strength and a threshold, for a mask of the same shape.

    Args:
        frame_rate: Of the strength, in hertz.
        before: A peak is higher than the strength over this many seconds before it.
        after: It is no lower than the strength over this many seconds after it.
        gap: It has no other peak in this many seconds before it.

    Example:
        >>> PeakPicker(100)(torch.tensor([0.0, 0.8, 0.0, 0.9, 0.0]), 0.5).nonzero().item()
        3
    """

    def __init__(
        self, frame_rate: float, *, before: float = 0.03, after: float = 0.03, gap: float = 0.03
    ) -> None:
        super().__init__()
        self.before = max(round(before * frame_rate), 1)
        self.after = max(round(after * frame_rate), 1)
        self.gap = round(gap * frame_rate)

    def forward(self, strength: Tensor, threshold: float) -> Tensor:
        curve = strength.detach().unsqueeze(-1)
        peaks = (curve >= threshold) & (curve > delay(moving_max(curve, self.before - 1, 0), 1))
        peaks = peaks & (curve >= moving_max(curve, 0, self.after)) & (curve > 0)
        if self.gap > min(self.before, self.after):
            peaks = peaks & (delay(moving_max(peaks.to(curve.dtype), self.gap - 1, 0), 1) == 0)
        return peaks.squeeze(-1)

    def reach(self) -> tuple[int, int]:
        """How many frames before and after a frame decide whether it is a peak."""
        return self.before + self.gap, self.after

    def around(self, strength: Tensor, peaks: Tensor) -> Tensor:
        """`strength` near `peaks` and zero elsewhere, so that they are its only peaks."""
        near = moving_max(peaks.unsqueeze(-1).to(strength.dtype), self.after, self.before)
        return strength * near.squeeze(-1)

    def thinned(self, strength: Tensor, gap: int) -> Tensor:
        """`strength` without the peaks that have a higher one within `gap` frames."""
        if gap < 1:
            return strength
        peaks = (strength.detach() * self.forward(strength, 0.0)).unsqueeze(-1)
        kept = (peaks > delay(moving_max(peaks, gap - 1, 0), 1)) & (peaks >= moving_max(peaks, 0, gap))
        return self.around(strength, kept.squeeze(-1))


def peak_positions(strength: Tensor, peaks: Tensor, origins: Tensor | int = 0) -> Tensor:
    """Fractional frame numbers of `peaks` after `origins`, from a parabola through each and its neighbours.

    Shape: `(frames,)` strength and `(n,)` frame numbers -> `(n,)` float64.
    """
    left, top, right = F.pad(strength, [1, 1]).unfold(0, 3, 1)[peaks].double().unbind(1)
    return _vertices(peaks - origins, left, top, right)


def frame_positions(strength: Tensor) -> Tensor:
    """What `peak_positions` would give for every frame of a `(..., frames)` strength."""
    padded = F.pad(strength, [1, 1]).double()
    frames = torch.arange(strength.size(-1), device=strength.device)
    return _vertices(frames, padded[..., :-2], padded[..., 1:-1], padded[..., 2:])


def _vertices(frames: Tensor, left: Tensor, top: Tensor, right: Tensor) -> Tensor:
    offset = 0.5 * (right - left) / (2 * top - left - right).clamp(min=1e-12)
    return (frames + offset.clamp(-0.5, 0.5)).clamp(min=0.0)


def backtrack_peaks(strength: Tensor, peaks: Tensor, limit: int) -> Tensor:
    """Move each of `peaks` back to the foot of its rise, by `limit` frames at most.

    The foot is the last frame before the peak that is a local minimum or under 5% of the peak.
    """
    steps = torch.arange(limit + 2, device=strength.device)
    history = F.pad(strength, [limit + 1, 0])[peaks.unsqueeze(-1) + limit + 1 - steps]
    at_foot = (history[:, 1:-1] <= history[:, 2:]) | (history[:, 1:-1] <= 0.05 * history[:, :1])
    at_foot[:, -1] = True
    return (peaks - 1 - at_foot.int().argmax(-1)).clamp(min=0)
