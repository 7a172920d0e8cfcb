"""Telling the user when a recording's sound lies above a model's bandwidth."""

import logging
import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchonset.core.framewise import Feature, Framewise
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.features.level import FrameLevel
from torchonset.inference.inputs import AudioInput, ReadPart
from torchonset.io.selection import MAX_SLOW

# The centre of the highest cochlear filter.
_AUDITORY_HERTZ = 7250.0
_WINDOW, _MOST_WINDOWS = 512, 1024
_MOSTLY = 0.5
# Steady noise is smooth over this many bins. A sound stands out of it by this factor of power.
_SMOOTH_BINS, _OVER_NOISE = 33, 4.0

# Walking a model's modules would take a twentieth of a short call.
_HIGHEST: WeakKeyDictionary[Framewise, float] = WeakKeyDictionary()


def highest_frequency(model: Framewise) -> float:
    """Find the top of the widest band that any of a model's features covers, in hertz."""
    if model not in _HIGHEST:
        nyquist = model.sample_rate / 2
        tops = [
            _AUDITORY_HERTZ
            if isinstance(each, AuditorySpectrogram)
            else getattr(each, "max_frequency", nyquist)
            for each in model.modules()
            if isinstance(each, Feature) and not isinstance(each, FrameLevel)
        ]
        _HIGHEST[model] = min(max(tops, default=nyquist), nyquist)
    return _HIGHEST[model]


class SpectrumProbe:
    """Watches the samples of a recording as they pass, and keeps short windows from all over it.

    Args:
        edge: The highest frequency that a model uses, as a share of the sample rate.
    """

    def __init__(self, edge: float) -> None:
        self._edge = edge
        self._kept: list[Tensor] = []
        # Of the `_seen` windows, every `_step`-th is kept.
        self._seen, self._step = 0, 1

    def add(self, block: Tensor) -> Tensor:
        """Take note of the next `(time,)` samples, and return them."""
        if self._edge < 0.5 and block.size(0) >= _WINDOW:
            windows = block.unfold(0, _WINDOW, _WINDOW)
            while self._seen + windows.size(0) > _MOST_WINDOWS * self._step:
                self._kept, self._step = [torch.cat(self._kept)[::2]] if self._kept else [], 2 * self._step
            # A copy lets the rest of the block go.
            self._kept.append(
                windows[-self._seen % self._step :: self._step].clone() if self._step > 1 else windows
            )
            self._seen += windows.size(0)
        return block

    def high_share(self) -> float:
        """Give the share of the energy above the edge if that is most of it and no steady hiss; else 0."""
        if not self._kept:
            return 0.0
        windows = self._kept[0] if len(self._kept) == 1 else torch.cat(self._kept)
        # Neighbouring samples are alike unless the sound is high, which clears nearly every recording.
        samples = windows.flatten()
        energy, shared = float(samples @ samples), float(samples[1:] @ samples[:-1])
        if energy - shared <= 2 * energy * _MOSTLY * math.sin(math.pi * self._edge) ** 2:
            return 0.0
        taper = torch.hann_window(_WINDOW, dtype=torch.float64, device="cpu")
        windows = windows.cpu().double()
        powers = torch.fft.rfft((windows - windows.mean(1, keepdim=True)) * taper).abs().square()
        spectrum, first = powers.mean(0), int(self._edge * _WINDOW) + 1
        # Calls stand out of the median over time, and tones out of that over frequency. Hiss does neither.
        typical = powers.median(0).values
        mirrored = torch.nn.functional.pad(typical[None], [_SMOOTH_BINS // 2] * 2, "replicate")[0]
        noise = mirrored.unfold(0, _SMOOTH_BINS, 1).median(1).values
        sound = (spectrum - _OVER_NOISE * noise).clamp(min=0)
        share = float(spectrum[first:].sum() / spectrum.sum())
        stands_out = sound[first:].sum() > max(_MOSTLY * sound.sum(), 0.05 * spectrum.sum())
        return share if share > _MOSTLY and stands_out else 0.0


def warn_of_high_share(source: AudioInput, part: ReadPart, model: Framewise) -> None:
    """Advise `--slow`, on the `torchonset` logger, if most of what was read is too high for `model`."""
    selection, rate, share = part.selection, part.extent.source_rate, part.high_share
    if share:
        top, name = highest_frequency(model), getattr(model, "name", "the classifier")
        slow = min(math.ceil(rate / 2 / top), MAX_SLOW)
        where = f"{source}, channel {selection.channel}" if selection.channel else source
        logging.getLogger("torchonset").warning(
            f"{where}: {share:.0%} of the energy lies above {top * selection.slow / 1000:.3g} kHz,"
            f" the highest frequency that {name} uses; try --slow {slow} (in Python, slow={slow})"
        )
