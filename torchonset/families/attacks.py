"""Short-window attack and decay features, which the classifier's long window would blur."""

import math

from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.errors import ConfigError
from torchonset.features.stft import BandSpectrogram
from torchonset.features.windows import Decimator
from torchonset.networks.layers import Stem

_STEPS = 6


class Downsampled(Feature):
    """Each frame's hop at `rate`, the lowest at which the envelopes' steps are whole numbers of samples."""

    def __init__(self, frame_rate: float, max_frequency: float) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, tile=64)
        if self.hop % _STEPS:
            raise ConfigError(f"attacks need frames that lie a multiple of {_STEPS} samples apart")
        self.decimate = Decimator(SAMPLE_RATE, math.gcd(self.hop // _STEPS, SAMPLE_RATE), max_frequency)
        self.rate, self.channels = SAMPLE_RATE // self.decimate.factor, self.hop // self.decimate.factor
        self.max_frequency = max_frequency
        margin = self.decimate.around * self.decimate.block
        self.set_reach(margin, self.hop + margin)

    def interior(self, segment: Tensor) -> Tensor:
        hops = self.decimate(segment).reshape(segment.size(0), -1, self.channels)
        return hops[:, self.frames_before : -self.frames_after]


class Envelopes(Feature):
    """Band powers at several steps within each frame: `(..., time)` -> `(..., frames, steps * bands)`."""

    def __init__(self, sample_rate: int, frame_rate: float, bands: int, max_frequency: float) -> None:
        super().__init__(sample_rate, frame_rate, tile=256)
        self.fine = BandSpectrogram(
            sample_rate, _STEPS * self.frame_rate, window=0.0087, bands=bands, max_frequency=max_frequency
        )
        self.channels, self.max_frequency = _STEPS * bands, max_frequency
        before = (_STEPS // 2 + self.fine.frames_before) * self.fine.hop
        after = (self.fine.frames_after - _STEPS // 2) * self.fine.hop
        self.set_reach(before, after + self.hop)
        self.skipped, self.spare = (
            self.frames_before * self.hop - before,
            self.frames_after * self.hop - after,
        )

    def interior(self, segment: Tensor) -> Tensor:
        powers = self.fine.interior(segment[:, self.skipped : -self.spare])
        return powers.reshape(segment.size(0), -1, self.channels)


class Attacks(nn.Module):
    """`(batch, frames, steps * bands)` log envelopes -> `(batch, frames, width)`.

    Only the largest response within a frame goes on, so where in the frame an attack falls does not matter.
    """

    def __init__(self, frame_rate: float, bands: int, max_frequency: float, width: int) -> None:
        super().__init__()
        self.downsampled = Downsampled(frame_rate, max_frequency)
        self.envelopes = Envelopes(self.downsampled.rate, frame_rate, bands, max_frequency)
        self.bands, self.steps = bands, _STEPS
        self.stem = Stem(bands, (8, 16), 24, causal=False)
        self.project = nn.Linear(24, width)
        self.reach = (self.envelopes.frames_before + 1) * self.downsampled.hop

    def audio(self, waveform: Tensor) -> Tensor:
        """With as many frames, at a lower rate. The long window shares it, as it is most of their cost."""
        return self.downsampled(waveform).flatten(1)[:, :-1]

    def forward(self, levels: Tensor) -> Tensor:
        responses = self.stem(levels.reshape(levels.size(0), -1, self.bands))
        return self.project(F.relu(responses.unflatten(1, [-1, self.steps]).amax(2)))
