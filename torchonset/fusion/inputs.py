"""The inputs that the fusion head can have, and how each input is scaled for it."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchonset.core.filters import positive_difference
from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.detector import Detector
from torchonset.errors import ConfigError
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.features.group_delay import BandGroupDelay
from torchonset.features.hps import HarmonicProduct, semitone_bands
from torchonset.features.level import RelativeLevel
from torchonset.features.mfcc import MFCC
from torchonset.features.stft import BandSpectrogram
from torchonset.features.yin import Yin
from torchonset.fusion.cue import Cue

DetectorFactory = Callable[..., Detector]


@dataclass(frozen=True)
class InputSettings:
    """One input of the head.

    `module` is a key of `INPUTS`, or the name of a rule-based or registered method, and `options` are its
    keyword arguments. `summed` pools the bands into one curve. `channels` are the widths of its stem,
    which ends with the maximum over every `pool` bands, so that it depends less on the training pitches.
    With a `stride` above 1, it is computed for one frame in so many, and held over the others.
    """

    module: str
    options: dict[str, Any] = field(default_factory=dict)
    summed: bool = False
    channels: tuple[int, ...] = (16, 16, 32)
    pool: int = 1
    stride: int = 1

    def __post_init__(self) -> None:
        if self.pool < 1 or not 1 <= self.stride <= 8:
            raise ConfigError("pool must be 1 or more, and an input's stride from 1 to 8")

    def pinned(self, revision: int) -> "InputSettings":
        """These settings, with `revision` added if they name a whole method but no revision of it."""
        return (
            self if self.module in INPUTS else replace(self, options={"revision": revision, **self.options})
        )


class View(nn.Module):
    """Scales a feature to values near 1, with 0 for silence. It has no weights, so it can be cached."""

    # Whether a silent frame has the same values, whatever the frames around it are.
    constant_in_silence = True

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__()
        self.bands, self.before, self.after = channels, 0, 0

    def forward(self, features: Tensor) -> Tensor:
        return features


class LogPower(View):
    """Log power over the 70 dB below the local level."""

    __constants__ = ("GAIN", "RANGE")
    GAIN, RANGE = 0.125, 1e7

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(channels, frame_rate, causal)
        self.level = RelativeLevel(frame_rate, after=0.0 if causal else 0.1)
        self.before, self.after = self.level.before, self.level.after

    def compress(self, power: Tensor) -> Tensor:
        return self.GAIN * (1 + self.RANGE * self.level(power)).log()

    def forward(self, features: Tensor) -> Tensor:
        return self.compress(features)


class BandFlux(LogPower):
    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(channels, frame_rate, causal)
        self.before += 1

    def forward(self, features: Tensor) -> Tensor:
        return 4 * positive_difference(self.compress(features))


class Delays(View):
    def forward(self, features: Tensor) -> Tensor:
        return 3 * features


class Semitones(LogPower):
    """The auditory spectrogram's channels in pairs."""

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(channels // 2, frame_rate, causal)

    def forward(self, features: Tensor) -> Tensor:
        return self.compress(semitone_bands(features).square())


class Salience(LogPower):
    """The harmonic product of the auditory spectrogram, for its lower four octaves."""

    constant_in_silence = False

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(48, frame_rate, causal)
        self.product = HarmonicProduct(12)

    def forward(self, features: Tensor) -> Tensor:
        return self.compress(self.product(semitone_bands(features))[..., : self.bands].square())


class Periodicity(View):
    """YIN's periodicity, and its pitch in octaves from A4 as far as there is one."""

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(2, frame_rate, causal)

    def forward(self, features: Tensor) -> Tensor:
        periodicity = (1 - features[..., 1:2]) * features[..., 2:] / (features[..., 2:] + 1e-9)
        return torch.cat([periodicity, periodicity * (features[..., :1] / 440).log2()], -1)


class Cepstrum(View):
    """MFCCs without the first, which is the level."""

    def __init__(self, channels: int, frame_rate: float, causal: bool) -> None:
        super().__init__(channels - 1, frame_rate, causal)

    def forward(self, features: Tensor) -> Tensor:
        return 0.1 * features[..., 1:]


class DetectorCurves(Feature):
    """The local stage of a whole detector, or each channel of a `Cue`, as a feature. It is never trained."""

    def __init__(self, detector: Detector) -> None:
        source = detector.feature if isinstance(detector, Cue) else detector
        super().__init__(source.sample_rate, source.frame_rate, tile=source.tile)
        self.detector = copy.deepcopy(source).requires_grad_(False).eval()
        self.stride = source.stride
        self.set_reach(source.reach_before, source.reach_after)
        self.channels = detector.feature.channels if isinstance(detector, Cue) else detector.curve_count

    def train(self, mode: bool = True) -> "DetectorCurves":
        return super().train(False)

    def interior(self, segment: Tensor) -> Tensor:
        return self.detector.interior(segment).asinh()


INPUTS: dict[str, tuple[Callable[..., Feature], type[View]]] = {
    "spectrum": (BandSpectrogram, LogPower),
    "flux": (BandSpectrogram, BandFlux),
    "group-delay": (BandGroupDelay, Delays),
    "auditory": (AuditorySpectrogram, Semitones),
    "hps": (AuditorySpectrogram, Salience),
    "yin": (partial(Yin, soft=True), Periodicity),
    "mfcc": (MFCC, Cepstrum),
}


class Input(nn.Module):
    """Turns the frames of the head's feature number `source` into one input of its network."""

    def __init__(self, source: int, view: View, settings: InputSettings) -> None:
        super().__init__()
        self.source, self.view, self.summed, self.stride = source, view, settings.summed, settings.stride
        self.channels = 1 if self.summed else view.bands

    def forward(self, frames: Tensor) -> Tensor:
        """Map `(batch, frames, channels)` to `(batch, frames * stride, self.channels)`."""
        values = self.view(frames)
        values = values.mean(-1, keepdim=True) if self.summed else values
        return values.unsqueeze(2).expand(-1, -1, self.stride, -1).flatten(1, 2)


def feature_identity(settings: InputSettings) -> object:
    """Equal for inputs that read the same feature, which is then computed once."""
    maker = INPUTS[settings.module][0] if settings.module in INPUTS else settings.module
    return maker, settings.options, settings.stride


def build_input(
    settings: InputSettings, frame_rate: float, causal: bool, detectors: DetectorFactory | None
) -> tuple[Feature, View]:
    try:
        if settings.module in INPUTS:
            make_feature, make_view = INPUTS[settings.module]
            feature = make_feature(SAMPLE_RATE, frame_rate, **settings.options)
        elif detectors is None:
            raise ConfigError("whole detectors need the `detectors` argument")
        else:
            make_view = View
            feature = DetectorCurves(detectors(settings.module, frame_rate=frame_rate, **settings.options))
    except (TypeError, ValueError) as error:
        known = "" if settings.module in INPUTS else f"; other inputs are {', '.join(INPUTS)}"
        raise ConfigError(f"input {settings.module!r}: {error}{known}") from error
    return feature, make_view(feature.channels, feature.frame_rate, causal)
