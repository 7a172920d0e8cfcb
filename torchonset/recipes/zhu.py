"""The detectors of Zhu, Gan, Cai, Wang and Wang (2014), among which their system chooses."""

from functools import partial

from torchonset.features.energy import RmsEnvelope
from torchonset.features.ica import load_ica
from torchonset.features.prediction import ComplexDeviation
from torchonset.features.stft import BandMagnitudes, Spectrogram
from torchonset.recipes.recipe import Forms, Recipe
from torchonset.strength.correlation import InverseCorrelation
from torchonset.strength.curve import FRAME_RATE, CurveDetector
from torchonset.strength.envelope import GaussianSlope, Total
from torchonset.strength.flux import Flux
from torchonset.strength.picking import CurveSettings

_PRINTED = partial(CurveSettings, baseline="mean", normalise="max")  # eq. 2

# It has no noise gate: the slope of a dense mix ripples as little as that of noise does.
ENERGY = Forms(
    Recipe(
        partial(RmsEnvelope, emphasis=0.97),
        partial(GaussianSlope, deviation=0.01, exponent=0.3),
        CurveSettings(0.101, lag=-0.0171, after=0.2, normalise="max"),
    ),
    Recipe(RmsEnvelope, partial(GaussianSlope, deviation=0.01, exponent=1.0), _PRINTED(0.0788)),
)

CORRELATION = Forms(
    Recipe(
        partial(BandMagnitudes, bands=192, min_frequency=100, max_frequency=4600, knee=200),
        partial(InverseCorrelation, span=0.012, depth=20, releases=0.3),
        CurveSettings(1.59, lag=-0.0171, after=0.2, spacing=0.045, ripple=1.3),
    ),
    # Channels a fifth of a semitone apart, so that a warp of one is the paper's.
    Recipe(
        partial(BandMagnitudes, window=0.0928, bands=360, min_frequency=125, max_frequency=8000, knee=0),
        InverseCorrelation,
        _PRINTED(0.161, lag=-0.0229, spacing=0.05),
    ),
)

# All five as this paper has them. Three come from other papers, whose picking is not that of eq. 2.
MEMBERS = {
    "energy": ENERGY.published,
    "spectral-flux": Recipe(Spectrogram, Flux, _PRINTED(0.145, spacing=0.05)),
    "complex-domain": Recipe(ComplexDeviation, Total, _PRINTED(0.119, lag=-0.0114, spacing=0.05)),
    "correlation": CORRELATION.published,
    "ica": Recipe(load_ica, Total, _PRINTED(0.0733)),
}


def member(method: str, *, frame_rate: float = FRAME_RATE) -> CurveDetector:
    """One of the five detectors, as `adaptive` runs it with `paper=True`.

    Args:
        method: A key of `MEMBERS`.
        frame_rate: Frames per second.

    Example:
        >>> member("spectral-flux").baseline.kind
        'mean'
    """
    detector = MEMBERS[method].build(frame_rate)
    detector.name = method
    return detector.eval()
