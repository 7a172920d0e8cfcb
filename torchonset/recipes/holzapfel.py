"""Holzapfel, Stylianou, Gedik and Bozkurt (2010): phase, magnitude and pitch, and their fusion."""

from functools import partial
from typing import Any

from torchonset.features.group_delay import PhaseSlope
from torchonset.features.stft import Spectrogram
from torchonset.features.yin import Yin, YinPitches
from torchonset.fusion.decision import DecisionFusion
from torchonset.recipes.recipe import Forms, Recipe, unscaled
from torchonset.strength.arrival import PitchArrival
from torchonset.strength.curve import FRAME_RATE, CurveDetector
from torchonset.strength.flux import Flux
from torchonset.strength.phase import ZeroCrossings
from torchonset.strength.picking import CurveSettings
from torchonset.strength.pitch import PitchSteps
from torchonset.strength.recording import RecordingLevelDetector

# Section V. The paper divides by the variance, so its thresholds depend on units that it does not give.
_PRINTED = partial(
    CurveSettings, smoothing=0.051, low_pass=True, before=0.046, after=0.046, spacing=0.0, gap=0.0
)

SPECTRAL_FLUX = Forms(
    Recipe(
        partial(Spectrogram, max_frequency=4600),
        partial(Flux, depth=40),
        CurveSettings(1.21, smoothing=0.055, lag=-0.0114, spacing=0.045, gain=1.55, ripple=0.39),
    ),
    Recipe(Spectrogram, Flux, _PRINTED(0.476)),
)

PHASE_SLOPE = Forms(
    Recipe(
        partial(PhaseSlope, window=0.14),
        partial(ZeroCrossings, graded=True, level=0.0, span=0.08),
        unscaled(0.118, smoothing=0.07, before=0.05, after=0.2, spacing=0.045, gain=6.34, ripple=2.5),
    ),
    Recipe(
        partial(PhaseSlope, window=0.1, max_frequency=22050, bin_median=0.051, cut_last_band=True),
        partial(ZeroCrossings, span=0.12),
        _PRINTED(1.46, baseline="fixed"),
        RecordingLevelDetector,
    ),
)

PITCH_YIN = Forms(
    Recipe(
        partial(YinPitches, temperature=0.15),
        PitchArrival,
        unscaled(0.0825, smoothing=0.09, before=0.15, gain=1.46, ripple=0.66),
    ),
    Recipe(Yin, partial(PitchSteps, voicing=0.6, nearby=0.017), _PRINTED(0.511), RecordingLevelDetector),
)

VOTING: dict[str, Any] = {
    "threshold": 2.64,
    "smoothing": 0.13,
    "spacing": 0.045,
    "weights": (0.95, 0.95, 1.51),
    "graded": True,
    "sharpness": 1.5,
}
PRINTED_VOTING: dict[str, Any] = {"threshold": 1.38, "smoothing": 0.08}


def phase_slope(
    *, frame_rate: float = FRAME_RATE, paper: bool = False, baseline: str | None = None, soft: bool = False
) -> CurveDetector:
    """The `phase-slope` method. The arguments are the options of `create_detector`.

    Example:
        >>> phase_slope(paper=True).feature.channels
        21
    """
    recipe = PHASE_SLOPE.choose(paper).with_feature(soft=soft).with_novelty(softness=0.02 * soft)
    return recipe.build(frame_rate, baseline)


def pitch_yin(
    *, frame_rate: float = FRAME_RATE, paper: bool = False, baseline: str | None = None, soft: bool = False
) -> CurveDetector:
    """The `pitch-yin` method. The arguments are the options of `create_detector`.

    Example:
        >>> pitch_yin(paper=True, soft=True).feature.soft
        True
    """
    # The default has no discrete step to soften.
    recipe = PITCH_YIN.published.with_feature(soft=soft) if paper else PITCH_YIN.default
    return recipe.build(frame_rate, baseline)


def fusion(*, frame_rate: float = FRAME_RATE, paper: bool = False, soft: bool = False) -> DecisionFusion:
    """The `fusion` method. The arguments are the options of `create_detector`.

    Example:
        >>> fusion(paper=True).weights
        [1.0, 1.0, 1.0]
    """
    members = [
        SPECTRAL_FLUX.build(frame_rate=frame_rate, paper=paper),
        phase_slope(frame_rate=frame_rate, paper=paper, soft=soft),
        pitch_yin(frame_rate=frame_rate, paper=paper, soft=soft),
    ]
    return DecisionFusion(members, **PRINTED_VOTING if paper else VOTING)
