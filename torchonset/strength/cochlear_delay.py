"""Onset strength from the auditory group delay (Benetos 2010, section III-A).

Both novelties read an `AuditorySpectrogram` with `timed=True`. A channel's delay depends on where
in its filter the sound lies, and on whether the response has settled, but not on the level.
"""

import math

import torch
from torch import Tensor

from torchonset.core.filters import FrameFilter, delay, savitzky_golay
from torchonset.features.auditory import CHANNELS
from torchonset.features.cochlea import CHANNELS_PER_OCTAVE
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count
from torchonset.strength.recording import BandEvents


def _leaky_integrator(seconds: float, frame_rate: float) -> FrameFilter:
    decay = torch.exp(-torch.arange(math.ceil(5 * seconds * frame_rate)) / (seconds * frame_rate))
    return FrameFilter((decay / decay.sum()).flip(0), 0)


class DelayPeaks(BandEvents):
    """The paper's rule: the peaks in each band's smoothed fall of the delay, added up.

    Eq. 17 takes the rise. But at an onset the delay falls, as the filter has only begun to respond. The
    fall is taken over 9 ms in the lowest 120 channels, and smoothed by a Savitzky-Golay filter of 54 ms.

    Args:
        frame_rate: Frames per second.
        window: The time constant, in seconds, over which both halves of the features are averaged.
        floor: The magnitude that is added to each channel, so that silence can be divided by.

    Example:
        >>> features = torch.ones(1, 80, 256)
        >>> features[:, 40:, 128:] = 0.5
        >>> DelayPeaks(175, window=0.001)(features)[0, 20:60].argmax().item() + 20 in (40, 41)
        True
    """

    def __init__(self, frame_rate: float, *, window: float = 0.1, floor: float = 1e-6) -> None:
        lag, smooth = frame_count(0.009, frame_rate), savitzky_golay(0.054, frame_rate)
        integrate = _leaky_integrator(window, frame_rate)
        super().__init__(0.0, integrate.before + smooth.before + lag + 1, smooth.after + 1)
        self.lag, self.smooth, self.integrate = lag, smooth, integrate
        self.band_count, self.floor, self.window = 120, floor, window

    def delays(self, features: Tensor) -> Tensor:
        """Compute the delays in seconds (eq. 16). That of silence is 0.1 s."""
        plain, timed = self.integrate(features).chunk(2, -1)
        return ((timed + 0.1 * self.floor) / (plain + self.floor))[..., : self.band_count]

    def bands(self, features: Tensor) -> Tensor:
        delays = self.delays(features)
        return self.smooth(delay(delays, self.lag) - delays)

    def size(self, bands: Tensor) -> Tensor:
        return bands.relu()

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        peaks = bands > torch.maximum(torch.maximum(delay(bands, 1), delay(bands, -1)), level + 1e-6)
        return (bands * peaks).sum(-1, keepdim=True)


class DelayChange(Novelty):
    """By what ratio the delay changes, up or down, added over the channels that hold sound.

    The magnitudes only say which channels count: where the delays stand still, it is 0. The features are
    averaged with a time constant of 5 ms, and the change is taken over 11 ms.

    Args:
        frame_rate: Frames per second.
        depth: Channels that lie more decibels than this under the loudest fade out.
        tilt: A channel is weighted by its frequency to this power, as high ones have the shorter delays.

    Example:
        >>> louder = torch.ones(1, 200, 256)
        >>> louder[:, 100:] = 2
        >>> sooner = torch.ones(1, 200, 256)
        >>> sooner[:, 100:, 128:] = 0.5
        >>> [bool(DelayChange(175)(features)[0, 102] > 0.01) for features in (louder, sooner)]
        [False, True]
    """

    weights: Tensor

    def __init__(self, frame_rate: float, *, depth: float = 45.0, tilt: float = 0.2) -> None:
        lag, compression = frame_count(0.011, frame_rate), Compression(frame_rate, depth)
        integrate = _leaky_integrator(0.005, frame_rate)
        super().__init__(integrate.before + max(lag, compression.reach), compression.reach)
        self.lag, self.compression, self.integrate = lag, compression, integrate
        weights = 2 ** (tilt * torch.arange(CHANNELS).unsqueeze(1) / CHANNELS_PER_OCTAVE)
        self.register_buffer("weights", weights / weights.mean(), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        plain, timed = self.integrate(features).chunk(2, -1)
        delays = ((timed + 1e-7) / (plain + 1e-5)).log()
        change = (delays - delay(delays, self.lag)).abs()
        return (change * self.compression.audibility(plain)) @ self.weights
