"""Filters along the frame axis. All keep the length, and take what lies outside as zero.

Those that read only earlier frames also run on a stream, where `pad_frames` gives them their past.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.past import current_step, pad_frames
from torchonset.core.precision import autocast_is_on, full_precision


def safe_sqrt(power: Tensor) -> Tensor:
    """Square root with a finite gradient at zero."""
    return (power + 1e-20).sqrt()


def delay(frames: Tensor, lag: int) -> Tensor:
    """Move `(..., frames, channels)` later by `lag` frames, or earlier if it is negative."""
    if lag > 0:
        return pad_frames(frames, lag)[..., :-lag, :]
    return F.pad(frames, [0, 0, 0, -lag])[..., -lag:, :]


def positive_difference(bands: Tensor, lag: int = 1) -> Tensor:
    """Rise of each band over `lag` frames; falls count as zero.

    Shape: `(..., frames, bands)`, in and out.
    """
    return (bands - delay(bands, lag)).relu()


def moving_max(frames: Tensor, before: int, after: int) -> Tensor:
    """Maximum from `before` frames back to `after` frames ahead, over `(..., frames, channels)`."""
    result = pad_frames(frames, before, after)
    width, covered = before + after + 1, 1
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
        if current_step() is not None:  # on a stream's few frames, one operation beats many small passes
            return result.unfold(-2, width, 1).amax(-1)
    # Doubling the window takes a logarithmic number of passes.
    while covered < width:
        step = min(covered, width - covered)
        result = torch.maximum(result[..., :-step, :], result[..., step:, :])
        covered += step
    return result


def moving_median(frames: Tensor, before: int, after: int) -> Tensor:
    """Median from `before` frames back to `after` frames ahead, over `(..., frames, channels)`."""
    return pad_frames(frames, before, after).unfold(-2, before + after + 1, 1).median(-1).values


class FrameFilter(nn.Module):
    """An FIR filter over `(..., frames, channels)`. `taps` run from past to future."""

    taps: Tensor

    def __init__(self, taps: Tensor, after: int | None = None) -> None:
        super().__init__()
        self.after = len(taps) // 2 if after is None else after
        self.before = len(taps) - 1 - self.after
        taps = taps.to(torch.get_default_dtype())
        self.register_buffer("taps", taps.reshape(1, 1, -1, 1), persistent=False)

    def forward(self, frames: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only on this test alone)
            if autocast_is_on(frames.device):
                with full_precision(frames.device):
                    return self.forward(frames.to(self.taps.dtype))
        if self.before + self.after == 0:
            return frames * self.taps.reshape(1)
        channels = frames.size(-1)
        padded = pad_frames(frames, self.before, self.after).unsqueeze(0).flatten(0, -3)
        if channels == 1:  # along the image's width, a CPU filters one channel many times faster
            image = padded.reshape(padded.size(0), 1, 1, -1)
            return F.conv2d(image, self.taps.reshape(1, 1, 1, -1)).reshape(frames.shape)
        # Depthwise over a channels-last view, so nothing is transposed in memory.
        image = padded.unsqueeze(2).permute(0, 3, 1, 2)
        # A real copy: MPS may read an expanded weight as if it were contiguous (pytorch issue 192212).
        weight = self.taps.expand(channels, 1, -1, 1).contiguous()
        filtered = F.conv2d(image, weight, groups=channels)
        return filtered.squeeze(3).transpose(1, 2).reshape(frames.shape)


def hann_smoother(seconds: float, frame_rate: float) -> FrameFilter:
    """A zero-phase Hann filter of unit gain, about `seconds` long."""
    taps = torch.hann_window(2 * int(seconds * frame_rate / 2) + 3, periodic=False)[1:-1]
    return FrameFilter(taps / taps.sum())


def moving_mean(before: int, after: int) -> FrameFilter:
    """The mean from `before` frames back to `after` frames ahead."""
    width = before + after + 1
    return FrameFilter(torch.full([width], 1 / width), after)


def savitzky_golay(seconds: float, frame_rate: float, degree: int = 3) -> FrameFilter:
    """Smoothing by local polynomial regression, which keeps the height of peaks."""
    half = max(round(seconds * frame_rate / 2), degree // 2 + 1)
    basis = torch.linalg.vander(torch.linspace(-1, 1, 2 * half + 1, dtype=torch.float64), N=degree + 1)
    return FrameFilter(torch.linalg.pinv(basis)[0])
