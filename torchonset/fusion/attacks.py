"""The classifier's ear for how notes begin and die away, which its long window blurs."""

from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.errors import ConfigError
from torchonset.features.stft import BandSpectrogram
from torchonset.fusion.network import Stem

_STEPS = 6


class Envelopes(Feature):
    """Band powers at several steps within each frame: `(..., time)` -> `(..., frames, steps * bands)`."""

    def __init__(self, frame_rate: float, bands: int, max_frequency: float) -> None:
        super().__init__(SAMPLE_RATE, frame_rate, tile=256)
        if self.hop % _STEPS:
            raise ConfigError(f"attacks need frames that lie a multiple of {_STEPS} samples apart")
        self.fine = BandSpectrogram(
            SAMPLE_RATE, _STEPS * self.frame_rate, window=0.0087, bands=bands, max_frequency=max_frequency
        )
        self.channels = _STEPS * bands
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
        self.envelopes, self.bands, self.steps = Envelopes(frame_rate, bands, max_frequency), bands, _STEPS
        self.stem = Stem(bands, (8, 16), 24, causal=False)
        self.project = nn.Linear(24, width)
        self.reach = (self.envelopes.frames_before + 1) * self.envelopes.hop

    def forward(self, levels: Tensor) -> Tensor:
        responses = self.stem(levels.reshape(levels.size(0), -1, self.bands))
        return self.project(F.relu(responses.unflatten(1, [-1, self.steps]).amax(2)))
