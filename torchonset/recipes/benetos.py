"""Benetos and Stylianou (2010): flux, group delay and pitch of the auditory spectrogram, and their fusion."""

from functools import partial

from ..features.auditory import CHANNELS, AuditorySpectrogram
from ..fusion.decision import DecisionFusion
from ..strength.curve import FRAME_RATE, Picking, RecordingLevelDetector
from ..strength.flux import Flux
from ..strength.phase import AuditoryDelayPeaks
from ..strength.pitch import HarmonicPitchChange
from .recipe import Recipe, builder

# The model's range for 8 kHz audio, as in the paper: 92 Hz to 3.6 kHz.
_AUDITORY = partial(AuditorySpectrogram, min_frequency=440 * 2 ** (-54 / 24))
_TIMED = partial(_AUDITORY, timed=True)
_PAPER_PICKING = partial(Picking, spacing=0.04)

FLUX = Recipe(
    _AUDITORY,
    partial(Flux, bands=CHANNELS, depth=30, span=0.017, spread=1),
    Picking(1.0, smoothing=0.025, spacing=0.045),
)
FLUX_PAPER = Recipe(_AUDITORY, partial(Flux, bands=CHANNELS, span=0.008), _PAPER_PICKING(1.0))

GROUP_DELAY = Recipe(
    _TIMED,
    partial(AuditoryDelayPeaks, depth=30),
    Picking(1.0, smoothing=0.04, spacing=0.045),
)
GROUP_DELAY_PAPER = Recipe(_TIMED, AuditoryDelayPeaks, _PAPER_PICKING(1.0), RecordingLevelDetector)

PITCH_HPS = Recipe(
    _AUDITORY,
    partial(HarmonicPitchChange, depth=30, span=0.023, repeats=0.5),
    Picking(1.0, smoothing=0.04, spacing=0.045),
)
PITCH_HPS_PAPER = Recipe(_AUDITORY, HarmonicPitchChange, _PAPER_PICKING(0.5, normalise="none"))

auditory_flux = builder(FLUX, FLUX_PAPER)
auditory_group_delay = builder(GROUP_DELAY, GROUP_DELAY_PAPER)
pitch_hps = builder(PITCH_HPS, PITCH_HPS_PAPER)


def auditory_fusion(*, frame_rate: float = FRAME_RATE, paper: bool = False) -> DecisionFusion:
    # The group delay comes first, as its feature holds the others'.
    members = [
        build(frame_rate=frame_rate, paper=paper)
        for build in (auditory_group_delay, auditory_flux, pitch_hps)
    ]
    if paper:
        return DecisionFusion(members, threshold=1.05, smoothing=0.08, spacing=0.04, shared=True)
    return DecisionFusion(members, threshold=2.0, smoothing=0.1, graded=True, shared=True)
