"""The trainable fusion head: a small network over any list of the package's modules."""

from dataclasses import asdict, dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchonset.core.checkpoint import Checkpoint, load_model, write_checkpoint
from torchonset.core.filters import delay, hann_smoother
from torchonset.core.framewise import SAMPLE_RATE, SKIP_SILENCE, without_silence
from torchonset.core.picking import PeakPicker
from torchonset.detector import Detector
from torchonset.errors import ConfigError
from torchonset.fusion.gate import LevelGate
from torchonset.fusion.inputs import DetectorFactory, InputSettings, View, build_input, feature_identity
from torchonset.fusion.network import Stem, Trunk, check_layers
from torchonset.strength.revision import REVISION


@dataclass(frozen=True)
class HeadSettings:
    """The architecture. A `causal` head sees only `lookahead` frames of the future.

    `smoothing`, in seconds, joins the broad or double peaks of a head that is unsure of the exact time.
    `gate` is the width of the layer that weighs each frame's level against the `gate_span` seconds on each
    side; 0 for none.
    """

    inputs: tuple[InputSettings, ...]
    frame_rate: float = 100.0
    width: int = 64
    dilations: tuple[int, ...] = (1, 2, 4, 8, 16)
    dropout: float = 0.1
    causal: bool = False
    lookahead: int = 0
    smoothing: float = 0.0
    gate: int = 0
    gate_span: float = 2.5

    def __post_init__(self) -> None:
        check_layers(self.width, self.dilations, self.dropout, *(item.channels for item in self.inputs))
        if not 1 <= self.frame_rate <= 1000:
            raise ConfigError("frame_rate must be from 1 to 1000")
        if not 0 <= self.lookahead <= 1000:
            raise ConfigError("lookahead must be from 0 to 1000 frames")
        if not 0 <= self.smoothing <= (0 if self.causal else 1):
            raise ConfigError("smoothing must be from 0 to 1 second, and 0 for a causal head")
        if not 0 <= self.gate <= 1024:
            raise ConfigError("gate must be from 0 to 1024")
        if not 1 <= self.gate_span <= 60:
            raise ConfigError("gate_span must be from 1 to 60 seconds")

    @classmethod
    def from_dict(cls, settings: dict[str, Any]) -> "HeadSettings":
        # A stored input that names no revision is from before there were any.
        inputs = tuple(InputSettings(**item).pinned(1) for item in settings["inputs"])
        return cls(**{**settings, "inputs": inputs})


def _trimmed(values: Tensor, before: int, after: int) -> Tensor:
    """Without so many steps at each end of the second axis."""
    return values[:, before:-after] if after > 0 else values[:, before:]


class Branch(nn.Module):
    """One input: the index of the feature that it reads, its view of it, and its stem."""

    __constants__ = ("TILE",)
    # A stem's activations are the largest. For more frames than this, a CPU must map fresh memory each time.
    TILE = 800

    def __init__(self, source: int, view: View, summed: bool, stem: Stem) -> None:
        super().__init__()
        self.source, self.view, self.summed, self.stem = source, view, summed, stem

    def reach(self) -> tuple[int, int]:
        """The frames of its feature that it needs before and after each that it gives."""
        return self.view.before + self.stem.before, self.view.after + self.stem.after

    def prepare(self, frames: Tensor) -> Tensor:
        values = self.view(frames)
        return values.mean(-1, keepdim=True) if self.summed else values

    def interior(self, frames: Tensor, before: int, after: int) -> Tensor:
        """The stem's output for `frames` but the first `before` and the last `after`, which are context."""
        values = _trimmed(self.prepare(frames), before - self.stem.before, after - self.stem.after)
        if not torch.jit.is_scripting():
            shorter = self._without_silence(values)
            if shorter is not None:
                return self._inside(shorter[0].unsqueeze(0)).index_select(1, shorter[1])
        return self._inside(values)

    def _inside(self, values: Tensor) -> Tensor:
        before, after = self.stem.before, self.stem.after
        size = values.size(1) - before - after
        if torch.compiler.is_compiling() or not values.is_cpu or self.training or size <= self.TILE:
            return _trimmed(self.stem(values), before, after)
        step = (size - 1) // ((size - 1) // self.TILE + 1) + 1
        tiles = [values[:, start : start + step + before + after] for start in range(0, size, step)]
        return torch.cat([_trimmed(self.stem(tile), before, after) for tile in tiles], 1)

    def _without_silence(self, values: Tensor) -> tuple[Tensor, Tensor] | None:
        if torch.compiler.is_compiling() or not SKIP_SILENCE.get() or not values.is_cpu or len(values) > 1:
            return None
        return without_silence(values[0].float().numpy(), self.stem.before + self.stem.after)


class FusionHead(Detector):
    """A learned detector. Its strength is the probability of an onset, and gradients reach the waveform.

    `detectors` builds inputs that are whole methods; pass `torchonset.create_detector`.
    """

    if TYPE_CHECKING:  # a `ModuleList` forgets the type of its members
        features: Any
        branches: Any

    def __init__(
        self, settings: HeadSettings, *, threshold: float = 0.5, detectors: DetectorFactory | None = None
    ) -> None:
        settings = replace(settings, inputs=tuple(item.pinned(REVISION) for item in settings.inputs))
        rate, causal = settings.frame_rate, settings.causal
        picker = PeakPicker(rate, before=0.02, after=0.0 if causal else 0.02, gap=0.02)
        super().__init__(SAMPLE_RATE, rate, threshold=threshold, picker=picker, tile=3072)
        if not settings.inputs:
            raise ConfigError("the head needs at least one input")
        identities: list[object] = []
        features, branches, before, after = [], [], 0, 0
        for item in settings.inputs:
            feature, view = build_input(item, rate, causal, detectors)
            if feature_identity(item) not in identities:
                identities.append(feature_identity(item))
                features.append(feature)
            stem = Stem(1 if item.summed else view.bands, item.channels, settings.width, causal, item.pool)
            branches.append(Branch(identities.index(feature_identity(item)), view, item.summed, stem))
            before = max(before, feature.reach_before + branches[-1].reach()[0] * self.hop)
            after = max(after, feature.reach_after + branches[-1].reach()[1] * self.hop)
        readers = [
            [branch.reach() for branch in branches if branch.source == n] for n in range(len(features))
        ]
        # The frames of each feature that its branches need around those that they give.
        self._margins = [[max(side) for side in zip(*reaches, strict=True)] for reaches in readers]
        self.features = nn.ModuleList(features)
        self.branches = nn.ModuleList(branches)
        self.trunk = Trunk(settings.width, settings.dilations, 1 + settings.gate, settings.dropout, causal)
        self.gate = LevelGate(settings.gate, rate, causal, settings.gate_span) if settings.gate else None
        # A causal gate reads the level as far ahead as the network reads its inputs.
        self.level_ahead = settings.lookahead if causal else 0
        self.curve_count = settings.gate + 2 if settings.gate else 1
        self.smooth = hann_smoother(settings.smoothing, rate)
        self.settings, self.causal, self.lookahead = settings, causal, settings.lookahead
        after = after if self.gate is None else max(after, self.gate.level.reach_after)
        self.set_reach(
            before + self.trunk.before * self.hop, after + (self.trunk.after + self.lookahead) * self.hop
        )
        self.end_guard = round(0.012 * self.sample_rate)

    def prepare(self, waveform: Tensor, opening: Tensor | None = None) -> list[Tensor]:
        """All that needs no weights, for whole recordings: each input's view, then the gate's cues.

        Args:
            waveform: `(batch, time)`.
            opening: `(batch,)`, the sample at which each item's file begins, if that is not the first.
        """
        features = [feature(waveform) for feature in self.features]
        inputs = [branch.prepare(features[branch.source]) for branch in self.branches]
        if self.gate is not None:
            first = waveform.new_zeros([1]) if opening is None else opening / self.hop
            level = delay(self.gate.level(waveform), -self.level_ahead)
            inputs.append(self.gate.surroundings(level, first.expand(waveform.size(0))))
        return inputs

    def logits(self, inputs: list[Tensor]) -> Tensor:
        """All that has weights: what `prepare` gives, or a stretch of it -> `(batch, frames, 1)`."""
        hidden = [branch.stem(inputs[index]) for index, branch in enumerate(self.branches)]
        outputs = self._fuse(hidden)
        if self.gate is not None:
            outputs = self.gate(outputs, inputs[-1])
        return outputs

    def _fuse(self, hidden: list[Tensor]) -> Tensor:
        """The stems' outputs -> for each frame, a logit and the gate's traits."""
        total = hidden[0]
        for each in hidden[1:]:
            total = total + each
        outputs = self.trunk(total)
        return delay(outputs, -self.lookahead) if self.lookahead > 0 else outputs

    def frames_between(self) -> int:
        """A view of silence does not depend on the level, so the reaches of views and layers do not add."""
        gaps, trunk = [], max(self.trunk.before, self.trunk.after + self.lookahead)
        for branch in self.branches:
            feature, view = self.features[branch.source], branch.view
            if not view.blind_in_silence:
                return super().frames_between()
            gaps.append(feature.frames_before + feature.frames_after + max(view.before, view.after))
            gaps.append(max(feature.frames_before, feature.frames_after) + 1 + branch.stem.before + trunk)
        return min(max(gaps), super().frames_between())

    def interior(self, segment: Tensor) -> Tensor:
        # Each stage runs only on the frames that the next one needs, which halves the cost of a short clip.
        before = self.frames_before - self.trunk.before
        after = self.frames_after - self.trunk.after - self.lookahead
        features, hidden = [], []
        for index, feature in enumerate(self.features):
            skipped = before - self._margins[index][0] - feature.frames_before
            spare = after - self._margins[index][1] - feature.frames_after
            features.append(feature.tiled(_trimmed(segment, skipped * self.hop, spare * self.hop)))
        for branch in self.branches:
            margins = self._margins[branch.source]
            hidden.append(branch.interior(features[branch.source], margins[0], margins[1]))
        outputs = _trimmed(self._fuse(hidden), self.trunk.before, self.trunk.after + self.lookahead).float()
        if self.gate is not None:
            skipped, spare = self.frames_before + self.level_ahead, self.frames_after - self.level_ahead - 1
            own = _trimmed(segment, skipped * self.hop, spare * self.hop)
            return torch.cat([outputs, self.gate.level.tiled(own)], -1)
        return outputs.sigmoid()

    def finish_reach(self) -> tuple[int, int]:
        gate = 0 if self.gate is None else self.gate.long
        return gate + self.smooth.before, (0 if self.causal else gate) + self.smooth.after

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        if self.gate is not None:
            cues = self.gate.surroundings(curves[..., -1:], curves.new_zeros([curves.size(0)]))
            curves = self.gate(curves[..., :-1], cues).float().sigmoid()
            curves = curves * self.gate.audible(cues) * valid.unsqueeze(-1)
        return self.smooth(curves)[..., 0]


def head_settings(head: FusionHead) -> dict[str, Any]:
    """What `build_head` needs, as JSON."""
    return {"model": asdict(head.settings), "threshold": head.threshold}


def build_head(settings: dict[str, Any], detectors: DetectorFactory | None = None) -> FusionHead:
    """An untrained head from stored settings."""
    model = HeadSettings.from_dict(settings["model"])
    return FusionHead(model, threshold=settings["threshold"], detectors=detectors)


def save_head(head: FusionHead, path: str | PathLike[str], training: dict[str, Any]) -> None:
    write_checkpoint(path, Checkpoint("fusion", head_settings(head), head.state_dict(), training))


def load_head(path: str | PathLike[str], detectors: DetectorFactory | None = None) -> FusionHead:
    return load_model(path, "fusion", lambda settings: build_head(settings, detectors))
