"""The short-time Fourier transform and the spectrograms made from it."""

import torch
from torch import Tensor

from torchonset.core.filters import safe_sqrt
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.features.filterbanks import Filterbank, warped_filterbank
from torchonset.features.windows import WindowedFeature


def power(spectrum: Tensor) -> Tensor:
    """Squared magnitude of a `(..., 2)` tensor of real and imaginary parts.

    Args:
        spectrum: The result lacks its last axis.

    Example:
        >>> power(torch.tensor([3.0, 4.0]))
        tensor(25.)
    """
    squares = spectrum * spectrum
    return squares[..., 0] + squares[..., 1]


class FourierFeature(WindowedFeature):
    """A feature of the Hann-windowed STFT, scaled so that a unit sine has magnitude 1.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        lookahead: The window ends this many seconds after its frame; by default it is centred.

    Example:
        >>> FourierFeature().bins
        1025
    """

    taper: Tensor

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        window: float = 0.04644,
        max_frequency: float = 22050.0,
        lookahead: float | None = None,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency, lookahead)
        self.fft_size = 1 << (self.size - 1).bit_length()
        self.bin_width = self.rate / self.fft_size
        self.bins = int(self.max_frequency / self.bin_width) + 1
        self.channels = self.bins
        self.register_buffer("taper", self.hann(), persistent=False)

    def transform(self, tapered: Tensor) -> Tensor:
        """Map `(..., size)` to `(..., bins, 2)`: real pairs, as complex tensors are slow and never export."""
        return torch.view_as_real(torch.fft.rfft(tapered, n=self.fft_size))[..., : self.bins, :]

    def spectrum(self, segment: Tensor) -> Tensor:
        return self.transform(self.windows(segment) * self.taper)


class Spectrogram(FourierFeature):
    """STFT magnitudes, 1 for a unit sine: `(..., time)` -> `(..., frames, bins)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        lookahead: The window ends this many seconds after its frame; by default it is centred.

    Example:
        >>> Spectrogram()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1025])
    """

    def interior(self, segment: Tensor) -> Tensor:
        return safe_sqrt(power(self.spectrum(segment)))


class BandSpectrogram(FourierFeature):
    """Power in triangular bands: `(..., time)` -> `(..., frames, bands)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        bands: The number of bands.
        min_frequency: The lowest frequency that is kept, in hertz.
        max_frequency: The highest frequency that is kept, in hertz.
        knee: Bands are evenly spaced in `log(frequency + knee)`; 700 Hz gives the mel scale.
        lookahead: The window ends this many seconds after its frame; by default it is centred.

    Example:
        >>> BandSpectrogram(bands=40)(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 40])
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.04644,
        bands: int = 64,
        min_frequency: float = 30.0,
        max_frequency: float = 16000.0,
        knee: float = 700.0,
        lookahead: float | None = None,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency, lookahead)
        weights = warped_filterbank(self.bins, self.bin_width, bands, min_frequency, self.max_frequency, knee)
        # Each row stands twice, so that the product also adds the real and imaginary squares.
        self.filterbank = Filterbank(weights.repeat_interleave(2, 0))
        self.channels = bands

    def band_power(self, segment: Tensor) -> Tensor:
        return self.filterbank(self.spectrum(segment).flatten(-2).square_())

    def interior(self, segment: Tensor) -> Tensor:
        return self.band_power(segment)


class BandMagnitudes(BandSpectrogram):
    """The root of `BandSpectrogram`, with the same arguments.

    Example:
        >>> BandMagnitudes()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 64])
    """

    def interior(self, segment: Tensor) -> Tensor:
        return safe_sqrt(self.band_power(segment))
