"""Böck and Widmer (2013): SuperFlux, and its weighting by local group delay."""

from functools import partial

from torchonset.features.semitones import LocalGroupDelay, OctaveSpectrogram
from torchonset.recipes.recipe import Forms, Recipe
from torchonset.strength.curve import CurveDetector
from torchonset.strength.picking import CurveSettings
from torchonset.strength.superflux import SuperFlux

_PRINTED = partial(CurveSettings, baseline="mean", before=0.1, after=0.07, normalise="none")  # section 2.3
_OURS = partial(_PRINTED, smoothing=0.03, lag=-0.01, spacing=0.02)
_WEIGHTED = partial(SuperFlux, weighted=True)

# The defaults have half the paper's rate; times are refined between frames, so they lose nothing.
# Their thresholds lie above those of the best F on music, to keep clear of vibrato and tremolo.
SUPERFLUX = Forms(
    Recipe(partial(OctaveSpectrogram, add_powers=True), SuperFlux, _OURS(0.75, ripple=1.0), frame_rate=100.0),
    Recipe(OctaveSpectrogram, SuperFlux, _PRINTED(1.1), frame_rate=200.0),
)

COMPLEXFLUX = Forms(
    Recipe(LocalGroupDelay, _WEIGHTED, _OURS(0.25, ripple=1.4), frame_rate=100.0),
    Recipe(LocalGroupDelay, _WEIGHTED, _PRINTED(0.25), frame_rate=200.0),
)


def _build(
    forms: Forms,
    *,
    frame_rate: float | None = None,
    paper: bool = False,
    baseline: str | None = None,
    online: bool = False,
) -> CurveDetector:
    recipe = forms.choose(paper)
    if online:  # neither the maximum nor the mean looks ahead, and there is no noise gate, which would
        recipe = recipe.with_picking(after=0.0, lookahead=0.0, ripple=0.0)
    detector = recipe.build(frame_rate, baseline)
    detector.causal = online
    return detector


superflux = partial(_build, SUPERFLUX)
complexflux = partial(_build, COMPLEXFLUX)
