"""How far each STFT bin deviates from a steady sinusoid (Bello 2005, section III-A.3)."""

import torch
from torch import Tensor

from torchonset.core.filters import safe_sqrt
from torchonset.core.framewise import SAMPLE_RATE
from torchonset.features.stft import FourierFeature, power


class PredictionError(FourierFeature):
    """The base of features that compare each frame with the continuation of two before it.

    Args:
        sample_rate: Of the waveform, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        span: Seconds between the frames that are compared; one frame at the least.

    Example:
        >>> PredictionError(44100, 175, 0.023, 8000, span=0.0116).lag
        2
    """

    def __init__(
        self, sample_rate: int, frame_rate: float, window: float, max_frequency: float, span: float
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency)
        self.lag = max(round(span * self.frame_rate), 1)
        self.widen(self.lag)

    def compare(self, segment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The predicted magnitude, the real one, and the phase deviation (eq. 8) as a unit phasor.

        The frames lie at the middle of the three that are compared.
        """
        spectrum = self.spectrum(segment)
        magnitude = safe_sqrt(power(spectrum))
        unit = torch.view_as_complex(spectrum / magnitude.unsqueeze(-1))
        advance = unit[:, self.lag :] * unit[:, : -self.lag].conj()
        deviation = torch.view_as_real(advance[:, self.lag :] * advance[:, : -self.lag].conj())
        return magnitude[:, self.lag : -self.lag], magnitude[:, 2 * self.lag :], deviation


class PhaseDeviation(PredictionError):
    """The absolute phase deviation of each bin (eq. 9): `(..., time)` -> `(..., frames, bins)`.

    Digital silence has none.

    Args:
        sample_rate: Of the waveform, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        span: Seconds between the frames that are compared; one frame at the least.
        weighting: Each bin is multiplied by this power of its magnitude.

    Example:
        >>> PhaseDeviation()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 513])
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.0232,
        max_frequency: float = 22050.0,
        span: float = 0.0116,
        weighting: float = 0.0,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency, span)
        self.weighting = weighting

    def interior(self, segment: Tensor) -> Tensor:
        _, magnitude, deviation = self.compare(segment)
        weight = (self.weighting * magnitude.log()).exp() * (magnitude > 2e-10)
        return (0.9999 * deviation[..., 0]).acos() * weight


class BinDeviations(PredictionError):
    """The magnitude of each bin, then its absolute phase deviation in radians (eq. 8).

    Shape: `(..., time)` -> `(..., frames, 2 * bins)`.

    Args:
        sample_rate: Of the waveform.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        span: Seconds between the frames that are compared.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> magnitudes, deviations = BinDeviations()(tone)[40].chunk(2)
        >>> deviations[magnitudes.argmax()].item() < 0.05
        True
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.0232,
        max_frequency: float = 9000.0,
        span: float = 0.0116,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency, span)
        self.channels *= 2

    def interior(self, segment: Tensor) -> Tensor:
        _, magnitude, deviation = self.compare(segment)
        # Digital silence is steady.
        return torch.cat([magnitude, (0.9999 * deviation[..., 0]).acos() * (magnitude > 2e-10)], -1)


class ComplexDeviation(PredictionError):
    """The distance to the predicted complex value (eq. 10): `(..., time)` -> `(..., frames, bins)`.

    Args:
        sample_rate: Of the waveform, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        span: Seconds between the frames that are compared; one frame at the least.
        exponent: Magnitudes are first raised to this power.
        rectified: Count only the bins that grow (Dixon 2006).

    Example:
        >>> ComplexDeviation()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1025])
    """

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        window: float = 0.04644,
        max_frequency: float = 22050.0,
        span: float = 0.0116,
        exponent: float = 1.0,
        rectified: bool = False,
    ) -> None:
        super().__init__(sample_rate, frame_rate, window, max_frequency, span)
        self.exponent, self.rectified = exponent, rectified

    def interior(self, segment: Tensor) -> Tensor:
        predicted, magnitude, deviation = self.compare(segment)
        expected, found = (self.exponent * predicted.log()).exp(), (self.exponent * magnitude.log()).exp()
        distance = safe_sqrt(
            (expected - found).square() + 2 * expected * found * (1 - deviation[..., 0]).relu()
        )
        return distance * (magnitude > (predicted if self.rectified else torch.full_like(predicted, 2e-10)))
