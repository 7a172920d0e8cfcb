"""Cutting audio into analysis windows, at the lowest sample rate that holds the wanted band."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import Feature
from torchonset.errors import UsageError

# The share of the decimated rate that is kept free of aliases.
_PASSBAND = 0.42


class Decimator(nn.Module):
    """Zero-phase decimation by the largest divisor of `hop` that keeps `max_frequency`.

    Shape: `(batch, n * hop)` -> `(batch, n * hop // factor)`.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        hop: Samples from one frame to the next.
        max_frequency: The highest frequency that is kept, in hertz.

    Example:
        >>> Decimator(44100, 252, 4600)(torch.zeros(1, 2520)).shape
        torch.Size([1, 630])
    """

    matrix: Tensor
    kernel: Tensor

    def __init__(self, sample_rate: int, hop: int, max_frequency: float) -> None:
        super().__init__()
        limit = max(int(_PASSBAND * sample_rate / max_frequency), 1)
        self.factor = max(n for n in range(1, limit + 1) if hop % n == 0)
        transition = 1 - 2 * max_frequency * self.factor / sample_rate
        self.reach = 0 if self.factor == 1 else round(2.2 * self.factor / transition)
        # Filtering whole blocks with a banded matrix is several times faster than a strided conv1d.
        outputs = max(n for n in range(1, 17) if (hop // self.factor) % n == 0)
        self.block = outputs * self.factor
        taps = torch.sinc(torch.arange(-self.reach, self.reach + 1) / self.factor)
        taps = taps * torch.kaiser_window(len(taps), periodic=False, beta=6.5)
        shifts = [n * self.factor for n in range(outputs)]
        matrix = torch.stack([F.pad(taps / taps.sum(), [n, self.block - 1 - n]) for n in shifts], 1)
        self.register_buffer("matrix", matrix, persistent=False)
        # The same matrix as a convolution over blocks, whose samples are its channels.
        self.around = math.ceil(self.reach / self.block)
        spare = self.around * self.block - self.reach
        kernel = F.pad(matrix.T, [spare, spare]).view(outputs, 1, -1, self.block).permute(0, 3, 1, 2)
        self.register_buffer("kernel", kernel, persistent=False)

    def forward(self, segment: Tensor) -> Tensor:
        if self.factor == 1:
            return segment
        # A CPU convolves twice as fast. A GPU would round a convolution to TF32.
        if segment.is_cpu:
            image = segment.reshape(segment.size(0), 1, -1, self.block).permute(0, 3, 1, 2)
            # An exported graph may move to MPS, which misreads a weight in any other layout.
            kernel = self.kernel.contiguous() if torch.compiler.is_compiling() else self.kernel
            return F.conv2d(image, kernel, padding=[0, self.around]).permute(0, 2, 3, 1).flatten(1)
        blocks = F.pad(segment, [self.reach, self.reach]).unfold(1, self.block + 2 * self.reach, self.block)
        return (blocks.contiguous() @ self.matrix).flatten(1)


class WindowedFeature(Feature):
    """The base of features that are computed from windows of the audio.

    Args:
        sample_rate: The waveform's sample rate, in hertz.
        frame_rate: Frames per second.
        window: The length of the analysis window, in seconds.
        max_frequency: The highest frequency that is kept, in hertz.
        lookahead: The window ends this many seconds after its frame; by default it is centred.

    Example:
        >>> WindowedFeature(44100, 175, 0.04644, 4600).size  # at a quarter of the rate
        512
    """

    def __init__(
        self,
        sample_rate: int,
        frame_rate: float,
        window: float,
        max_frequency: float,
        lookahead: float | None = None,
    ) -> None:
        super().__init__(sample_rate, frame_rate, tile=1)
        if window <= 0 or max_frequency <= 0 or not 0 < (lookahead or window / 2) < window:
            raise UsageError("window and max_frequency must be positive, and lookahead inside the window")
        self.max_frequency = float(min(max_frequency, sample_rate / 2))
        self.decimate = Decimator(sample_rate, self.hop, self.max_frequency)
        self.rate = sample_rate / self.decimate.factor
        self.step = self.hop // self.decimate.factor
        self.size = 2 * max(round(window * self.rate / 2), 2)
        self.ahead = self.size // 2 if lookahead is None else max(round(lookahead * self.rate), 1)
        self.tile = max(2**18 // self.size, 32)
        self.widen(0)

    def widen(self, neighbours: int) -> None:
        """Make `windows` return this many extra frames at each end."""
        self.behind = self.size - self.ahead + neighbours * self.step
        self.beyond = self.ahead + neighbours * self.step
        factor, reach = self.decimate.factor, self.decimate.reach
        self.set_reach(self.behind * factor + reach, self.beyond * factor + reach)

    def windows(self, segment: Tensor) -> Tensor:
        """The windows of an `interior` segment: `(batch, frames, size)`, not yet tapered."""
        start = self.frames_before * self.step - self.behind
        stop = (self.frames_after + 1) * self.step - self.beyond
        return self.decimate(segment)[:, start:-stop].unfold(1, self.size, self.step)

    def hann(self) -> Tensor:
        """A Hann taper whose top lies on the frame, scaled so that a unit sine has magnitude 1."""
        rise = self.size - self.ahead
        halves = torch.hann_window(2 * rise)[:rise], torch.hann_window(2 * self.ahead)[self.ahead :]
        taper = torch.cat(halves)
        return 2 * taper / taper.sum()
