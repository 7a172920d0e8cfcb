"""The recipes of revision 1 that have changed since. Stored heads were trained on them: change nothing."""

from functools import partial
from typing import Any

from torchonset.features.auditory import CHANNELS, AuditorySpectrogram
from torchonset.features.energy import HighFrequencyContent, RegularityModulus, RmsEnvelope
from torchonset.features.group_delay import PhaseSlope
from torchonset.features.ica import load_ica
from torchonset.features.prediction import ComplexDeviation, PhaseDeviation
from torchonset.features.stft import BandMagnitudes, Spectrogram
from torchonset.features.yin import Yin
from torchonset.recipes.recipe import Recipe
from torchonset.strength.correlation import InverseCorrelation
from torchonset.strength.envelope import GaussianSlope, Total, TotalRise
from torchonset.strength.flux import Flux
from torchonset.strength.phase import ZeroCrossings
from torchonset.strength.picking import CurveSettings
from torchonset.strength.recording import RecordingLevelDetector
from torchonset.strength.retired import AuditoryDelayPeaks, HarmonicPitchChange, PitchChange

_BELLO = partial(CurveSettings, smoothing=0.025, normalise="max")
LOG_ENERGY_PAPER = Recipe(RmsEnvelope, partial(TotalRise, depth=60), _BELLO(0.0506, lag=-0.0057))
HFC = Recipe(
    partial(HighFrequencyContent, slope=3),
    partial(TotalRise, span=0.006, depth=30),
    CurveSettings(1.13, smoothing=0.025, lag=-0.0114, before=0.25, after=0.2),
)
HFC_PAPER = Recipe(HighFrequencyContent, partial(Total, squared=True), _BELLO(0.0391))
SPECTRAL_DIFFERENCE = Recipe(
    partial(Spectrogram, window=0.0232, max_frequency=9000),
    partial(Flux, squared=True, depth=50, span=0.023),
    CurveSettings(0.655, lag=-0.0057, after=0.05),
)
SPECTRAL_DIFFERENCE_PAPER = Recipe(
    partial(Spectrogram, window=0.0232), partial(Flux, squared=True, span=0.0116), _BELLO(0.0465)
)
PHASE_DEVIATION = Recipe(
    partial(PhaseDeviation, weighting=0.5, span=0.006, max_frequency=9000),
    Total,
    CurveSettings(0.761, lag=-0.0171, after=0.0),
)
PHASE_DEVIATION_PAPER = Recipe(PhaseDeviation, Total, _BELLO(0.176, lag=-0.0114))
COMPLEX_DOMAIN = Recipe(
    partial(ComplexDeviation, max_frequency=4600, exponent=0.5, rectified=True),
    Total,
    CurveSettings(0.963, smoothing=0.025, lag=-0.0114, spacing=0.045),
)
COMPLEX_DOMAIN_PAPER = Recipe(ComplexDeviation, Total, _BELLO(0.119, lag=-0.0114))
WAVELET = Recipe(
    partial(RegularityModulus, exponent=-1, scales=5),
    partial(TotalRise, span=0.023, depth=20),
    CurveSettings(0.168, smoothing=0.025, lag=0.0057, before=0.25, after=0.2, normalise="none"),
)
WAVELET_PAPER = Recipe(RegularityModulus, Total, _BELLO(0.12))
ICA = Recipe(load_ica, partial(TotalRise, span=0.011), CurveSettings(0.639, smoothing=0.04, before=0.25))
ICA_PAPER = Recipe(load_ica, Total, _BELLO(0.0746))

_AUDITORY = partial(AuditorySpectrogram, min_frequency=440 * 2 ** (-54 / 24), saturation=0.1)
_TIMED = partial(_AUDITORY, timed=True)
_BENETOS = partial(CurveSettings, spacing=0.04, lag=0.0171)
AUDITORY_FLUX = Recipe(
    _AUDITORY,
    partial(Flux, bands=CHANNELS, depth=40, span=0.017, spread=1),
    CurveSettings(2.12, smoothing=0.07, lag=0.0229, before=0.05, after=0.2, normalise="none"),
)
AUDITORY_FLUX_PAPER = Recipe(_AUDITORY, partial(Flux, bands=CHANNELS, span=0.008), _BENETOS(1.16))
AUDITORY_GROUP_DELAY = Recipe(
    _TIMED,
    partial(AuditoryDelayPeaks, depth=45, smoothing=0.025, level=0.15),
    CurveSettings(1.38, smoothing=0.04, lag=0.0171, after=0.2, spacing=0.045, normalise="none"),
)
AUDITORY_GROUP_DELAY_PAPER = Recipe(
    _TIMED,
    partial(AuditoryDelayPeaks, resting=0.3),
    _BENETOS(0.457, lag=0.0114, smoothing=0.07),
    RecordingLevelDetector,
)
PITCH_HPS = Recipe(
    _AUDITORY,
    partial(HarmonicPitchChange, harmonics=(1, 2, 3), silence=20, depth=45, span=0.023, repeats=0.5),
    CurveSettings(0.771, smoothing=0.07, lag=0.0229, after=0.2, normalise="none"),
)
PITCH_HPS_PAPER = Recipe(_AUDITORY, HarmonicPitchChange, _BENETOS(0.5, normalise="none"))

_HOLZAPFEL = partial(CurveSettings, smoothing=0.051, before=0.046, after=0.046)
SPECTRAL_FLUX = Recipe(
    partial(Spectrogram, max_frequency=4600),
    partial(Flux, depth=40, span=0.011),
    CurveSettings(1.21, smoothing=0.025, lag=-0.0114, spacing=0.045),
)
SPECTRAL_FLUX_PAPER = Recipe(Spectrogram, Flux, _HOLZAPFEL(0.568))
PHASE_SLOPE = Recipe(
    PhaseSlope,
    ZeroCrossings,
    CurveSettings(0.118, smoothing=0.07, before=0.05, after=0.2, spacing=0.045, normalise="none"),
)
PHASE_SLOPE_PAPER = Recipe(
    partial(PhaseSlope, window=0.1, max_frequency=22050, bin_median=0.051),
    ZeroCrossings,
    _HOLZAPFEL(1.29, baseline="fixed"),
    RecordingLevelDetector,
)
PITCH_YIN = Recipe(
    partial(Yin, window=0.06),
    partial(PitchChange, ceiling=3, roughness=0.3, entry=2, voicing=0.6, silence=20, median=0.09, span=0.02),
    CurveSettings(0.0825, smoothing=0.07, lag=-0.0057, spacing=0.06, normalise="max"),
)
PITCH_YIN_PAPER = Recipe(Yin, PitchChange, _HOLZAPFEL(0.236))

_ZHU = partial(CurveSettings, baseline="mean", normalise="max")
ENERGY_PAPER = Recipe(RmsEnvelope, GaussianSlope, _ZHU(0.036, lag=-0.0114))
CORRELATION_PAPER = Recipe(
    partial(BandMagnitudes, bands=360, min_frequency=125, max_frequency=8000, knee=0),
    InverseCorrelation,
    _ZHU(0.18, lag=-0.0229),
)

FUSION: dict[str, Any] = {"threshold": 2.64, "smoothing": 0.13, "weights": (1.5, 0.6, 1), "graded": True}
FUSION_PAPER: dict[str, Any] = {"threshold": 1.17, "smoothing": 0.1}
AUDITORY_FUSION: dict[str, Any] = {
    "threshold": 3.47,
    "smoothing": 0.1,
    "spacing": 0.045,
    "weights": (1.5, 1.5, 0.7),
    "graded": True,
}
AUDITORY_FUSION_PAPER: dict[str, Any] = {"threshold": 1.05, "smoothing": 0.08, "spacing": 0.04}
