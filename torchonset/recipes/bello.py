"""The detectors that Bello, Daudet, Abdallah, Duxbury, Davies and Sandler (2005) compare."""

from functools import partial
from os import PathLike

from torchonset.features.energy import (
    HighFrequencyContent,
    HighFrequencyMagnitude,
    RegularityModulus,
    RmsEnvelope,
)
from torchonset.features.ica import load_ica
from torchonset.features.prediction import BinDeviations, ComplexDeviation, PhaseDeviation
from torchonset.features.stft import Spectrogram
from torchonset.recipes.recipe import Forms, Recipe, unscaled
from torchonset.strength.curve import CurveDetector
from torchonset.strength.envelope import Total, TotalRise
from torchonset.strength.flux import Flux
from torchonset.strength.phase import DeviationRise
from torchonset.strength.picking import CurveSettings
from torchonset.strength.recording import AbsoluteBaselineDetector

# Section IV-C: a median over 100 ms, and every local maximum above it. No filter or threshold is printed.
_PRINTED = partial(CurveSettings, before=0.05, after=0.05, normalise="max", spacing=0.0, gap=0.0)

LOG_ENERGY = Forms(
    Recipe(
        partial(RmsEnvelope, emphasis=0.97),
        partial(TotalRise, span=0.006, depth=10),
        CurveSettings(0.131, smoothing=0.025, lag=-0.0114, before=0.05, normalise="max", ripple=5.0),
    ),
    Recipe(
        partial(RmsEnvelope, window=0.0464), partial(TotalRise, depth=60), _PRINTED(0.0445, smoothing=0.015)
    ),
)

HFC = Forms(
    Recipe(
        HighFrequencyMagnitude,
        partial(TotalRise, span=0.011, depth=50),
        CurveSettings(1.13, smoothing=0.055, lag=-0.0057, before=0.25, gain=2.6, ripple=2.3),
    ),
    Recipe(HighFrequencyContent, partial(Total, squared=True), _PRINTED(0.0437, smoothing=0.04)),
)

SPECTRAL_DIFFERENCE = Forms(
    Recipe(
        partial(Spectrogram, window=0.0232, max_frequency=9000),
        partial(Flux, squared=True, depth=50, span=0.011),
        CurveSettings(0.655, smoothing=0.055, lag=-0.0057, before=0.15, gain=1.85, ripple=0.65),
    ),
    Recipe(
        partial(Spectrogram, window=0.0232), partial(Flux, squared=True), _PRINTED(0.0402, smoothing=0.06)
    ),
)

# The features lie at the middle of the three frames that eq. 8 compares; the lag moves them to the last.
PHASE_DEVIATION = Forms(
    Recipe(
        partial(BinDeviations, max_frequency=18000),
        partial(DeviationRise, past=0.017),
        CurveSettings(0.761, smoothing=0.04, lag=-0.0114, after=0.05, gain=1.98, ripple=0.28),
    ),
    Recipe(
        partial(PhaseDeviation, window=0.0464, span=0.0),
        Total,
        _PRINTED(0.0835, smoothing=0.025, lag=-0.0057),
        AbsoluteBaselineDetector,
    ),
)

COMPLEX_DOMAIN = Forms(
    Recipe(
        partial(ComplexDeviation, max_frequency=4600, exponent=0.5, rectified=True),
        Total,
        CurveSettings(0.963, smoothing=0.055, lag=-0.0114, before=0.15, spacing=0.045, gain=1.2, ripple=0.28),
    ),
    Recipe(
        partial(ComplexDeviation, window=0.0232, span=0.0),
        Total,
        _PRINTED(0.029, smoothing=0.1, lag=-0.0116),
        frame_rate=44100 / 512,
    ),
)

WAVELET = Forms(
    Recipe(
        partial(RegularityModulus, exponent=-2, scales=3),
        partial(TotalRise, span=0.023, depth=20),
        unscaled(0.168, smoothing=0.025, lag=0.0057, before=0.25, after=0.2, gain=0.92),
    ),
    Recipe(partial(RegularityModulus, scales=3), Total, _PRINTED(0.0919, smoothing=0.015)),
)

ICA = Forms(
    Recipe(
        load_ica,
        partial(TotalRise, span=0.017),
        CurveSettings(0.639, smoothing=0.04, before=0.25, gain=1.05, ripple=3.6),
    ),
    Recipe(load_ica, Total, _PRINTED(0.0545, smoothing=0.04)),
)


def ica(
    *,
    frame_rate: float | None = None,
    paper: bool = False,
    baseline: str | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> CurveDetector:
    """The `ica` method. The arguments are the options of `create_detector`.

    Example:
        >>> ica(paper=True).normalise
        'max'
    """
    return ICA.choose(paper).with_feature(path=checkpoint).build(frame_rate, baseline)
