"""The parts and settings of a single-cue method, and the choice among its forms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from torchonset.core.framewise import Feature
from torchonset.strength.curve import FRAME_RATE, CurveDetector
from torchonset.strength.novelty import Novelty
from torchonset.strength.picking import CurveSettings

# For a curve that does not follow the gain, and so needs no scaling by the whole recording.
unscaled = partial(CurveSettings, normalise="none")


@dataclass(frozen=True)
class Recipe:
    """What a `CurveDetector` is made of.

    Args:
        feature: Makes the feature, given the keyword `frame_rate`.
        novelty: Makes the novelty, given the same.
        picking: How its curve becomes onsets.
        detector: The class that joins them.
        frame_rate: The rate that the settings are meant for.

    Example:
        >>> from torchonset.features import Spectrogram
        >>> from torchonset.strength.flux import Flux
        >>> recipe = Recipe(Spectrogram, Flux, CurveSettings(1.0))
        >>> recipe.with_novelty(depth=40).with_picking(threshold=2.0).build().threshold
        2.0
    """

    feature: Callable[..., Feature]
    novelty: Callable[..., Novelty]
    picking: CurveSettings
    detector: Callable[..., CurveDetector] = CurveDetector
    frame_rate: float = FRAME_RATE

    def build(self, frame_rate: float | None = None, baseline: str | None = None) -> CurveDetector:
        feature = self.feature(frame_rate=self.frame_rate if frame_rate is None else frame_rate)
        picking = self.picking if baseline is None else replace(self.picking, baseline=baseline)
        return self.detector(feature, self.novelty(frame_rate=feature.frame_rate), picking)

    def with_feature(self, **options: Any) -> "Recipe":
        return replace(self, feature=partial(self.feature, **options))

    def with_novelty(self, **options: Any) -> "Recipe":
        return replace(self, novelty=partial(self.novelty, **options))

    def with_picking(self, **changes: Any) -> "Recipe":
        return replace(self, picking=replace(self.picking, **changes))


class Forms(NamedTuple):
    """The two recipes of one method.

    Args:
        default: Our settings.
        published: The paper's.

    Example:
        >>> from torchonset.recipes.bello import HFC
        >>> HFC.choose(paper=True) is HFC.published
        True
    """

    default: Recipe
    published: Recipe

    def choose(self, paper: bool) -> Recipe:
        return self.published if paper else self.default

    def build(
        self, *, frame_rate: float | None = None, paper: bool = False, baseline: str | None = None
    ) -> CurveDetector:
        """Build a method that has only the options common to all."""
        return self.choose(paper).build(frame_rate, baseline)
