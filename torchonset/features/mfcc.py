"""Mel-frequency cepstral coefficients (Zhu 2014, section II-A)."""

from torch import Tensor

from torchonset.core.framewise import SAMPLE_RATE
from torchonset.core.torchaudio_import import torchaudio_functional
from torchonset.features.stft import BandSpectrogram


def cosine_basis(coefficients: int, bands: int) -> Tensor:
    """The orthonormal DCT from log bands to cepstral coefficients: `(bands, coefficients)`.

    Args:
        coefficients: The number of coefficients.
        bands: How many bands they are taken from.

    Example:
        >>> cosine_basis(24, 64).shape
        torch.Size([64, 24])
    """
    return torchaudio_functional().create_dct(coefficients, bands, "ortho")


class MFCC(BandSpectrogram):
    """Mel cepstra: `(..., time)` -> `(..., frames, coefficients)`. Only coefficient 0 changes with gain.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        coefficients: The number of coefficients.
        window: The length of the analysis window, in seconds.
        bands: How many mel bands they are taken from.
        max_frequency: The highest frequency that is kept, in hertz.

    Example:
        >>> MFCC()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 24])
    """

    basis: Tensor

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        coefficients: int = 24,
        window: float = 0.04644,
        bands: int = 64,
        max_frequency: float = 8000.0,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window=window, bands=bands, max_frequency=max_frequency)
        self.register_buffer("basis", cosine_basis(coefficients, bands), persistent=False)
        self.channels = coefficients

    def interior(self, segment: Tensor) -> Tensor:
        return (self.band_power(segment) + 1e-14).log() @ self.basis
