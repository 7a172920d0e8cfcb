"""The auditory spectrogram (Benetos 2010, section II): cochlea, hair cells, lateral inhibition."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.filters import FrameFilter
from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.errors import UsageError
from torchonset.features.cochlea import CHANNELS_PER_OCTAVE, LONGEST_RESPONSE, cutoffs, impulse_responses

CHANNELS = 128
_MEMBRANE = 0.0005
_BLOCK_FRAMES = 256
# The numbers of samples per frame for which the FFT is fast, and the samples per cycle that rectifying needs.
_STEPS = sorted({factor << shift for factor in (2, 3, 5) for shift in range(1, 12)})
_OVERSAMPLING = 4.5
_FADE_HERTZ = 25.0


def _fade_out(bins: int, bin_width: float, cutoff: float) -> Tensor:
    """Gains that fall to zero at the last bin, and are 1 up to `cutoff` hertz at least.

    An abrupt end rings through a whole FFT block, and so from one item of a batch into the next.
    """
    below_last = torch.arange(bins - 1, -1, -1, dtype=torch.float64) * bin_width
    width = max(min(_FADE_HERTZ, float(below_last[0]) - cutoff), bin_width)
    return torch.sin(torch.pi / 2 * (below_last / width).clamp(max=1)).square()


class _Octave(nn.Module):
    """The model for neighbouring channels, run at `step` samples a frame: no more than they need."""

    cochlea: Tensor
    timed_cochlea: Tensor
    membrane: Tensor
    leak: Tensor

    def __init__(self, centres: Tensor, step: int, owner: "AuditorySpectrogram", timed: bool) -> None:
        super().__init__()
        self.step, self.block, self.timed = step, owner.block, timed
        rate = step * owner.frame_rate
        responses = impulse_responses(centres, rate) * (step / owner.hop)
        times = torch.arange(responses.size(1)) / rate
        # The sigmoid's slope at zero is 1/4; these gains leave faint sounds at their own level.
        drive = 2 / owner.saturation
        low_pass = torch.exp(-times / _MEMBRANE)
        low_pass = low_pass / low_pass.sum()
        leak = torch.exp(times[:step] / owner.integration)
        elapsed = torch.arange(step) - torch.arange(-step, step).unsqueeze(1)
        bins = self.block * min(step, owner.hop) // 2 + 1
        bin_width = owner.frame_rate / self.block
        gains = _fade_out(bins, bin_width, float(cutoffs(centres)[-1])) if owner.fade else 1.0

        def spectra(taps: Tensor) -> Tensor:
            return torch.fft.rfft(taps, self.block * step)[..., :bins]

        # Benetos derives the timed branch from the linear model (eq. 3), so one filter does it all.
        linear = spectra(-responses.diff(dim=0) * times) * spectra(low_pass) * (drive / 4)
        buffers = {
            "cochlea": torch.view_as_real(spectra(responses * drive) * gains),
            "timed_cochlea": torch.view_as_real(linear * gains if timed else linear[:0]),
            "membrane": low_pass[elapsed.clamp(min=0)] * (elapsed >= 0),
            "leak": leak / leak.sum() * (4 / drive),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.to(torch.get_default_dtype()).contiguous(), persistent=False)
        # How many samples of the previous frame still affect the low-pass.
        self.memory = min(math.ceil(5 * _MEMBRANE * rate), step)

    def filtered(self, spectrum: Tensor, filters: Tensor) -> Tensor:
        part, filters = spectrum[:, None, : filters.size(1)], filters.to(spectrum.dtype)
        if torch.compiler.is_compiling():  # ONNX has no complex arithmetic
            turned = torch.stack([-filters[..., 1], filters[..., 0]], -1)
            pairs = part[..., :1] * filters + part[..., 1:] * turned
            missing = self.block * self.step // 2 + 1 - filters.size(1)
            product = torch.view_as_complex(F.pad(pairs, [0, 0, 0, missing]))
        else:
            product = torch.view_as_complex(part) * torch.view_as_complex(filters)
        return torch.fft.irfft(product, self.block * self.step).unflatten(-1, [self.block, self.step])

    def forward(self, spectrum: Tensor) -> Tensor:
        """`(blocks, bins, 2)` -> `(blocks, 1 or 2, channels, frames)`, integrated within each frame."""
        hair = self.filtered(spectrum, self.cochlea).sigmoid_()
        # Inhibition and the low-pass are both linear, so their order is free. The low-pass is a
        # product of each frame, and of the end of the one before, with a matrix.
        inhibited = hair[:, :-1] - hair[:, 1:]
        rows = inhibited.flatten(0, 2)
        neural = rows @ self.membrane[self.step :]
        neural[1:].addmm_(rows[:-1, -self.memory :], self.membrane[self.step - self.memory : self.step])
        sums = [neural.relu_().view_as(inhibited) @ self.leak]
        if self.timed:
            sums.append(self.filtered(spectrum, self.timed_cochlea).relu_() @ self.leak)
        return torch.stack(sums, 1)


class AuditorySpectrogram(Feature):
    """128 constant-Q channels, 24 an octave: `(..., time)` -> `(..., frames, 128)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        min_frequency: The centre of the lowest channel. The default range, 185 Hz to 7 kHz, is the model's
            for 16 kHz audio.
        saturation: The amplitude at which the hair cells begin to saturate.
        integration: The time constant, in seconds, of the leaky integrator, which is read at each frame's
            time.
        timed: Add 128 more channels, from the filters `t * h(t)`. Their ratio to the first is the auditory
            group delay (eq. 16).
        margin: Seconds of extra look-ahead. It lowers the ripple, about -100 dB, where two blocks meet.
        fade: Fade each filter out at the top of its stop band. That lowers what one item of a batch adds to
            the next from about -110 to -140 dB, and changes the faintest values.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 440 * torch.arange(22050) / 44100)
        >>> auditory = AuditorySpectrogram()
        >>> round(auditory.frequencies[auditory(0.1 * tone)[40].argmax()].item(), -2)
        400.0
    """

    frequencies: Tensor

    def __init__(
        self,
        sample_rate: int = SAMPLE_RATE,
        frame_rate: float = 175.0,
        *,
        min_frequency: float = 440 * 2 ** (-30 / 24),
        saturation: float = 1.0,
        integration: float = 0.008,
        timed: bool = False,
        margin: float = 0.0,
        fade: bool = False,
    ) -> None:
        super().__init__(sample_rate, frame_rate, tile=1)
        centres = min_frequency * 2 ** (torch.arange(CHANNELS + 1, dtype=torch.float64) / CHANNELS_PER_OCTAVE)
        highest = float(cutoffs(centres)[-1])
        if not 0 < highest < sample_rate / 2 or saturation <= 0 or integration <= 0:
            raise UsageError(
                f"the top channel ({highest:.0f} Hz) must lie below half the sample rate, and saturation"
                " and integration must be positive"
            )
        self.saturation, self.integration, self.channels = saturation, integration, CHANNELS * (1 + timed)
        self.fade = fade
        decay = torch.exp(
            -torch.arange(math.ceil(6 * integration * self.frame_rate)) / self.frame_rate / integration
        )
        self.integrate = FrameFilter((decay / decay.sum()).flip(0), 0)
        # Two frames to spare at each end, for the ripple that leaving out high bins spreads in time.
        after = 2 * self.hop + max(round(margin * sample_rate), 0)
        self.set_reach(int(LONGEST_RESPONSE * sample_rate) + (len(decay) + 3) * self.hop, after)
        context = self.frames_before + self.frames_after
        self.block = max(_BLOCK_FRAMES, 1 << (3 * context).bit_length())
        self.tile = self.block - context
        octaves = []
        for stop in range(CHANNELS, 0, -CHANNELS_PER_OCTAVE):
            group = centres[max(stop - CHANNELS_PER_OCTAVE, 0) : stop + 1]
            needed = min(_OVERSAMPLING * float(group[-1]), 2.15 * highest) / self.frame_rate
            octaves.append(_Octave(group, next(step for step in _STEPS if step >= needed), self, timed))
        self.octaves = nn.ModuleList(reversed(octaves))
        self.register_buffer("frequencies", centres[:-1].to(torch.get_default_dtype()), persistent=False)

    def interior(self, segment: Tensor) -> Tensor:
        count = segment.size(1) // self.hop - self.frames_before - self.frames_after
        # Overlap-save: each block is filtered through one FFT, and its context is then dropped.
        blocks = (count - 1) // self.tile + 1
        if torch.compiler.is_compiling():  # export would specialise on there being one block or several
            blocks += 1
        padded = F.pad(segment, [0, (blocks * self.tile - count) * self.hop])
        pieces = padded.unfold(1, self.block * self.hop, self.tile * self.hop).contiguous()
        spectrum = torch.view_as_real(torch.fft.rfft(pieces.view(-1, self.block * self.hop)))
        sums = torch.cat([octave(spectrum) for octave in self.octaves], 2).flatten(1, 2).transpose(1, 2)
        # The stretch that ends at a frame's time is the one before it.
        frames = self.integrate(sums.contiguous())[:, self.frames_before - 1 : -self.frames_after - 1]
        joined = frames.contiguous().view(segment.size(0), -1, self.channels)
        return joined.index_select(1, torch.arange(count, device=segment.device))
