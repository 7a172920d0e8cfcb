"""What a head should give at each frame, from labels whose times may be loose."""

import torch
from torch import Tensor
from torch.nn import functional as F

from .synthesis.clips import IGNORED, NO_CLASS

# Seconds around an ignored onset, in which neither answer is wrong.
_UNSURE = 0.045


def _bumps(distances: Tensor, channel: Tensor, count: int) -> Tensor:
    """Put a Gaussian on each label, in its channel: `(batch, labels, frames)` -> `(batch, frames, count)`.

    `distances` are in standard deviations. Labels whose `(batch, labels, 1)` channel is negative get none.
    """
    index = channel.where(channel >= 0, count).expand_as(distances)
    squares = distances.new_full([len(index), count + 1, index.size(2)], 60.0)
    return (-0.5 * squares.scatter_reduce(1, index, distances.square(), "amin")[:, :count]).exp().mT


def frame_targets(
    onsets: Tensor, logits: Tensor, frame_rate: float, classes: int = 0
) -> tuple[Tensor, Tensor]:
    """Make the targets of a head's logits, and the weight that each has in the loss.

    The target is a Gaussian on each onset, from which the picker recovers times between frames. A label with
    slack first moves to where the head finds an onset near it. So the head is asked whether there is an
    onset, and is not punished for the labeller's timing.

    Args:
        onsets: `(batch, labels, 5)`, as `clips.marks` makes them.
        logits: `(batch, frames, channels)`, the head's own. Both results have this shape.
        frame_rate: Frames a second.
        classes: How many the head has. Any channels after theirs are for their ends.

    Example:
        >>> logits = torch.tensor([-9.0, -9, -9, -9, 3, -9]).view(1, -1, 1)
        >>> frame_targets(torch.tensor([[[0.02, 0.01, 0.0, 0, 0]]]), logits, 100)[0].argmax()
        tensor(2)
        >>> frame_targets(torch.tensor([[[0.02, 0.01, 0.02, 0, 0]]]), logits, 100)[0].argmax()
        tensor(4)
    """
    times, spreads, slacks, numbers, lengths = onsets.unsqueeze(-1).unbind(-2)
    channel, count = numbers.long(), max(classes, 1)
    channel = channel if classes else channel.where(channel == IGNORED, 0)
    offsets = torch.arange(logits.size(1), device=logits.device) / frame_rate - times
    # Squared, so that the clearest peak wins over a broad rise beside it.
    found = 2 * F.logsigmoid(logits.detach()).clamp(min=-4.0).mT
    found = found.gather(1, channel.clamp(min=0).expand_as(offsets))
    belief = (found - 0.5 * (offsets / slacks.clamp(min=0.005)).square().clamp(max=100.0)).softmax(-1)
    inside = (offsets[..., :1] < 0) & (offsets[..., -1:] > 0)
    shifts = (belief * offsets).sum(-1, keepdim=True) * inside * (slacks / 0.005).clamp(max=1.0)
    targets = _bumps((offsets - shifts) / spreads, channel, count)
    near_ignored = ((offsets.abs() <= _UNSURE) & (channel == IGNORED)).any(1).unsqueeze(-1)
    weights = torch.maximum((~near_ignored).to(targets.dtype), targets)
    if logits.size(2) == count:
        return targets, weights
    ends = _bumps((offsets - lengths) / spreads, channel.where(lengths > 0, NO_CLASS), count)
    # Where a clip has a label of a class without its end, any frame could be that end.
    own = (channel == torch.arange(count, device=logits.device)) | (channel == IGNORED)
    unknown = (own & (lengths == 0)).any(1, keepdim=True)
    return torch.cat([targets, ends], -1), torch.cat([weights, ends.where(unknown, 1.0)], -1)
