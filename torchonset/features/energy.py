"""Envelopes of the whole signal: plain, weighted by frequency, and by wavelet scale (Bello 2005)."""

import torch
from torch import Tensor

from torchonset.core.filters import safe_sqrt
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.features.stft import FourierFeature, power
from torchonset.features.windows import WindowedFeature


class RmsEnvelope(WindowedFeature):
    """The root of the local energy (eq. 2): `(..., time)` -> `(..., frames, 1)`.

    Args:
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        emphasis: This share of each sample is taken from the next, which favours high frequencies.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> round(RmsEnvelope()(tone)[40].item(), 2)
        1.0
    """

    taper: Tensor

    def __init__(self, frame_rate: float = 175.0, *, window: float = 0.0232, emphasis: float = 0.0) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, window, SAMPLE_RATE / 2)
        self.set_reach(self.reach_before + 1, self.reach_after)
        self.register_buffer("taper", self.hann().unsqueeze(1), persistent=False)
        self.channels, self.emphasis = 1, emphasis

    def interior(self, segment: Tensor) -> Tensor:
        emphasised = segment - self.emphasis * segment.roll(1, -1)
        return safe_sqrt(self.windows(emphasised * emphasised) @ self.taper)


class HighFrequencyContent(FourierFeature):
    """The root of the energy weighted by frequency (eq. 4): `(..., time)` -> `(..., frames, 1)`.

    Args:
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        slope: The weight is the frequency in kilohertz to this power.

    Example:
        >>> HighFrequencyContent()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1])
    """

    weights: Tensor

    def __init__(self, frame_rate: float = 175.0, *, window: float = 0.0232, slope: float = 1.0) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, window, SAMPLE_RATE / 2)
        kilohertz = torch.arange(self.bins).unsqueeze(1) * self.bin_width / 1000
        self.register_buffer("weights", kilohertz**slope, persistent=False)
        self.channels = 1

    def interior(self, segment: Tensor) -> Tensor:
        return safe_sqrt(power(self.spectrum(segment)) @ self.weights)


class HighFrequencyMagnitude(HighFrequencyContent):
    """`HighFrequencyContent` of the magnitudes, not their squares, so that no partial dominates the sum.

    It takes the same arguments.

    Example:
        >>> tones = torch.sin(2 * torch.pi * torch.tensor([[1000], [4000]]) * torch.arange(4410) / 44100)
        >>> low, high = HighFrequencyMagnitude()(tones)[:, 9, 0]
        >>> round((high / low).item())
        4
    """

    def interior(self, segment: Tensor) -> Tensor:
        return safe_sqrt(power(self.spectrum(segment))) @ self.weights


class RegularityModulus(WindowedFeature):
    """The Haar regularity modulus (eq. 12), averaged under a window: `(..., time)` -> `(..., frames, 1)`.

    Args:
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        scales: The number of wavelet scales, from the finest.
        exponent: Scale `j` is weighted by `2 ** (j * exponent)`.

    Example:
        >>> RegularityModulus()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1])
    """

    taper: Tensor

    def __init__(
        self, frame_rate: float = 175.0, *, window: float = 0.0232, scales: int = 7, exponent: float = 0.0
    ) -> None:
        # A whole number of the largest wavelets fits the window.
        size = max(round(window * SAMPLE_RATE / 2**scales), 2) * 2**scales
        super().__init__(SAMPLE_RATE, frame_rate, size / SAMPLE_RATE, SAMPLE_RATE / 2)
        self.register_buffer("taper", self.hann().reshape(-1, 2).sum(1, keepdim=True), persistent=False)
        # The other half of the exponent makes the wavelets orthonormal.
        self.gains = [2 ** (scale * (exponent - 0.5)) for scale in range(1, scales + 1)]
        self.channels = 1

    def interior(self, segment: Tensor) -> Tensor:
        sums, taper = self.windows(segment), self.taper
        branches = []
        for gain in self.gains:
            even, odd = sums[..., 0::2], sums[..., 1::2]
            branches.append((even - odd).abs() @ (gain * taper))
            sums, taper = even + odd, taper[0::2] + taper[1::2]
        return torch.stack(branches).sum(0)
