"""Differentiable modules from a `(..., time)` waveform to `(..., frames, channels)`."""

from .auditory import AuditorySpectrogram
from .group_delay import BandGroupDelay, GroupDelay, PhaseSlope
from .hps import HarmonicPitch
from .mfcc import MFCC
from .stft import BandSpectrogram, Spectrogram
from .yin import Yin

__all__ = [
    "MFCC",
    "AuditorySpectrogram",
    "BandGroupDelay",
    "BandSpectrogram",
    "GroupDelay",
    "HarmonicPitch",
    "PhaseSlope",
    "Spectrogram",
    "Yin",
]
