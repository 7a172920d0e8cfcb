"""Onset strength from the arrival of a new pitch.

A track of one pitch jumps wherever two candidates are nearly tied. These novelties keep a share for
every pitch instead, and measure how much of it moves to pitches that did not have it before.
"""

from collections.abc import Sequence

from torch import Tensor

from torchonset.core.filters import delay, moving_mean
from torchonset.features.auditory import CHANNELS
from torchonset.features.hps import HarmonicProduct, semitone_bands
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count


class PitchArrival(Novelty):
    """The share of pitch that is new, from 0 to 1. It reads a `YinPitches`.

    Args:
        frame_rate: Frames per second.
        span: Seconds over which the old shares are averaged before a frame, and the new ones from it on.
        depth: Frames that lie more decibels than this under the loudest nearby have no pitch.

    Example:
        >>> import torch
        >>> pitches = torch.tensor([[1.0, 0, 1]] * 50 + [[0, 1, 1]] * 50)  # two shares, and the level
        >>> PitchArrival(175)(pitches[None])[0, 20:].argmax().item() + 20
        50
    """

    def __init__(self, frame_rate: float, *, span: float = 0.017, depth: float = 15.0) -> None:
        frames, compression = frame_count(span, frame_rate), Compression(frame_rate, depth)
        super().__init__(frames + compression.reach, frames + compression.reach)
        self.past, self.future = moving_mean(frames - 1, 0), moving_mean(0, frames - 1)
        self.compression = compression

    def arrivals(self, shares: Tensor, level: Tensor) -> Tensor:
        """Compute what each pitch gains, shaped like `shares`; `level` is `(..., frames, 1)`."""
        held = shares * self.compression.audibility(level)
        return (self.future(held) - delay(self.past(held), 1)).relu()

    def forward(self, features: Tensor) -> Tensor:
        return self.arrivals(features[..., :-1], features[..., -1:]).sum(-1, keepdim=True)


class HarmonicPitchArrival(PitchArrival):
    """`PitchArrival` on the harmonic product of an `AuditorySpectrogram` (after Benetos 2010, III-C).

    As in the paper, a new pitch is placed where its own band rises.

    Args:
        frame_rate: Frames per second.
        harmonics: The numbers of the harmonics that are multiplied.
        sharpness: A pitch's share grows with this power of the product.

    Example:
        >>> import torch
        >>> auditory = torch.zeros(1, 100, 128)
        >>> auditory[:, :50, [10, 34, 48]] = 1
        >>> auditory[:, 50:, [14, 38, 52]] = 1
        >>> HarmonicPitchArrival(175)(auditory)[0, 20:].argmax().item() + 20
        50
    """

    def __init__(
        self, frame_rate: float, *, harmonics: Sequence[int] = (1, 2, 3), sharpness: float = 2.0
    ) -> None:
        super().__init__(frame_rate, span=0.08, depth=35.0)
        self.product, self.channels = HarmonicProduct(12, harmonics, floor=0.003), CHANNELS
        # A pitch's rise is taken over `lag` frames.
        self.lag, self.sharpness = frame_count(0.023, frame_rate), sharpness

    def shares(self, salience: Tensor) -> Tensor:
        return (self.sharpness * salience.log()).softmax(-1)

    def forward(self, features: Tensor) -> Tensor:
        bands = semitone_bands(features[..., : self.channels])
        # The model's own ripple, in silence, has no pitch.
        salience = self.product(bands + 1e-5)
        arrivals = self.arrivals(self.shares(salience), bands.amax(-1, keepdim=True))
        rise = self.compression.change(salience, delay(salience, self.lag)).relu()
        # The root of the rise, but linear near 0, where a root would have no finite gradient.
        weights = rise * (rise + 0.01).pow(-0.5)
        return (arrivals * weights).sum(-1, keepdim=True)
