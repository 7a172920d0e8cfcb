"""A sense of level over seconds, which tells a faint noise in a pause from a soft note.

It works on a few curves in the global stage, so the network's own context stays short.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import moving_max
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.core.past import frame_numbers
from torchonset.features.level import FrameLevel


class LevelGate(nn.Module):
    """Corrects a logit by how loud the sound at its frame is beside the sounds around it.

    The network gives `size` traits of each frame's sound, so that what a level means can depend on the
    sound. Only differences of level within `span` seconds count. A `causal` gate reads only the past.
    """

    __constants__ = ("CUES", "PER_BEL", "DEEPEST", "FADE")
    CUES = 7
    # The cues count steps of 20 dB, down to 60 dB. The strength fades out over the last 8 dB.
    PER_BEL, DEEPEST, FADE = 0.5, 3.0, 0.4

    def __init__(self, size: int, frame_rate: float, causal: bool = False, span: float = 2.5) -> None:
        super().__init__()
        self.near, self.short, self.long = (max(round(each * frame_rate), 1) for each in (0.05, 0.6, span))
        self.causal, self.ahead = causal, 0 if causal else self.near
        self.level = FrameLevel(SAMPLE_RATE, frame_rate)
        self.level_input = nn.Linear(self.CUES, size, bias=False)
        self.correct = nn.Linear(size, 1, bias=False)
        # A new gate changes nothing, so it can join a trained network.
        nn.init.zeros_(self.correct.weight)

    def surroundings(self, level: Tensor, opening: Tensor) -> Tensor:
        """Compare each of `(batch, frames, 1)` levels in bels with those around it: `(batch, frames, CUES)`.

        The cues are how far the frame lies under the loudest sound before and after it, in steps of 20 dB,
        and whether it is at the start of the file. `opening` is that frame for each item.
        """
        here, cues = moving_max(level, 1, self.ahead), []
        for span in [self.short, self.long]:
            past = moving_max(level if self.causal else F.pad(level, [0, 0, 0, span]), span, 0)
            before, after = (past, here) if self.causal else (past[:, :-span], past[:, span:])
            cues += [before, after, torch.minimum(before, after)]
        under = (self.PER_BEL * (torch.cat(cues, -1) - here)).clamp(0.0, self.DEEPEST)
        elapsed = frame_numbers(level) - opening.unsqueeze(-1)
        return torch.cat([under, 2 * (elapsed.abs() < self.near).unsqueeze(-1).to(under.dtype)], -1)

    def audible(self, surroundings: Tensor) -> Tensor:
        """Return a factor that falls from 1 to 0 as a frame lies 52 to 60 dB under a sound just before it.

        There the noise of a clean recording seems to swell, as that sound leaves the network's level window.
        """
        return ((self.DEEPEST - surroundings[..., :1]) / self.FADE).clamp(0.0, 1.0)

    def forward(self, traits: Tensor, surroundings: Tensor) -> Tensor:
        """Return the `(batch, frames, 1)` correction of the logits, from `(batch, frames, size)` traits."""
        return self.correct((traits + self.level_input(surroundings)).relu())
