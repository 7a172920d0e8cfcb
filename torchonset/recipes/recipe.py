"""The parts and settings of a single-cue method, and the choice among its forms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from torchonset.core.framewise import Feature
from torchonset.errors import UsageError
from torchonset.strength.curve import FRAME_RATE, CurveDetector
from torchonset.strength.novelty import Novelty
from torchonset.strength.picking import CurveSettings
from torchonset.strength.revision import REVISION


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

    def build(
        self, frame_rate: float | None = None, baseline: str | None = None, **feature_options: Any
    ) -> CurveDetector:
        rate = self.frame_rate if frame_rate is None else frame_rate
        feature = self.feature(frame_rate=rate, **feature_options)
        picking = self.picking if baseline is None else replace(self.picking, baseline=baseline)
        return self.detector(feature, self.novelty(frame_rate=feature.frame_rate), picking)

    def with_feature(self, **options: Any) -> "Recipe":
        return replace(self, feature=partial(self.feature, **options))

    def with_novelty(self, **options: Any) -> "Recipe":
        return replace(self, novelty=partial(self.novelty, **options))

    def with_picking(self, **changes: Any) -> "Recipe":
        return replace(self, picking=replace(self.picking, **changes))


def check_revision(revision: int) -> None:
    """Refuse a `revision` that this version does not have.

    Example:
        >>> check_revision(1)
    """
    if type(revision) is not int or not 1 <= revision <= REVISION:
        raise UsageError(f"revision must be from 1 to {REVISION} in this torchonset, not {revision!r}")


class Forms(NamedTuple):
    """The recipes of one method.

    Args:
        default: Our settings.
        published: The paper's.
        first_default: `default` in revision 1, if it has changed since.
        first_published: `published` in revision 1, if it has changed since.

    Example:
        >>> from torchonset.recipes.bello import HFC
        >>> HFC.choose(paper=True, revision=REVISION) is HFC.published
        True
    """

    default: Recipe
    published: Recipe
    first_default: Recipe | None = None
    first_published: Recipe | None = None

    def choose(self, paper: bool, revision: int) -> Recipe:
        check_revision(revision)
        now, first = (self.published, self.first_published) if paper else (self.default, self.first_default)
        return first if first is not None and revision == 1 else now

    def build(
        self,
        *,
        frame_rate: float = FRAME_RATE,
        paper: bool = False,
        baseline: str | None = None,
        revision: int = REVISION,
    ) -> CurveDetector:
        """The build function of a method that has only the options common to all."""
        return self.choose(paper, revision).build(frame_rate, baseline)
