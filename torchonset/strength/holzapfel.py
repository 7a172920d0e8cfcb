from ..features.stft import Spectrogram
from .curve import CurveDetector, Picking
from .flux import Flux


def spectral_flux(*, frame_rate: float = 175.0) -> CurveDetector:
    return CurveDetector(Spectrogram(), Flux(175), Picking(0.1, smoothing=0.051, before=0.046, after=0.046))
