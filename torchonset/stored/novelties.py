"""Novelties that only the methods of version 0.1.0 use. Stored heads were trained on them: change nothing."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.filters import delay, moving_max, moving_mean, moving_median, savitzky_golay
from torchonset.features.auditory import CHANNELS
from torchonset.features.hps import HarmonicProduct, semitone_bands
from torchonset.strength.compression import Compression
from torchonset.strength.novelty import Novelty, frame_count
from torchonset.strength.pitch import fill_gaps, folded_interval
from torchonset.strength.recording import BandEvents


class PitchChange(Novelty):
    """The change of YIN's pitch (Holzapfel 2010, section III-C).

    A frame more aperiodic than `voicing` takes the next pitch, so the change falls where the new
    note's unsteady start is; a frame `silence` dB under its surroundings keeps the last pitch.
    Changes over `span` seconds count up to `ceiling` semitones. Sound after silence counts as
    `entry`, and a rise in aperiodicity, which marks a repeated note, counts `roughness` times.
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        voicing: float = 0.2,
        silence: float = 30.0,
        median: float = 0.0,
        span: float = 0.0,
        ceiling: float = 6.0,
        entry: float = 0.0,
        roughness: float = 0.0,
    ) -> None:
        self.doublings = frame_count(0.15, frame_rate).bit_length()
        self.lag, self.neighbours = frame_count(span, frame_rate), int(median * frame_rate / 2)
        self.recent, self.surroundings = frame_count(0.02, frame_rate), frame_count(0.1, frame_rate)
        reach = 2**self.doublings + self.surroundings + self.neighbours + max(self.lag, self.recent)
        super().__init__(reach, reach)
        self.voicing, self.silence = voicing, 10 ** (-silence / 10)
        self.ceiling, self.entry, self.roughness = ceiling, entry, roughness

    def forward(self, yin: Tensor) -> Tensor:
        pitch, aperiodicity, power = 12 * yin[..., :1].log2(), yin[..., 1:2], yin[..., 2:]
        loudest = moving_max(power, self.surroundings, self.surroundings)
        sounding = (power > self.silence * loudest + 1e-9).to(power.dtype)
        voiced = sounding * (aperiodicity < self.voicing)
        pitch, known = fill_gaps(pitch, torch.maximum(voiced, 1 - sounding), self.doublings, -1)
        pitched, _ = fill_gaps(voiced, torch.maximum(voiced, 1 - sounding), self.doublings, -1)
        pitch, known = fill_gaps(pitch, pitched * known, self.doublings, 1)
        pitch = moving_median(pitch, self.neighbours, self.neighbours) if self.neighbours > 0 else pitch
        ahead = self.lag // 2
        interval = folded_interval(delay(pitch, -ahead) - delay(pitch, self.lag - ahead))
        change = (
            interval.clamp(max=self.ceiling)
            / self.ceiling
            * delay(known, -ahead)
            * delay(known, self.lag - ahead)
        )
        entries = (sounding - delay(moving_max(sounding, self.recent, 0), 1)).relu()
        rough = (aperiodicity + 0.02).log()
        rising = (rough - delay(rough, self.recent)).relu() * (power / (loudest + 1e-9) + 1e-12).sqrt()
        return change + self.entry * entries + self.roughness * rising


class HarmonicPitchChange(Novelty):
    """Changes of the harmonic-product pitch, traced back to where each note began (Benetos 2010, III-C).

    A pitch is stable once it has led for half of `steadiness` seconds, octaves aside, in frames less
    than `silence` dB under their surroundings. Its onset is the largest rise of its band within the
    `look_back` seconds before that. With a `depth`, every rise of its first six partials counts, by
    its compressed size; a pitch that merely continues counts `repeats` times as much, for repeated notes.
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        harmonics: Sequence[int] = (1, 2, 4),
        steadiness: float = 0.064,
        silence: float = 30.0,
        look_back: float = 0.23,
        span: float = 0.0,
        depth: float | None = None,
        repeats: float = 0.0,
    ) -> None:
        half, self.look_back = frame_count(steadiness / 2, frame_rate), frame_count(look_back, frame_rate)
        self.lag, self.surroundings = frame_count(span, frame_rate), frame_count(0.1, frame_rate)
        reach = self.look_back + half + self.surroundings
        super().__init__(reach + self.lag, reach + 1)
        self.product, self.average = HarmonicProduct(12, harmonics), moving_mean(half, half)
        self.compression = Compression(frame_rate, depth)
        self.silence, self.repeats, self.channels = 10 ** (-silence / 20), repeats, CHANNELS
        self.partials = [round(12 * math.log2(number)) for number in range(1, 7)]

    def forward(self, auditory: Tensor) -> Tensor:
        bands = semitone_bands(auditory[..., : self.channels])
        salience = self.product(bands)
        best = salience.amax(-1, keepdim=True)
        sounding = best > self.silence * moving_max(best, self.surroundings, self.surroundings) + 1e-5
        leading = ((salience == best) & sounding).to(bands.dtype)
        classes = F.pad(leading, [0, 8]).unflatten(-1, [6, 12]).sum(-2)  # eq. 24
        stable = (self.average(classes) > 0.5).to(bands.dtype).repeat(1, 1, 6)[..., :64]
        if self.compression.reach == 0:
            starts = (stable - delay(stable, 1)).relu() * (self.average(leading) > 0.25)
            rise = (bands.square() - delay(bands.square(), self.lag)).relu()
            largest = moving_max(rise, self.look_back, 0) * starts
            found = (rise > 0) & (rise == moving_max(largest, 0, self.look_back))
            return (found * rise / (rise + 1e-12)).amax(-1, keepdim=True)
        coming = moving_max(stable * self.average(leading), 0, self.look_back)
        partials = torch.stack([F.pad(coming, [shift, 0])[..., :64] for shift in self.partials]).amax(0)
        new = 1 - (1 - self.repeats) * delay(stable, self.lag)
        rise = self.compression.change(bands, delay(bands, self.lag)).relu()
        return (rise * partials * new).sum(-1, keepdim=True)


class AuditoryDelayPeaks(BandEvents):
    """Band-wise peaks in the fall of the auditory group delay (Benetos 2010, section III-A).

    A filter has only begun to respond at an onset, so the delay falls there. The fall over `span`
    seconds (eq. 17) is smoothed by a Savitzky-Golay filter. With a `depth` it is measured as a ratio
    and faint channels count less; without, it is in seconds as in the paper.
    """

    def __init__(
        self,
        frame_rate: float,
        *,
        bands: int = 120,
        span: float = 0.009,
        smoothing: float = 0.054,
        depth: float | None = None,
        resting: float = 0.1,
        level: float = 0.0,
    ) -> None:
        lag, smooth = frame_count(span, frame_rate), savitzky_golay(smoothing, frame_rate)
        compression = Compression(frame_rate, depth)
        reach = compression.reach + smooth.after + 1
        super().__init__(level, reach + lag, reach)
        self.lag, self.smooth, self.compression, self.timed = lag, smooth, compression, CHANNELS
        self.band_count, self.resting = bands, resting

    def bands(self, features: Tensor) -> Tensor:
        plain = features[..., : self.band_count]
        timed = features[..., self.timed : self.timed + self.band_count]
        if self.compression.reach == 0:
            delays = (timed + self.resting * 1e-5) / (plain + 1e-5)
            return self.smooth(delay(delays, self.lag) - delays)
        # In faint channels, the floor stands in as steady sound with the `resting` delay.
        floor = self.compression.floor(plain)
        now = (timed + self.resting * floor) / (plain + floor)
        earlier = (delay(timed, self.lag) + self.resting * floor) / (delay(plain, self.lag) + floor)
        return self.smooth((earlier / now).log())

    def events(self, bands: Tensor, level: Tensor) -> Tensor:
        peaks = bands > torch.maximum(torch.maximum(delay(bands, 1), delay(bands, -1)), level + 1e-5)
        return (bands * peaks).sum(-1, keepdim=True)
