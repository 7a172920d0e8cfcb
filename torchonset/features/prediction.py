"""How far each STFT bin deviates from a steady sinusoid (Bello 2005, section III-A.3)."""

from typing import Any

import torch
from torch import Tensor

from torchonset.core.filters import safe_sqrt
from torchonset.features.stft import FourierFeature, power


class BinDeviations(FourierFeature):
    """The magnitude of each bin, then its absolute phase deviation in radians (eq. 8).

    Shape: `(..., time)` -> `(..., frames, 2 * bins)`. The frames lie at the middle of the three that are
    compared. Digital silence has no deviation.

    Args:
        window: The length of the analysis window, in seconds.
        span: Seconds between the frames that are compared; one frame at the least.
        options: The other keywords of `FourierFeature`.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> magnitudes, deviations = BinDeviations()(tone)[40].chunk(2)
        >>> deviations[magnitudes.argmax()].item() < 0.05
        True
    """

    def __init__(self, *, window: float = 0.0232, span: float = 0.0116, **options: Any) -> None:
        super().__init__(window=window, **options)
        self.lag, self.channels = max(round(span * self.frame_rate), 1), 2 * self.bins
        self.widen(self.lag)

    def compare(self, segment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the predicted magnitude, the real one, and the phase deviation as a unit phasor."""
        spectrum = self.spectrum(segment)
        magnitude = safe_sqrt(power(spectrum))
        unit = torch.view_as_complex(spectrum / magnitude.unsqueeze(-1))
        advance = unit[:, self.lag :] * unit[:, : -self.lag].conj()
        deviation = torch.view_as_real(advance[:, self.lag :] * advance[:, : -self.lag].conj())
        return magnitude[:, self.lag : -self.lag], magnitude[:, 2 * self.lag :], deviation

    def angles(self, segment: Tensor) -> tuple[Tensor, Tensor]:
        """Return the real magnitude, and the size of the phase deviation."""
        _, magnitude, deviation = self.compare(segment)
        return magnitude, (0.9999 * deviation[..., 0]).acos() * (magnitude > 2e-10)

    def interior(self, segment: Tensor) -> Tensor:
        return torch.cat(self.angles(segment), -1)


class PhaseDeviation(BinDeviations):
    """The absolute phase deviation of each bin (eq. 9): `(..., time)` -> `(..., frames, bins)`.

    Args:
        weighting: Each bin is multiplied by this power of its magnitude.
        options: As for `BinDeviations`.

    Example:
        >>> PhaseDeviation()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 513])
    """

    def __init__(self, *, weighting: float = 0.0, **options: Any) -> None:
        super().__init__(**options)
        self.weighting, self.channels = weighting, self.bins

    def interior(self, segment: Tensor) -> Tensor:
        magnitude, angle = self.angles(segment)
        return angle * (self.weighting * magnitude.log()).exp()


class ComplexDeviation(BinDeviations):
    """The distance to the predicted complex value (eq. 10): `(..., time)` -> `(..., frames, bins)`.

    Args:
        exponent: Magnitudes are first raised to this power.
        rectified: Count only the bins that grow (Dixon 2006).
        window, options: As for `BinDeviations`.

    Example:
        >>> ComplexDeviation()(torch.zeros(2, 44100)).shape
        torch.Size([2, 176, 1025])
    """

    def __init__(
        self, *, exponent: float = 1.0, rectified: bool = False, window: float = 0.04644, **options: Any
    ) -> None:
        super().__init__(window=window, **options)
        self.exponent, self.rectified, self.channels = exponent, rectified, self.bins

    def interior(self, segment: Tensor) -> Tensor:
        predicted, magnitude, deviation = self.compare(segment)
        expected, found = (self.exponent * predicted.log()).exp(), (self.exponent * magnitude.log()).exp()
        turn = (1 - deviation[..., 0]).relu()
        distance = safe_sqrt((expected - found).square() + 2 * expected * found * turn)
        return distance * (magnitude > (predicted if self.rectified else torch.full_like(predicted, 2e-10)))
