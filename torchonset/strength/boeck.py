"""The two detectors of Böck and Widmer (2013)."""

from ..features.semitones import OctaveSpectrogram
from .curve import CurveDetector, Picking
from .superflux import SuperFlux


def superflux(*, frame_rate: float = 175.0, online: bool = False) -> CurveDetector:
    picking = Picking(
        1.1,
        baseline="mean",
        before=0.15,
        after=0.0,
        normalise="none",
        lag=-0.005,
        lookahead=0.0 if online else None,
    )
    detector = CurveDetector(OctaveSpectrogram(), SuperFlux(175), picking)
    detector.causal = online
    return detector
