"""What the head should give at each frame, from labels whose times may be loose."""

import torch
from torch import Tensor
from torch.nn import functional as F


def onset_targets(onsets: Tensor, logits: Tensor, frame_rate: float) -> Tensor:
    """A Gaussian on each onset, from which the picker recovers times between frames.

    A label with slack first moves to where the head finds an onset near it. So the head is asked whether
    there is an onset, and is not punished for the labeller's timing.

    Args:
        onsets: `(batch, onsets, 3)`: time, spread and slack in seconds, as `clips.marks` makes them.
        logits: `(batch, frames)`, the head's own. The result has the same shape.
        frame_rate: Frames a second.

    Example:
        >>> logits = torch.tensor([[-9.0, -9, -9, -9, 3, -9]])
        >>> onset_targets(torch.tensor([[[0.02, 0.01, 0.0]]]), logits, 100).argmax()
        tensor(2)
        >>> onset_targets(torch.tensor([[[0.02, 0.01, 0.02]]]), logits, 100).argmax()
        tensor(4)
    """
    times, spreads, slacks = onsets.unsqueeze(-1).unbind(-2)
    offsets = torch.arange(logits.size(1), device=logits.device) / frame_rate - times
    # Squared, so that the clearest peak wins over a broad rise beside it.
    found = 2 * F.logsigmoid(logits.detach()).clamp(min=-4.0).unsqueeze(1)
    belief = (found - 0.5 * (offsets / slacks.clamp(min=0.005)).square().clamp(max=100.0)).softmax(-1)
    inside = (offsets[..., :1] < 0) & (offsets[..., -1:] > 0)
    shifts = (belief * offsets).sum(-1, keepdim=True) * inside * (slacks / 0.005).clamp(max=1.0)
    return (-0.5 * ((offsets - shifts) / spreads).square().amin(1).clamp(max=60.0)).exp()


def frame_weights(buried: Tensor, targets: Tensor, frame_rate: float) -> Tensor:
    """1, but 0 near an onset that noise has buried, where neither answer is wrong.

    Args:
        buried: `(batch, onsets, 3)` marks.
        targets: `(batch, frames)`, of the other onsets, which keep their weight. The result has this shape.
        frame_rate: Frames a second.
    """
    offsets = torch.arange(targets.size(1), device=targets.device) / frame_rate - buried[..., :1]
    return torch.maximum((offsets.abs().amin(1) > 0.045).to(targets.dtype), targets)
