"""The pitch-spaced spectrogram of SuperFlux, and its local group delay (Böck 2013)."""

from torch import Tensor

from ..filters import safe_sqrt
from ..framewise import SAMPLE_RATE
from .filterbanks import Filterbank, octave_filterbank
from .stft import FourierFeature, power


class OctaveSpectrogram(FourierFeature):
    """Magnitudes in bands on equal-tempered pitches: `(..., time)` -> `(..., frames, bands)`."""

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.04644,
        bands_per_octave: int = 24,
        min_frequency: float = 30.0,
        max_frequency: float = 17000.0,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency)
        weights = octave_filterbank(
            self.bins, self.bin_width, bands_per_octave, min_frequency, self.max_frequency
        )
        self.filterbank = Filterbank(weights)
        self.channels = weights.size(1)

    def interior(self, segment: Tensor) -> Tensor:
        return self.filterbank(safe_sqrt(power(self.spectrum(segment))))
