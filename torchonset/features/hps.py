"""Pitch from the harmonic product of an auditory spectrogram (Benetos 2010, section III-C)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.features.cochlea import CHANNELS_PER_OCTAVE


def semitone_bands(auditory: Tensor) -> Tensor:
    """Add channels in pairs (eq. 21): `(..., 128)` -> `(..., 64)`.

    Args:
        auditory: Frames of an `AuditorySpectrogram`.

    Example:
        >>> semitone_bands(torch.ones(10, 128)).shape
        torch.Size([10, 64])
    """
    return auditory[..., 0::2] + auditory[..., 1::2]


class HarmonicProduct(nn.Module):
    """Pitch salience: the geometric mean of each band and those at its harmonics (after eq. 22).

    The peak lies on the fundamental. Shape: `(..., bands)`, in and out.

    Args:
        bands_per_octave: How many bands an octave has.
        harmonics: The numbers of the harmonics that are multiplied. The paper has 1, 2 and 4.
        floor: A missing harmonic counts as this share of the strongest band.

    Example:
        >>> bands = torch.zeros(64)
        >>> bands[[10, 22, 29]] = 1
        >>> HarmonicProduct(12)(bands).argmax().item()
        10
    """

    def __init__(
        self, bands_per_octave: int, harmonics: Sequence[int] = (1, 2, 3), floor: float = 0.05
    ) -> None:
        super().__init__()
        self.shifts = [round(bands_per_octave * math.log2(harmonic)) for harmonic in harmonics]
        self.floor = floor

    def forward(self, bands: Tensor) -> Tensor:
        logs = (F.pad(bands, [0, max(self.shifts)]) + self.floor * bands.amax(-1, keepdim=True) + 1e-8).log()
        shifted = [logs[..., shift : shift + bands.size(-1)] for shift in self.shifts]
        # The fundamental counts a little more, so that a pure tone is not taken for a harmonic.
        return ((torch.stack(shifted).sum(0) + 0.25 * shifted[0]) / (len(shifted) + 0.25)).exp()


class HarmonicPitch(Feature):
    """Pitch in hertz, and its salience: `(..., time)` -> `(..., frames, 2)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        min_frequency: The lowest pitch, in hertz.
        harmonics: The numbers of the harmonics that are multiplied.
        soft: Replace the arg-max of eq. 23 by a mean, weighted by a high power of the salience.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> round(HarmonicPitch()(0.1 * tone)[40, 0].item(), -2)
        400.0
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        min_frequency: float = 440 * 2 ** (-54 / 24),
        harmonics: Sequence[int] = (1, 2, 3),
        soft: bool = False,
    ) -> None:
        # Integrated over two periods of the lowest pitch, so that the result does not ripple with them.
        auditory = AuditorySpectrogram(
            sample_rate, frame_rate, min_frequency=min_frequency, integration=2 / min_frequency
        )
        super().__init__(sample_rate, frame_rate, tile=auditory.tile)
        self.auditory, self.product = auditory, HarmonicProduct(CHANNELS_PER_OCTAVE, harmonics)
        self.soft, self.channels = soft, 2
        self.set_reach(auditory.reach_before, auditory.reach_after)

    def interior(self, segment: Tensor) -> Tensor:
        salience = self.product(self.auditory.interior(segment))
        best, channel = salience.max(-1, keepdim=True)
        if self.soft:
            weights = (30 * salience.log()).softmax(-1)
            pitch = (weights * self.auditory.frequencies.log()).sum(-1, keepdim=True).exp()
        else:
            pitch = self.auditory.frequencies[channel]
        return torch.cat([pitch, best], -1)
