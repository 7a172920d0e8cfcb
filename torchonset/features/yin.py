"""YIN pitch estimation (de Cheveigné and Kawahara 2002)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchonset.core.filters import safe_sqrt
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.features.stft import power
from torchonset.features.windows import WindowedFeature

_PITCHES_PER_OCTAVE = 48


class Yin(WindowedFeature):
    """Pitch in hertz, aperiodicity from 0 to 1, and the power around the frame's centre.

    Shape: `(..., time)` -> `(..., frames, 3)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        min_frequency: The lowest pitch, in hertz.
        max_frequency: The highest pitch, in hertz.
        tolerance: The pitch is that of the first dip below this, or else of the deepest dip.
        soft: Take a mean over all lags, weighted by their depth, so that each has a gradient.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> round(Yin()(tone)[40, 0].item(), -1)
        440.0
    """

    lags: Tensor

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.046,
        min_frequency: float = 60.0,
        max_frequency: float = 2000.0,
        tolerance: float = 0.15,
        soft: bool = False,
    ) -> None:
        # A dip must be several samples wide to be found.
        super().__init__(sample_rate, frame_rate, window, 2.3 * max_frequency)
        self.shortest = max(int(self.rate / max_frequency), 2)
        self.longest = min(math.ceil(self.rate / min_frequency) + 1, 2 * self.size // 3)
        self.fft_size = 1 << (self.size + self.longest - 1).bit_length()
        self.tolerance, self.soft, self.channels = tolerance, soft, 3
        self.register_buffer("lags", torch.arange(1.0, self.longest + 1), persistent=False)

    def difference(self, windows: Tensor) -> Tensor:
        """The cumulative-mean-normalised difference at lags 1 to `longest`.

        It uses every pair of samples in the window, so each lag is centred on the frame.
        """
        spectrum = power(torch.view_as_real(torch.fft.rfft(windows, n=self.fft_size)))
        correlation = torch.fft.irfft(spectrum, n=self.fft_size)[..., : self.longest + 1]
        ends = windows[..., : self.longest].square() + windows[..., -self.longest :].flip(-1).square()
        squared = (2 * (correlation[..., :1] - correlation[..., 1:]) - ends.cumsum(-1)).relu()
        squared = squared / (self.size - self.lags) + 1e-12
        return squared * self.lags / squared.cumsum(-1)

    def central_power(self, windows: Tensor) -> Tensor:
        """The mean square within a hop of the frame: `(..., size)` -> `(..., 1)`."""
        centre = windows[..., max(self.size // 2 - self.step, 0) : self.size // 2 + self.step]
        return centre.square().mean(-1, keepdim=True)

    def interior(self, segment: Tensor) -> Tensor:
        windows = self.windows(segment)
        difference = self.difference(windows)
        left, middle = difference[..., self.shortest - 2 : -2], difference[..., self.shortest - 1 : -1]
        right, lags = difference[..., self.shortest :], self.lags[self.shortest - 1 : -1]
        shift = (0.5 * (left - right) / (left + right - 2 * middle).clamp(min=1e-6)).clamp(-0.5, 0.5)
        depth = (middle - 0.25 * (left - right) * shift).clamp(0.0, 1.0)
        if self.soft:
            # In place of taking the first dip, a penalty on long lags prefers the period to its multiples.
            weights = ((depth + self.tolerance * lags.log2()) / -0.02).softmax(-1)
            period = (weights * (lags + shift).log()).sum(-1, keepdim=True).exp()
            aperiodicity = (weights * depth).sum(-1, keepdim=True)
        else:
            is_no_dip = middle > torch.minimum(left, right)
            best = (depth.clamp(min=self.tolerance) + is_no_dip).argmin(-1, keepdim=True)
            period, aperiodicity = best + self.shortest + shift.gather(-1, best), depth.gather(-1, best)
        return torch.cat([self.rate / period, aperiodicity, self.central_power(windows)], -1)


class YinPitches(Yin):
    """YIN's difference function as a share for each pitch, adding up to 1; then the frame's amplitude.

    Shape: `(..., time)` -> `(..., frames, pitches + 1)`, from the lowest pitch up, with 48 in an octave.

    Args:
        temperature: A dip that is shallower by this much gets `1 / e` of the share.
        options: As for `Yin`.

    Example:
        >>> pitches = YinPitches()
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> best = pitches(tone)[40, :-1].argmax()
        >>> abs(pitches.frequencies[best].item() - 440) < 10
        True
    """

    frequencies: Tensor
    handicaps: Tensor
    pooling: Tensor

    def __init__(self, *, temperature: float = 0.1, **options: Any) -> None:
        super().__init__(**options)
        octaves = self.lags[self.shortest - 1 :].log2()
        places = _PITCHES_PER_OCTAVE * (octaves[-1] - octaves)
        # Short lags lie several pitches apart; the pitches between them would stay empty.
        pitches = places.round().unique()
        pooling = (-(places.unsqueeze(1) - pitches).square()).softmax(-1)
        self.register_buffer("pooling", pooling * (pooling > 1e-6), persistent=False)
        # A dip counts as shallower for each octave down, so that the period beats its multiples.
        self.register_buffer("handicaps", 0.1 * octaves, persistent=False)
        frequencies = self.rate / self.longest * 2 ** (pitches / _PITCHES_PER_OCTAVE)
        self.register_buffer("frequencies", frequencies, persistent=False)
        self.temperature, self.channels = temperature, len(pitches) + 1

    def interior(self, segment: Tensor) -> Tensor:
        windows = self.windows(segment)
        depths = self.difference(windows)[..., self.shortest - 1 :].clamp(max=2.0) + self.handicaps
        shares = (depths / -self.temperature).softmax(-1) @ self.pooling
        return torch.cat([shares, safe_sqrt(self.central_power(windows))], -1)
