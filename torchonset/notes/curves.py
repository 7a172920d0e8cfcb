"""The local stage of note measurement: the peaks, the pitch and the bands of each frame."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import SAMPLE_RATE, Framewise
from torchonset.features.stft import BandSpectrogram, power
from torchonset.features.yin import Yin

FRAME_RATE = 50
# Peaks are kept at this many steps to a frame.
STEPS = 3
# The channels of a frame, after its peaks.
PITCH, APERIODICITY, BANDS = STEPS, STEPS + 1, slice(STEPS + 2, None)

# Lowest and highest pitch, the bandwidth (all in hertz), and the window in seconds.
_REGISTERS = ((700.0, 8500.0, 20_000.0, 0.010), (140.0, 800.0, 3000.0, 0.027), (26.0, 160.0, 1100.0, 0.080))
_HARMONICS = 6
# A harmonic is present if it has this share of the power.
_PRESENT = 1e-3
# A register whose band holds less than this share of the power probably holds only background.
_FAIR_SHARE = 0.15
# A longer period must be this much more regular than a shorter one to be preferred.
_MARGIN_RATIO, _MARGIN = 1.5, 0.04


class _Register(Yin):
    """Runs YIN over part of the range. One window for it all would be too long for short notes, and slow."""

    taper: Tensor
    comb: Tensor

    def __init__(self, lowest: float, highest: float, band: float, window: float) -> None:
        super().__init__(
            SAMPLE_RATE, FRAME_RATE, window=window, min_frequency=lowest, max_frequency=band / 2.3
        )
        self.shortest = int(self.rate / highest)
        self.spectrum_size = 1 << (self.size - 1).bit_length()
        taper = torch.hann_window(self.size)
        scale = math.sqrt(2 / self.spectrum_size) / taper.norm()
        self.register_buffer("taper", taper * scale, persistent=False)
        bins = torch.arange(self.spectrum_size // 2 + 1.0)[:, None, None]
        cycles = torch.arange(1.0, _HARMONICS + 1)[:, None] * self.spectrum_size
        lags = self.lags[self.shortest - 1 : -1]
        comb = (bins > cycles / (lags + 0.5) - 0.5) & (bins < cycles / (lags - 0.5) + 0.5)
        self.register_buffer("comb", comb.flatten(1).float(), persistent=False)

    def candidates(self, segment: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        """Give the hertz and aperiodicity of each lag, `(batch, frames, lags)`. One that is no period has 1.

        `total` is the power at all frequencies under each window, `(batch, frames, 1)`.
        """
        windows = self.windows(segment)
        windows = windows - windows.mean(-1, keepdim=True)
        dips = self.difference(windows)[..., self.shortest - 2 :]
        left, middle, right = dips[..., :-2], dips[..., 1:-1], dips[..., 2:]
        slope = left - right
        shift = (0.5 * slope / (left + right - 2 * middle).clamp(min=1e-6)).clamp(-0.5, 0.5)
        spectrum = power(torch.view_as_real(torch.fft.rfft(windows * self.taper, n=self.spectrum_size)))
        in_band = spectrum.sum(-1, keepdim=True)
        # A chord repeats too, at a pitch that nobody plays. A note has its fundamental, or else four
        # harmonics in a row, which the common chords lack.
        harmonics = (spectrum @ self.comb).unflatten(-1, (_HARMONICS, -1))
        pairs = torch.minimum(harmonics[..., 1:-1, :], harmonics[..., 2:, :])
        rows = torch.minimum(pairs[..., :-2, :], pairs[..., 2:, :]).amax(-2)
        played = torch.maximum(harmonics[..., 0, :], rows) > _PRESENT * in_band + 1e-16
        penalty = (1 - in_band / (_FAIR_SHARE * total + 1e-20)).relu()
        depth = (middle - 0.25 * slope * shift + penalty).clamp(0.0, 1.0)
        depth = torch.where(played & (middle <= torch.minimum(left, right)), depth, 1.0)
        return self.rate / (self.lags[self.shortest - 1 : -1] + shift), depth


class NoteCurves(Framewise):
    """Describes each 20 ms of audio: `(..., time)` -> `(..., frames, channels)`.

    The channels are the peak of each of the `STEPS` parts of the hop that starts at the frame, then a MIDI
    pitch, its aperiodicity from 0 to 1, and the power in 16 mel bands, all around the frame itself.
    """

    def __init__(self) -> None:
        super().__init__(SAMPLE_RATE, FRAME_RATE, tile=500)
        self.registers: Any = nn.ModuleList(_Register(*register) for register in _REGISTERS)
        self.bands = BandSpectrogram(SAMPLE_RATE, FRAME_RATE, window=0.0232, bands=16, max_frequency=22_050)
        registers: list[Any] = list(self.registers)
        reach = max(max(each.reach_before, each.reach_after) for each in registers)
        self.set_reach(reach, reach)

    def forward(self, waveform: Tensor) -> Tensor:
        return self.frames(waveform)

    def interior(self, segment: Tensor) -> Tensor:
        steps = segment.unflatten(1, (-1, self.hop // STEPS))
        inside = slice(self.frames_before * STEPS, -self.frames_after * STEPS)
        peaks = torch.maximum(steps[:, inside].amax(-1), -steps[:, inside].amin(-1))
        powers = torch.linalg.vector_norm(steps, dim=-1).square() / steps.size(-1)
        found = [self._candidates(register, segment, powers) for register in self.registers]
        hertz, depth = (torch.cat(each, -1) for each in zip(*found, strict=True))
        good_enough = _MARGIN_RATIO * depth.amin(-1, keepdim=True) + _MARGIN
        # Of equal values, argmin gives the first: the shortest period.
        best = torch.maximum(depth, good_enough.clamp(max=0.5)).argmin(-1, keepdim=True)
        pitch = 69 + 12 * (hertz.gather(-1, best) / 440).log2()
        bands = self.bands.interior(self._context_of(self.bands, segment))
        return torch.cat([peaks.unflatten(1, (-1, STEPS)), pitch, depth.gather(-1, best), bands], -1)

    def _context_of(self, part: Framewise, segment: Tensor) -> Tensor:
        """Trim a segment to the shorter context that one part of this model needs."""
        start = (self.frames_before - part.frames_before) * self.hop
        return segment[:, start : segment.size(1) - (self.frames_after - part.frames_after) * self.hop]

    def _candidates(self, register: _Register, segment: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """Give a register's candidates, from the `(batch, steps)` powers of the segment."""
        half = max(round(register.size / register.step * STEPS / 4), 1)
        around = powers[:, self.frames_before * STEPS - half : half - (self.frames_after + 1) * STEPS]
        total = F.avg_pool1d(around.unsqueeze(1), 2 * half, STEPS).transpose(1, 2)
        return register.candidates(self._context_of(register, segment), total)
