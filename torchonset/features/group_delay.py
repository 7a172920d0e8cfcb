"""STFT group delay and its band-wise summary, the phase slope (Holzapfel 2010, section III-A)."""

import itertools

import torch
from torch import Tensor

from torchonset.core.framewise import SAMPLE_RATE
from torchonset.features.filterbanks import Filterbank, warped_filterbank
from torchonset.features.stft import FourierFeature, power


class GroupDelay(FourierFeature):
    """Seconds from each frame to the centre of energy in each bin; positive if that is later.

    Shape: `(..., time)` -> `(..., frames, bins)`. Silence gives 0.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.

    Example:
        >>> click = torch.zeros(44100)
        >>> click[50 * 252 + 441] = 1  # 10 ms after frame 50
        >>> round(GroupDelay()(click)[50].median().item(), 3)
        0.01
    """

    timed_taper: Tensor

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.0928,
        max_frequency: float = 4600.0,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency)
        seconds = (torch.arange(self.size) - self.size // 2) / self.rate
        self.register_buffer("timed_taper", self.taper * seconds, persistent=False)
        self.limit = self.size / self.rate / 2

    def spectra(self, segment: Tensor) -> tuple[Tensor, Tensor]:
        """The STFT, and its product part by part with that of the time-weighted signal."""
        windows = self.windows(segment)
        plain = self.transform(windows * self.taper)
        return plain, plain * self.transform(windows * self.timed_taper)

    def delays(self, segment: Tensor) -> Tensor:
        plain, product = self.spectra(segment)
        # Eq. 3. Near a zero of the spectrum it explodes, though no energy lies outside the window.
        return ((product[..., 0] + product[..., 1]) / (power(plain) + 1e-13)).clamp(-self.limit, self.limit)

    def interior(self, segment: Tensor) -> Tensor:
        return self.delays(segment)


class BandGroupDelay(GroupDelay):
    """The power-weighted group delay in mel bands, in half windows: `(..., time)` -> `(..., frames, bands)`.

    Bands more than 70 dB under the frame's strongest fade to 0.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        bands: The number of bands.
        max_frequency: The highest frequency that is kept, in hertz.

    Example:
        >>> BandGroupDelay()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 48])
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.04644,
        bands: int = 48,
        max_frequency: float = 6000.0,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window=window, max_frequency=max_frequency)
        weights = warped_filterbank(self.bins, self.bin_width, bands, 30.0, self.max_frequency, 700.0)
        self.filterbank, self.channels = Filterbank(weights.repeat_interleave(2, 0)), bands

    def interior(self, segment: Tensor) -> Tensor:
        plain, product = self.spectra(segment)
        total = self.filterbank((plain * plain).flatten(-2))
        floor = 1e-7 * total.amax(-1, keepdim=True) + 1e-13
        return self.filterbank(product.flatten(-2)) / ((total + floor) * self.limit)


def _median_of_three(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    return torch.maximum(torch.minimum(first, second), torch.minimum(torch.maximum(first, second), third))


def _median_of_nine(frames: Tensor) -> Tensor:
    """The paper's filter, several times faster than sorting: `(batch, n + 8, bins)` -> `(batch, n, bins)`."""
    first, second, third = frames[:, :-2], frames[:, 1:-1], frames[:, 2:]
    low, high = torch.minimum(first, second), torch.maximum(first, second)
    middle = torch.maximum(low, torch.minimum(high, third))
    low, high = torch.minimum(low, third), torch.maximum(high, third)
    # Of three sorted triples: the median of the largest low, the median middle and the smallest high.
    return _median_of_three(
        torch.maximum(torch.maximum(low[:, :-6], low[:, 3:-3]), low[:, 6:]),
        _median_of_three(middle[:, :-6], middle[:, 3:-3], middle[:, 6:]),
        torch.minimum(torch.minimum(high[:, :-6], high[:, 3:-3]), high[:, 6:]),
    )


class PhaseSlope(GroupDelay):
    """The negative median group delay in each band, in half windows. It rises through 0 at an onset.

    Shape: `(..., time)` -> `(..., frames, bands)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        bands_per_octave: From 352 Hz up. Below that lie three bands of an octave each.
        bin_median: Seconds over which each bin is median-filtered first.
        soft: Take the mean for the median, so that every bin has a gradient.
        cut_last_band: Keep the band that `max_frequency` falls in, as far as that.

    Example:
        >>> click = torch.zeros(44100)
        >>> click[50 * 252 + 441] = 1  # 10 ms after frame 50
        >>> PhaseSlope()(click)[50:54, 5].sign()
        tensor([-1., -1.,  1.,  1.])
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.0928,
        max_frequency: float = 4600.0,
        bands_per_octave: int = 3,
        bin_median: float = 0.0,
        soft: bool = False,
        cut_last_band: bool = False,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window=window, max_frequency=max_frequency)
        edges = [44, 88, 176] + [352 * 2 ** (n / bands_per_octave) for n in range(7 * bands_per_octave)]
        edges = [edge for edge in edges if edge <= self.max_frequency] + [self.max_frequency] * cut_last_band
        bins = sorted({round(edge / self.bin_width) for edge in edges})
        self.spans = list(itertools.pairwise(bins))
        self.channels, self.soft = len(self.spans), soft
        self.neighbours = int(bin_median * self.frame_rate / 2)
        self.widen(self.neighbours)

    def interior(self, segment: Tensor) -> Tensor:
        delays = self.delays(segment)
        if self.neighbours == 4:
            delays = _median_of_nine(delays)
        elif self.neighbours > 0:
            delays = delays.unfold(1, 2 * self.neighbours + 1, 1).median(-1).values
        bands = [delays[..., start:stop] for start, stop in self.spans]
        centres = [band.mean(-1) if self.soft else band.median(-1).values for band in bands]
        return torch.stack(centres, -1) / -self.limit
