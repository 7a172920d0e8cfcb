"""The pitch-spaced spectrogram of SuperFlux, and its local group delay (Böck 2013)."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.filters import safe_sqrt
from torchonset.features.filterbanks import Filterbank, octave_filterbank
from torchonset.features.stft import FourierFeature, power


class OctaveSpectrogram(FourierFeature):
    """Magnitudes in quarter-tone bands from 30 Hz to 17 kHz: `(..., time)` -> `(..., frames, bands)`.

    Args:
        frame_rate: Frames per second.
        add_powers: Add up the bins' powers, which saves a root for each bin. The paper adds their
            magnitudes.

    Example:
        >>> OctaveSpectrogram()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 140])
    """

    def __init__(self, frame_rate: float = 175.0, *, add_powers: bool = False) -> None:
        super().__init__(frame_rate=frame_rate, max_frequency=17000.0)
        weights = octave_filterbank(self.bins, self.bin_width, 24, 30.0, self.max_frequency)
        self.spans = [(int(bins[0]), int(bins[-1])) for bins in (band.nonzero() for band in weights.T)]
        self.add_powers, self.channels = add_powers, weights.size(1)
        if add_powers:  # scaled by the band's width, so that both forms agree on a flat spectrum
            weights = (weights * weights.sum(0)).repeat_interleave(2, 0)
        self.filterbank = Filterbank(weights)

    def interior(self, segment: Tensor) -> Tensor:
        spectrum = self.spectrum(segment)
        if self.add_powers:
            parts = spectrum.flatten(-2)
            return safe_sqrt(self.filterbank(parts * parts))
        return self.filterbank(safe_sqrt(power(spectrum)))


class LocalGroupDelay(OctaveSpectrogram):
    """The bands of `OctaveSpectrogram`, then for each a weight from 0 (steady) to 1 (Böck 2013, eq. 6).

    Shape: `(..., time)` -> `(..., frames, 2 * bands)`.

    Example:
        >>> LocalGroupDelay()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 280])
    """

    lookup: Tensor

    def __init__(self, frame_rate: float = 175.0) -> None:
        super().__init__(frame_rate)
        self.widen(1)
        self.channels *= 2
        # The extreme over a band is that of two runs of 2**level pairs of bins that together cover it.
        spans = torch.tensor(self.spans)
        first, last = (spans[:, 0] - 1).clamp(min=0), spans[:, 1].clamp(max=self.bins - 2)
        level = (last - first + 1).log2().floor().long()
        self.levels = int(level.max())
        starts = torch.tensor([0] + [self.bins - 2**n for n in range(self.levels)]).cumsum(0)[level]
        lookup = torch.cat([starts + first, starts + last + 1 - 2**level])
        self.register_buffer("lookup", lookup, persistent=False)

    def interior(self, segment: Tensor) -> Tensor:
        # Time zero at the window's centre, where a steady tone has no delay.
        tapered = F.pad(self.windows(segment) * self.taper, [0, self.fft_size - self.size])
        spectrum = self.transform(tapered.roll(self.ahead - self.size, -1))
        real, imaginary = spectrum[..., 0].contiguous(), spectrum[..., 1].contiguous()
        magnitude = safe_sqrt(real * real + imaginary * imaginary)
        # The cosine of eq. 4 orders the delays as well as the angle does, and needs no unwrapping.
        cosine = real[..., 1:] * real[..., :-1] + imaginary[..., 1:] * imaginary[..., :-1]
        cosine = cosine / (magnitude[..., 1:] * magnitude[..., :-1] + 1e-14)
        runs = [torch.minimum(torch.minimum(cosine[:, :-2], cosine[:, 2:]), cosine[:, 1:-1])]  # eq. 5
        for level in range(self.levels):
            runs.append(torch.maximum(runs[-1][..., : -(1 << level)], runs[-1][..., 1 << level :]))
        table = torch.cat(runs, -1)
        first, second = table.gather(2, self.lookup.expand(table.size(0), table.size(1), -1)).chunk(2, -1)
        weights = (0.9999 * torch.maximum(first, second)).acos() / torch.pi
        return torch.cat([self.filterbank(magnitude[:, 1:-1]), weights], -1)
