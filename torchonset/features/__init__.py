"""Differentiable modules from a `(..., time)` waveform to `(..., frames, channels)`."""

from torchonset.core.framewise import Feature
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.features.group_delay import BandGroupDelay, GroupDelay, PhaseSlope
from torchonset.features.hps import HarmonicPitch
from torchonset.features.mfcc import MFCC
from torchonset.features.stft import BandSpectrogram, Spectrogram
from torchonset.features.yin import Yin

__all__ = [
    "MFCC",
    "AuditorySpectrogram",
    "BandGroupDelay",
    "BandSpectrogram",
    "Feature",
    "GroupDelay",
    "HarmonicPitch",
    "PhaseSlope",
    "Spectrogram",
    "Yin",
]
