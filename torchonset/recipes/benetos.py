"""Benetos and Stylianou (2010): flux, group delay and pitch of the auditory spectrogram, and their fusion."""

from dataclasses import replace
from functools import partial
from typing import Any

from torchonset.core.framewise import Feature
from torchonset.features.auditory import CHANNELS, AuditorySpectrogram
from torchonset.fusion.decision import DecisionFusion, SharedFeatureFusion
from torchonset.recipes.recipe import Forms, Recipe, unscaled
from torchonset.strength.arrival import HarmonicPitchArrival
from torchonset.strength.cochlear_delay import DelayChange, DelayPeaks
from torchonset.strength.curve import CurveDetector
from torchonset.strength.flux import Flux
from torchonset.strength.novelty import Novelty
from torchonset.strength.picking import CurveSettings
from torchonset.strength.pitch import HarmonicPitchSteps
from torchonset.strength.recording import RecordingLevelDetector

# The model's range for 8 kHz audio, as in the paper: 92 Hz to 3.6 kHz.
_AUDITORY = partial(AuditorySpectrogram, min_frequency=440 * 2 ** (-54 / 24))
# Hair cells that never saturate (eq. 3): otherwise the delay would follow the level.
_LINEAR = partial(_AUDITORY, saturation=10.0)
_SATURATING = partial(_AUDITORY, saturation=0.01, integration=0.016)
# The paper does not say which instant a frame stands for; the lags take out the model's own delay.
_PRINTED = partial(CurveSettings, spacing=0.04)
_PRINTED_RATE = 125.0

# The defaults use faint channels, where two errors would show: the ripple between the model's FFT blocks,
# which the margin lowers, and the rounding of fully linear hair cells. These saturate near full scale.
_MARGIN = 0.1
_SEAMLESS = partial(_AUDITORY, saturation=1.0, margin=_MARGIN)


def _with_margin(feature: Feature, novelty: Novelty, picking: CurveSettings) -> CurveDetector:
    """A `CurveDetector` whose end guard leaves out the margin, which affects the ripple and not the curve."""
    detector = CurveDetector(feature, novelty, picking)
    detector.end_guard -= round(_MARGIN * detector.sample_rate)
    return detector


FLUX = Forms(
    Recipe(
        _SEAMLESS,
        partial(Flux, bands=CHANNELS, depth=50, span=0.017, spread=1),
        unscaled(
            2.12, smoothing=0.04, lag=0.0229, before=0.05, after=0.2, spacing=0.045, gain=0.51, ripple=1.25
        ),
        _with_margin,
    ),
    Recipe(_SATURATING, partial(Flux, bands=CHANNELS), _PRINTED(1.04, lag=0.032), frame_rate=_PRINTED_RATE),
)

GROUP_DELAY = Forms(
    Recipe(
        partial(_SEAMLESS, timed=True),
        DelayChange,
        unscaled(1.38, smoothing=0.055, lag=0.0229, gain=0.86, ripple=0.2),
        _with_margin,
    ),
    Recipe(
        partial(_LINEAR, timed=True, min_frequency=76.0, integration=0.016),
        DelayPeaks,
        _PRINTED(0.379, lag=0.04),
        RecordingLevelDetector,
        frame_rate=1 / 0.0045,
    ),
)

PITCH_HPS = Forms(
    Recipe(
        _SEAMLESS,
        HarmonicPitchArrival,
        unscaled(0.771, smoothing=0.04, lag=0.0229, after=0.0, gain=10.6, ripple=1.85),
        _with_margin,
    ),
    Recipe(
        partial(_SATURATING, saturation=0.1),
        HarmonicPitchSteps,
        # One semitone, less a margin for rounding.
        _PRINTED(0.999, lag=0.04, baseline="fixed", normalise="none"),
        RecordingLevelDetector,
        frame_rate=_PRINTED_RATE,
    ),
)

VOTING: dict[str, Any] = {
    "threshold": 3.47,
    "smoothing": 0.1,
    "weights": (2.15, 0.75, 1.55),
    "graded": True,
    "sharpness": 2,
}


def auditory_fusion(*, frame_rate: float | None = None, paper: bool = False) -> DecisionFusion:
    """The `auditory-fusion` method. The arguments are the options of `create_detector`.

    Example:
        >>> auditory_fusion(paper=True).graded
        False
    """
    if paper:
        # The group delay runs at the others' rate, where this is its best threshold.
        delays = replace(GROUP_DELAY.published.with_picking(threshold=1.47), frame_rate=_PRINTED_RATE)
        members = [recipe.build(frame_rate) for recipe in (delays, FLUX.published, PITCH_HPS.published)]
        return DecisionFusion(members, threshold=1.3, smoothing=0.08, spacing=0.04)
    # The group delay comes first, as its feature holds the others'.
    members = [forms.default.build(frame_rate) for forms in (GROUP_DELAY, FLUX, PITCH_HPS)]
    return SharedFeatureFusion(members, **VOTING)
