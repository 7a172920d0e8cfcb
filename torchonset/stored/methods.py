"""The rule-based methods of version 0.1.0, as inputs of the heads that were trained on them.

A head reads only a method's local stage, so thresholds, peak picking and votes are not kept here. The curves
must never change: tests/stored/v3/input_curves.safetensors holds them.
"""

from functools import partial
from os import PathLike

from torchonset.detector import Detector
from torchonset.features.auditory import CHANNELS, AuditorySpectrogram
from torchonset.features.energy import HighFrequencyContent, RegularityModulus, RmsEnvelope
from torchonset.features.group_delay import PhaseSlope
from torchonset.features.ica import load_ica
from torchonset.features.prediction import ComplexDeviation, PhaseDeviation
from torchonset.features.stft import BandMagnitudes, Spectrogram
from torchonset.features.yin import Yin
from torchonset.fusion.decision import DecisionFusion, SharedFeatureFusion
from torchonset.recipes.recipe import Recipe
from torchonset.stored.novelties import AuditoryDelayPeaks, HarmonicPitchChange, PitchChange
from torchonset.strength.correlation import InverseCorrelation
from torchonset.strength.envelope import GaussianSlope, Total, TotalRise
from torchonset.strength.flux import Flux
from torchonset.strength.phase import ZeroCrossings
from torchonset.strength.picking import CurveSettings
from torchonset.strength.recording import RecordingLevelDetector

_CURVE = partial(CurveSettings, 1.0)
_BELLO = partial(_CURVE, smoothing=0.025)
_HOLZAPFEL = partial(_CURVE, smoothing=0.051, before=0.046, after=0.046)
_AUDITORY = partial(AuditorySpectrogram, min_frequency=440 * 2 ** (-54 / 24), saturation=0.1)
_TIMED = partial(_AUDITORY, timed=True)

# Only the forms that have changed since.
_DEFAULT = {
    "hfc": Recipe(
        partial(HighFrequencyContent, slope=3),
        partial(TotalRise, span=0.006, depth=30),
        _BELLO(lag=-0.0114, before=0.25, after=0.2),
    ),
    "spectral-difference": Recipe(
        partial(Spectrogram, window=0.0232, max_frequency=9000),
        partial(Flux, squared=True, depth=50, span=0.023),
        _CURVE(lag=-0.0057, after=0.05),
    ),
    "phase-deviation": Recipe(
        partial(PhaseDeviation, weighting=0.5, span=0.006, max_frequency=9000),
        Total,
        _CURVE(lag=-0.0171, after=0.0),
    ),
    "complex-domain": Recipe(
        partial(ComplexDeviation, max_frequency=4600, exponent=0.5, rectified=True),
        Total,
        _BELLO(lag=-0.0114),
    ),
    "wavelet": Recipe(
        partial(RegularityModulus, exponent=-1, scales=5),
        partial(TotalRise, span=0.023, depth=20),
        _BELLO(lag=0.0057, before=0.25, after=0.2),
    ),
    "ica": Recipe(load_ica, partial(TotalRise, span=0.011), _CURVE(smoothing=0.04, before=0.25)),
    "auditory-flux": Recipe(
        _AUDITORY,
        partial(Flux, bands=CHANNELS, depth=40, span=0.017, spread=1),
        _CURVE(smoothing=0.07, lag=0.0229, before=0.05, after=0.2),
    ),
    "auditory-group-delay": Recipe(
        _TIMED,
        partial(AuditoryDelayPeaks, depth=45, smoothing=0.025, level=0.15),
        _CURVE(smoothing=0.04, lag=0.0171, after=0.2),
    ),
    "pitch-hps": Recipe(
        _AUDITORY,
        partial(HarmonicPitchChange, harmonics=(1, 2, 3), silence=20, depth=45, span=0.023, repeats=0.5),
        _CURVE(smoothing=0.07, lag=0.0229, after=0.2),
    ),
    "spectral-flux": Recipe(
        partial(Spectrogram, max_frequency=4600), partial(Flux, depth=40, span=0.011), _BELLO(lag=-0.0114)
    ),
    "phase-slope": Recipe(PhaseSlope, ZeroCrossings, _CURVE(smoothing=0.07, before=0.05, after=0.2)),
    "pitch-yin": Recipe(
        partial(Yin, window=0.06),
        partial(
            PitchChange, ceiling=3, roughness=0.3, entry=2, voicing=0.6, silence=20, median=0.09, span=0.02
        ),
        _CURVE(smoothing=0.07, lag=-0.0057),
    ),
}
_PUBLISHED = {
    "log-energy": Recipe(RmsEnvelope, partial(TotalRise, depth=60), _BELLO(lag=-0.0057)),
    "hfc": Recipe(HighFrequencyContent, partial(Total, squared=True), _BELLO()),
    "spectral-difference": Recipe(
        partial(Spectrogram, window=0.0232), partial(Flux, squared=True, span=0.0116), _BELLO()
    ),
    "phase-deviation": Recipe(PhaseDeviation, Total, _BELLO(lag=-0.0114)),
    "complex-domain": Recipe(ComplexDeviation, Total, _BELLO(lag=-0.0114)),
    "wavelet": Recipe(RegularityModulus, Total, _BELLO()),
    "ica": Recipe(load_ica, Total, _BELLO()),
    "auditory-flux": Recipe(_AUDITORY, partial(Flux, bands=CHANNELS, span=0.008), _CURVE(lag=0.0171)),
    "auditory-group-delay": Recipe(
        _TIMED, partial(AuditoryDelayPeaks, resting=0.3), _CURVE(), RecordingLevelDetector
    ),
    "pitch-hps": Recipe(_AUDITORY, HarmonicPitchChange, _CURVE(lag=0.0171)),
    "spectral-flux": Recipe(Spectrogram, Flux, _HOLZAPFEL()),
    "phase-slope": Recipe(
        partial(PhaseSlope, window=0.1, max_frequency=22050, bin_median=0.051),
        ZeroCrossings,
        _HOLZAPFEL(),
        RecordingLevelDetector,
    ),
    "pitch-yin": Recipe(Yin, PitchChange, _HOLZAPFEL()),
    "energy": Recipe(RmsEnvelope, GaussianSlope, _CURVE(baseline="mean", lag=-0.0114)),
    "correlation": Recipe(
        partial(BandMagnitudes, bands=360, min_frequency=125, max_frequency=8000, knee=0),
        InverseCorrelation,
        _CURVE(baseline="mean", lag=-0.0229),
    ),
}
_FUSIONS = {
    "fusion": (DecisionFusion, ["spectral-flux", "phase-slope", "pitch-yin"]),
    "auditory-fusion": (SharedFeatureFusion, ["auditory-group-delay", "auditory-flux", "pitch-hps"]),
}


def has_changed(method: str, paper: bool) -> bool:
    """Whether the curves of this form of a method differ from those of version 0.1.0."""
    return method in _FUSIONS or method in (_PUBLISHED if paper else _DEFAULT)


def first_revision(
    method: str,
    *,
    frame_rate: float | None = None,
    paper: bool = False,
    baseline: str | None = None,
    soft: bool = False,
    checkpoint: str | PathLike[str] | None = None,
) -> Detector:
    """Build a method that `has_changed`, for its local stage alone. The options are those that it took."""
    if method in _FUSIONS:
        fusion, members = _FUSIONS[method]
        return fusion(
            [first_revision(each, frame_rate=frame_rate, paper=paper, soft=soft) for each in members]
        )
    recipe = (_PUBLISHED if paper else _DEFAULT)[method]
    if soft and method == "phase-slope":
        recipe = recipe.with_novelty(softness=0.02)
    if soft and method in ("phase-slope", "pitch-yin"):
        recipe = recipe.with_feature(soft=True)
    if checkpoint:
        recipe = recipe.with_feature(path=checkpoint)
    return recipe.build(frame_rate, baseline)
