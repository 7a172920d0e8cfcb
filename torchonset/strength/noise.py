"""Telling steady noise from music by the novelty curve alone."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import moving_max, moving_mean
from torchonset.strength.novelty import frame_count


class NoiseGate(nn.Module):
    """Gives the factor of the strength: 1 in music, and 0 in steady noise.

    A novelty curve ripples in noise, by a share of its own level that does not depend on the gain. A soft
    onset may be no higher than that ripple, but it lies among clear ones. So the gate is open at a clear
    peak, and between two that are each within `span`. The start of a noise is then its only onset.

    Args:
        frame_rate: Frames per second.
        ripple: How far noise takes the curve above its baseline, as a multiple of the curve's level. The gate
            begins to open at a peak this high, and is open at one a quarter higher. With 0, it always is.
        span: In seconds.

    Example:
        >>> curves = torch.tensor([0.1, 1.0]).repeat(1, 900, 1)  # the excess over the baseline, and the curve
        >>> curves[0, [100, 300], 0] = 2
        >>> NoiseGate(100, ripple=0.5)(curves, torch.ones(1, 900, dtype=torch.bool))[0, ::100]
        tensor([0., 1., 1., 1., 0., 0., 0., 0., 0.])
    """

    def __init__(self, frame_rate: float, ripple: float, span: float = 5.0) -> None:
        super().__init__()
        self.ripple, self.span = float(ripple), frame_count(span, frame_rate)
        # The gate opens this many frames around a peak, so that its shape, and with it its time, is kept.
        self.flank = frame_count(0.03, frame_rate)
        self.second = moving_mean(frame_count(1.0, frame_rate), 0)

    def reach(self) -> int:
        """Count the frames on each side that decide a frame's factor."""
        return self.span + self.second.before if self.ripple > 0 else 0

    def larger_mean(self, values: Tensor) -> Tensor:
        """Average the second before each frame and the second after, and take the larger."""
        means = self.second(F.pad(values, [0, 0, 0, self.second.before]))
        return torch.maximum(means[:, : -self.second.before], means[:, self.second.before :])

    def forward(self, curves: Tensor, valid: Tensor) -> Tensor:
        """Map the `(batch, frames, 2)` of `CurveDetector.conditioned` and their mask to `(batch, frames)`."""
        inside = valid.unsqueeze(-1).to(curves.dtype)
        if self.ripple <= 0:
            return inside.squeeze(-1)
        excess, curve = (curves.detach() * inside).chunk(2, -1)
        # The mean of the roots, as onsets would raise the plain mean far above the level between them.
        level = (self.larger_mean(curve.relu().sqrt()) / (self.larger_mean(inside) + 1e-6)).square()
        clear = (4 * (excess / (self.ripple * level + 1e-12) - 1)).clamp(0.0, 1.0)
        before, after = moving_max(clear, self.span, self.flank), moving_max(clear, self.flank, self.span)
        return torch.minimum(before, after).squeeze(-1)
