"""Differentiable resampling, for modules that take audio at another rate than their own."""

import math
from fractions import Fraction
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.precision import autocast_is_on, full_precision
from torchonset.core.torchaudio_import import import_torchaudio
from torchonset.errors import UsageError

_LOWEST_RATE, _HIGHEST_RATE = 1_000, 384_000
# A Kaiser-windowed sinc with the response of soxr, which resamples files, so both give the same onsets.
_FILTER = {"lowpass_filter_width": 90, "rolloff": 0.9568, "beta": 12.6}
# The kernel has about `up * down` values.
_LARGEST_KERNEL = 4_000_000


def checked_rate(sample_rate: float) -> int:
    """`sample_rate` as an int, if it is a whole number within the limits."""
    in_limits = isinstance(sample_rate, Real) and _LOWEST_RATE <= sample_rate <= _HIGHEST_RATE
    if not in_limits or sample_rate % 1:
        raise UsageError(
            f"sample_rate must be a whole number of hertz from {_LOWEST_RATE} to {_HIGHEST_RATE},"
            f" not {sample_rate!r}"
        )
    return int(sample_rate)


class Resampler(nn.Module):
    """`(..., time)` -> `(..., time * up / down)`, rounded, with torchaudio's polyphase sinc kernel.

    torchaudio's own `forward` counts samples in float32, and does not export with a free length.

    Two rates with no large common divisor would need gigabytes of kernel. They get the nearest simpler
    ratio, and `output_rate` is then up to 0.03% off the rate that was asked for.

    Args:
        input_rate, output_rate: In hertz.
        slow: Stretch the audio by this factor too. `output_rate` then counts samples in a second of input.
    """

    kernel: Tensor

    def __init__(self, input_rate: int, output_rate: int, slow: float = 1.0) -> None:
        super().__init__()
        self.input_rate = checked_rate(input_rate) if slow == 1 else input_rate
        ratio = Fraction(checked_rate(output_rate), self.input_rate) * Fraction(slow)
        ratio = ratio.limit_denominator(int(math.sqrt(_LARGEST_KERNEL / ratio)))
        self.up, self.down = ratio.as_integer_ratio()
        self.output_rate = float(ratio * self.input_rate)
        # Input samples that an output sample reads on each side.
        self.reach, kernel = 0, torch.ones(1, 1, 1)
        if ratio != 1:
            design = import_torchaudio("transforms").Resample(
                self.down, self.up, "sinc_interp_kaiser", dtype=torch.float64, **_FILTER
            )
            self.reach, kernel = design.width, design.kernel.to(kernel.dtype)
        self.register_buffer("kernel", kernel, persistent=False)

    def lengths(self, lengths: Tensor) -> Tensor:
        """Counts of input samples as counts of output samples."""
        # ONNX would do `torch.div` in float32, which cannot count the samples of a long recording.
        return torch.floor_divide(lengths.long() * self.up + self.down // 2, self.down)

    def interior(self, segment: Tensor) -> Tensor:
        """Resample whole periods: `(batch, reach + n * down + reach)` -> `(batch, n * up)`."""
        return F.conv1d(segment.unsqueeze(1), self.kernel, stride=self.down).transpose(1, 2).flatten(1)

    def forward(self, waveform: Tensor) -> Tensor:
        if self.reach == 0:
            return waveform
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if autocast_is_on(waveform.device):
                with full_precision(waveform.device):
                    return self.forward(waveform)
        # Two periods to spare: export would specialise on there being only one.
        padded = F.pad(waveform, [self.reach, self.reach + 2 * self.down]).unsqueeze(0).flatten(0, -2)
        size = (waveform.size(-1) * self.up + self.down // 2) // self.down
        resampled = self.interior(padded)
        resampled = F.pad(resampled, [0, size - resampled.size(1)])
        return resampled.reshape(list(waveform.shape[:-1]) + [size])  # noqa: RUF005 (TorchScript has no *)
