"""Parts that differ from a method's in one point, to measure what that point is worth."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchonset.core.filters import FrameFilter, delay, hann_smoother, moving_median
from torchonset.features.prediction import ComplexDeviation
from torchonset.recipes import bello, benetos, holzapfel
from torchonset.recipes.recipe import Recipe
from torchonset.strength.cochlear_delay import DelayPeaks
from torchonset.strength.correlation import InverseCorrelation
from torchonset.strength.novelty import Novelty
from torchonset.strength.pitch import HarmonicPitchSteps, PitchSteps

# From a cue, `(batch, frames, channels)`, to what is put in its place.
Spoiler = Callable[[Tensor], Tensor]


def flattened(cue: Tensor) -> Tensor:
    return cue.median(1, keepdim=True).values.mean(-1, keepdim=True).expand_as(cue)


def reversed_in_time(cue: Tensor) -> Tensor:
    """As lively as the true cue, but at the wrong times."""
    return cue.flip(1)


def with_class(recipe: Recipe, novelty: type[Novelty]) -> Recipe:
    """The same settings for another class of novelty."""
    return replace(recipe, novelty=partial(novelty, **getattr(recipe.novelty, "keywords", {})))


def _hooked(recipe: Recipe, method: str, wrap: Callable[[Callable], Callable]) -> Recipe:
    def make(frame_rate: float) -> Novelty:
        novelty = recipe.novelty(frame_rate=frame_rate)
        setattr(novelty, method, wrap(getattr(novelty, method)))
        return novelty

    return replace(recipe, novelty=make)


def changed_input(recipe: Recipe, change: Spoiler, method: str = "forward") -> Recipe:
    return _hooked(recipe, method, lambda inner: lambda values: inner(change(values)))


def changed_output(recipe: Recipe, change: Spoiler, method: str = "forward") -> Recipe:
    return _hooked(recipe, method, lambda inner: lambda values: change(inner(values)))


def spoil_delays(spoil: Spoiler, features: Tensor) -> Tensor:
    plain, timed = features.chunk(2, -1)
    return torch.cat([plain, (plain + 1e-5) * spoil((timed + 1e-7) / (plain + 1e-5)) - 1e-7], -1).relu()


def without_cue(method: str, spoil: Spoiler) -> Recipe:
    """A default whose phase or pitch has been spoilt, and nothing else."""
    if method == "phase-slope":
        return changed_input(holzapfel.PHASE_SLOPE.default, spoil)
    if method == "pitch-yin":
        return changed_input(
            holzapfel.PITCH_YIN.default, lambda x: torch.cat([spoil(x[..., :-1]), x[..., -1:]], -1)
        )
    if method == "auditory-group-delay":
        return changed_input(benetos.GROUP_DELAY.default, partial(spoil_delays, spoil))
    if method == "pitch-hps":
        return changed_output(benetos.PITCH_HPS.default, spoil, "shares")
    assert method == "phase-deviation"
    return changed_input(
        bello.PHASE_DEVIATION.default, lambda x: torch.cat([x.chunk(2, -1)[0], spoil(x.chunk(2, -1)[1])], -1)
    )


SINGLE_CUES = ("phase-slope", "phase-deviation", "auditory-group-delay", "pitch-yin", "pitch-hps")


class SteadyPhase(ComplexDeviation):
    def compare(self, segment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        predicted, magnitude, deviation = super().compare(segment)
        return predicted, magnitude, torch.ones_like(deviation)


class DelayRatios(DelayPeaks):
    def delays(self, features: Tensor) -> Tensor:
        return super().delays(features).log()


class DelayRatiosBothWays(DelayRatios):
    def bands(self, features: Tensor) -> Tensor:
        delays = self.delays(features)
        return self.smooth((delay(delays, self.lag) - delays).abs())


class CentreInWindow(DelayPeaks):
    """Eq. 2 in each channel: the signal is weighted by time under a window, and the filter is not."""

    def __init__(self, frame_rate: float) -> None:
        super().__init__(frame_rate)
        self.hann = hann_smoother(self.window, frame_rate)
        self.timed_hann = FrameFilter(
            self.hann.taps.flatten() * torch.arange(-self.hann.before, self.hann.after + 1)
        )

    def delays(self, features: Tensor) -> Tensor:
        plain = features[..., : self.band_count]
        return self.timed_hann(plain) / (self.hann(plain) + self.floor)


class MedianTrack(PitchSteps):
    def track(self, bands: Tensor, level: Tensor) -> Tensor:
        return moving_median(super().track(bands, level), 7, 7)


class MedianHarmonicTrack(HarmonicPitchSteps):
    def changes(self, pitch: Tensor) -> Tensor:
        return super().changes(moving_median(pitch, 4, 4))


class RiseOfAllBands(HarmonicPitchSteps):
    def rises(self, bands: Tensor) -> Tensor:
        return (bands - delay(bands, 1)).relu().sum(-1, keepdim=True).expand_as(bands)


class RankedByRise(RiseOfAllBands):
    """An onset is worth its rise, and not the size of the step, which says little of how sure it is."""

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        frames = torch.arange(bands.size(1)).unsqueeze(1)
        starts = (frames - bands[..., 3:].long()).clamp(min=0)
        rises = torch.zeros_like(bands[..., :1]).scatter_reduce(1, starts, bands[..., 2:3], "amax")
        return (super().events(bands, level) > 0) * rises / level


class InverseCovariance(InverseCorrelation):
    def directions(self, bands: Tensor) -> Tensor:
        # The small constant keeps silence like itself.
        return super().directions(bands - bands.mean(-1, keepdim=True) + 1e-7)
