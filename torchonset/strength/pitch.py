"""Onset strength from steps in a track of one pitch, as the papers have it."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.filters import delay, savitzky_golay
from torchonset.features.auditory import CHANNELS
from torchonset.features.hps import semitone_bands
from torchonset.strength.novelty import frame_count
from torchonset.strength.recording import BandEvents


def folded_interval(semitones: Tensor) -> Tensor:
    """An interval's size with octaves taken out, from 0 to 6 (Holzapfel 2010, eq. 7).

    Args:
        semitones: Intervals, of any shape.

    Example:
        >>> folded_interval(torch.tensor([-2.0, 7.0, 12.0]))
        tensor([2., 5., 0.])
    """
    return (semitones - 12 * (semitones / 12).round()).abs()


def fill_gaps(values: Tensor, known: Tensor, doublings: int, direction: int) -> tuple[Tensor, Tensor]:
    """Copy known values over the gaps beside them. Gives the values, and where they are now known.

    Args:
        values: `(..., frames, channels)`.
        known: 1 where a value is known and 0 in the gaps, of the same shape.
        doublings: A value is copied over `2**doublings - 1` frames at most.
        direction: 1 fills the gap that follows a value, -1 the gap that precedes it.

    Example:
        >>> values = torch.tensor([[0.0], [5.0], [0.0], [0.0]])
        >>> fill_gaps(values, values.sign(), 2, 1)[0].flatten()
        tensor([0., 5., 5., 5.])
    """
    for power in range(doublings):
        lag = direction * (1 << power)
        values = torch.where(known > 0, values, delay(values, lag))
        known = torch.maximum(known, delay(known, lag))
    return values, known


class PitchSteps(BandEvents):
    """The step of YIN's pitch from frame to frame, from 0 to 1 (Holzapfel 2010, section III-C).

    A silent frame keeps the last pitch. A sounding frame without a pitch takes the next one, so that
    the step falls on the unsteady start of the new note. The level is a power.

    Args:
        frame_rate: Frames per second.
        voicing: A frame more aperiodic than this has no pitch.
        silence: A frame this many decibels under the level is silent.
        nearby: Each frame takes the most periodic estimate within this many seconds, as YIN's last step does.

    Example:
        >>> yin = torch.tensor([[440.0, 0, 1], [440, 0, 1], [99, 0.9, 1], [523.25, 0, 1]])
        >>> PitchSteps(175)(yin[None]).flatten().round(decimals=2)[1:]
        tensor([0.0000, 0.5000, 0.0000])
    """

    def __init__(
        self, frame_rate: float, *, voicing: float = 0.4, silence: float = 10.0, nearby: float = 0.0
    ) -> None:
        # Gaps are bridged for five seconds or more.
        doublings, neighbours = frame_count(5.0, frame_rate).bit_length(), round(nearby * frame_rate)
        super().__init__(1e-6, neighbours + 1, neighbours)
        self.doublings, self.neighbours = doublings, neighbours
        self.voicing, self.silence = voicing, 10 ** (-silence / 10)

    def bands(self, features: Tensor) -> Tensor:
        """Return the semitones, periodicity and power, each 0 where there is no audio."""
        own = torch.cat([12 * features[..., :1].clamp(min=1.0).log2(), 1 - features[..., 1:2]], -1)
        best = own
        for lag in range(-self.neighbours, self.neighbours + 1):
            other = delay(own, lag)
            best = torch.where(other[..., 1:] > best[..., 1:], other, best)
        return torch.cat([best, features[..., 2:]], -1)

    def size(self, bands: Tensor) -> Tensor:
        return bands[..., 2:]

    def track(self, bands: Tensor, level: Tensor) -> Tensor:
        """Return the pitch with its gaps filled, and 0 before the first note (eq. 6)."""
        sounding = (bands[..., 2:] > self.silence * level + 1e-10).to(bands.dtype)
        voiced = sounding * (bands[..., 1:2] > 1 - self.voicing)
        pitch, known = fill_gaps(bands[..., :1] * voiced, voiced, self.doublings, -1)
        return fill_gaps(pitch * sounding, known * sounding, self.doublings, 1)[0]

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        pitch = self.track(bands, level)
        # 36.38 semitones lie between 1 Hz and the reference of eq. 6.
        pitch = (pitch - 36.376).relu()
        return folded_interval(pitch - delay(pitch, 1)) * (pitch > 0) / 6


class HarmonicPitchSteps(BandEvents):
    """Steps of the harmonic-product pitch, in semitones, each moved to where its note began.

    Benetos (2010), section III-C. It reads an `AuditorySpectrogram`, and the level is a magnitude. The steps
    are smoothed by a Savitzky-Golay filter of 64 ms, and the new pitch is read 16 ms after each.

    Args:
        frame_rate: Frames per second.
        silence: Steps are dropped where the harmonic product lies this many decibels under the level.
        look_back: The note began at the largest rise of its band within this many seconds before that.

    Example:
        >>> auditory = torch.zeros(1, 100, 128)
        >>> auditory[:, :60, [10, 34, 58]] = 1.0
        >>> auditory[:, 50:60, [14, 38, 62]] = 0.5
        >>> auditory[:, 60:, [14, 38, 62]] = 0.6
        >>> steps = HarmonicPitchSteps(125)(auditory).flatten()[20:]
        >>> steps.argmax().item() + 20, round(steps.max().item())
        (50, 2)
    """

    def __init__(self, frame_rate: float, *, silence: float = 6.0, look_back: float = 0.23) -> None:
        history = frame_count(look_back, frame_rate)
        super().__init__(1e-3, before=history + 1)
        self.smooth, self.channels = savitzky_golay(0.064, frame_rate), CHANNELS
        # So that a lone step keeps its height in semitones, which is the unit of the paper's threshold.
        self.gain = 1 / float(self.smooth.taps.max())
        self.settling, self.look_back = frame_count(0.016, frame_rate), history
        self.silence = 10 ** (-silence / 20)

    def product(self, bands: Tensor) -> Tensor:
        """Compute eq. 22 from band 24 up. It peaks two octaves above the pitch, which eq. 24 folds away."""
        return bands[..., 24:] * bands[..., 12:-12] * bands[..., :-24]

    def rises(self, bands: Tensor) -> Tensor:
        energy = bands * bands
        return energy - delay(energy, 1)

    def bands(self, features: Tensor) -> Tensor:
        """Return the pitch's band, the product's size, and that band's largest recent rise with its age."""
        bands = semitone_bands(features[..., : self.channels])
        product = self.product(bands)
        top, best = product.max(-1, keepdim=True)
        pitch, top = best + 24, top + 1e-18  # eq. 23
        # The sixth root of the product's energy, taken in steps that stay within float32.
        size = (top * ((product / top).square().sum(-1, keepdim=True) + 1e-6).sqrt()).pow(1 / 3)
        history = F.pad(self.rises(bands), [0, 0, self.look_back, 0]).unfold(1, self.look_back + 1, 1)
        rise, place = history.gather(2, pitch.unsqueeze(-1).expand(-1, -1, -1, self.look_back + 1)).max(-1)
        return torch.cat([pitch.to(size.dtype), size, rise, (self.look_back - place).to(size.dtype)], -1)

    def size(self, bands: Tensor) -> Tensor:
        return bands[..., 1:2]

    def changes(self, pitch: Tensor) -> Tensor:
        """Compute eq. 24, which counts bands from 1. A band of 0 lies past the end, and is no change."""
        classes = (pitch + 1) % 12 % 11
        return (classes - delay(classes, 1)).abs() * (pitch > 0)

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        pitch, size, rise, age = bands.split(1, -1)
        change = self.gain * self.smooth(self.changes(pitch)).relu() * (size > self.silence * level + 1e-5)
        # The margin settles ties between neighbours the same way whatever the rounding.
        peaks = (change > delay(change, 1) + 1e-4) & (change > delay(change, -1) - 1e-4)
        # The steps are whole numbers. This factor is exactly 1, and passes the gradient of the rise.
        straight_through = 1 + (rise - rise.detach()) / (rise.detach().abs() + 1e-9)
        steps = delay(change * peaks, self.settling) * straight_through * (pitch > 0)
        frames = torch.arange(bands.size(1), device=bands.device).unsqueeze(1)
        return torch.zeros_like(steps).scatter_reduce(1, (frames - age.long()).clamp(min=0), steps, "amax")
