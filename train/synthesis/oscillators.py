"""Harmonic oscillators, with a fixed or a changing timbre, and the control curves that drive them."""

from typing import TypeVar

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from torch.nn import functional as F

from .acoustics import wander
from .clips import CLIP_SAMPLES, RATE, Samples, Wave, rms

_TABLE = 4096
# Control curves have a value for every so many samples.
STEP = 90
TIME = np.arange(CLIP_SAMPLES // STEP + 1) * STEP / RATE

Curve = NDArray[np.float64]
Pitch = TypeVar("Pitch", float, Curve)


def hertz(pitch: Pitch) -> Pitch:
    """Convert a MIDI pitch, or a curve of them, to a frequency."""
    return 440 * 2 ** ((pitch - 69) / 12)


def soften(curve: Curve, seconds: float) -> Curve:
    """Smooth a curve along its first axis, with a Gaussian of that standard deviation."""
    return gaussian_filter1d(curve, seconds * RATE / STEP, axis=0, mode="nearest")


def ramp(start: float, seconds: float) -> Curve:
    """Make a curve that is 0 before `start`, and rises to 1 within `seconds`."""
    return np.clip((TIME - start) / seconds, 0, 1)


def wobble(rng: Generator, low: float, high: float, unsteadiness: float) -> Curve:
    """Draw a sine of a rate between `low` and `high` Hz, for vibrato and tremolo."""
    rate = rng.uniform(low, high) * (1 + unsteadiness * wander(rng, len(TIME), 16))
    return np.sin(2 * np.pi * (np.cumsum(rate) * STEP / RATE + rng.random()))


def at_audio_rate(curve: Curve) -> Samples:
    """Interpolate control curves from `(..., len(TIME))` to `(..., CLIP_SAMPLES)`."""
    rows = torch.from_numpy(curve).float().reshape(1, -1, len(TIME))
    stretched = F.interpolate(rows, CLIP_SAMPLES + 1, mode="linear", align_corners=True)
    return stretched[0, :, :-1].reshape(*curve.shape[:-1], -1).numpy()


def periodic(
    rng: Generator, frequency: Wave, amplitudes: Wave, *, in_phase: bool = True, rate: int = RATE
) -> Wave:
    """Play harmonics of fixed `amplitudes` at unit power, by reading a table of one cycle.

    `frequency` has a value for each sample. Harmonics above half the sample `rate` are left out.
    """
    amplitudes = amplitudes[: max(int(0.49 * rate / frequency.max()), 1)]
    phases = -np.pi / 2 if in_phase else rng.uniform(0, 2 * np.pi, len(amplitudes))
    size = _TABLE * (1 + len(amplitudes) // 64)
    table = fft.irfft(np.concatenate([[0], amplitudes * np.exp(1j * phases)]), size)
    position = (np.cumsum(frequency) / rate + rng.choice([0, 0.5, rng.random()])) % 1 * size
    index = position.astype(np.intp)
    table = np.append(table, table[:2]) / rms(table)
    return table[index] + (position - index) * np.diff(table)[index]


def oscillate(rng: Generator, frequency: Curve, amplitudes: Curve) -> Samples:
    """Play harmonics of `frequency` with changing `(len(TIME), harmonics)` amplitudes and unbroken phase."""
    cycles = np.cumsum(at_audio_rate(frequency), dtype=np.float64) / RATE
    phase = torch.from_numpy(2 * np.pi * (cycles % 1)).float()
    audible = frequency[:, None] * np.arange(1, amplitudes.shape[1] + 1) < 0.45 * RATE
    scatter = rng.choice([0.0, 1.0, 6.0])
    total = torch.zeros(CLIP_SAMPLES // STEP, STEP)
    fade = torch.arange(STEP) / STEP
    for number, gain in enumerate(torch.from_numpy((amplitudes * audible).T).float(), 1):
        wave = (phase * number).add_(scatter * rng.random()).sin_().view_as(total)
        total.addcmul_(wave, torch.addr(gain[:-1, None], gain.diff(), fade))
    return total.flatten().numpy()
