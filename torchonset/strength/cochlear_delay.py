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

    Eq. 17 takes the rise. But at an onset the delay falls, as the filter has only begun to respond.

    Args:
        frame_rate: Frames per second.
        window: The time constant, in seconds, over which both halves of the features are averaged.
        bands: How many channels are read, from the lowest.
        floor: The magnitude that is added to each channel, so that silence can be divided by.
        resting: The delay of that floor, in seconds.
        span: Seconds over which the fall is taken.
        smoothing: Seconds of the Savitzky-Golay filter.

    Example:
        >>> features = torch.ones(1, 80, 256)
        >>> features[:, 40:, 128:] = 0.5
        >>> DelayPeaks(175, window=0.001, span=0.006)(features)[0, 20:60].argmax().item() + 20
        40
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        window: float = 0.1,
        bands: int = 120,
        floor: float = 1e-6,
        resting: float = 0.1,
        span: float = 0.009,
        smoothing: float = 0.054,
    ) -> None:
        lag, smooth = frame_count(span, frame_rate), savitzky_golay(smoothing, frame_rate)
        integrate = _leaky_integrator(window, frame_rate)
        super().__init__(0.0, integrate.before + smooth.before + lag + 1, smooth.after + 1)
        self.lag, self.smooth, self.integrate = lag, smooth, integrate
        self.band_count, self.floor, self.resting, self.window = bands, floor, resting, window

    def delays(self, features: Tensor) -> Tensor:
        """Eq. 16, in seconds."""
        plain, timed = self.integrate(features).chunk(2, -1)
        return ((timed + self.resting * self.floor) / (plain + self.floor))[..., : self.band_count]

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

    The magnitudes only say which channels count: where the delays stand still, it is 0.

    Args:
        frame_rate: Frames per second.
        span: Seconds over which the change is taken.
        integration: The time constant, in seconds, over which both halves of the features are averaged.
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

    def __init__(
        self,
        frame_rate: float,
        *,
        span: float = 0.017,
        integration: float = 0.02,
        depth: float = 45.0,
        tilt: float = 0.0,
    ) -> None:
        lag, compression = frame_count(span, frame_rate), Compression(frame_rate, depth)
        integrate = _leaky_integrator(integration, frame_rate)
        super().__init__(integrate.before + max(lag, compression.reach), compression.reach)
        self.integrate = integrate
        self.lag, self.compression, self.tilt = lag, compression, tilt
        weights = 2 ** (tilt * torch.arange(CHANNELS).unsqueeze(1) / CHANNELS_PER_OCTAVE)
        self.register_buffer("weights", weights / weights.mean(), persistent=False)

    def forward(self, features: Tensor) -> Tensor:
        plain, timed = self.integrate(features).chunk(2, -1)
        delays = ((timed + 1e-7) / (plain + 1e-5)).log()
        change = (delays - delay(delays, self.lag)).abs()
        return (change * self.compression.audibility(plain)) @ self.weights
