"""The trainable head, which puts a network on any list of features and makes a detector of it."""

import math
from dataclasses import asdict, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.checkpoint import Checkpoint, load_model, write_checkpoint
from torchonset.core.filters import delay, hann_smoother
from torchonset.core.framewise import SAMPLE_RATE, Feature
from torchonset.core.picking import PeakPicker
from torchonset.detector import Detector
from torchonset.errors import ConfigError
from torchonset.fusion.gate import LevelGate
from torchonset.fusion.inputs import DetectorFactory, Input, build_input, feature_identity
from torchonset.fusion.settings import HeadSettings
from torchonset.networks.registry import build_network
from torchonset.stored.heads import rename_weights
from torchonset.strength.revision import REVISION


class FusionHead(Detector):
    """A learned detector. Its strength is the probability of an onset, and gradients reach the waveform.

    Audio passes `features`, `inputs` and `network` in the local stage, and `gate` in the global one.
    `detectors` builds inputs that are whole methods; pass `torchonset.create_detector`.
    """

    if TYPE_CHECKING:  # a `ModuleList` forgets the type of its members
        features: Any
        inputs: Any
        network: Any

    def __init__(
        self, settings: HeadSettings, *, threshold: float = 0.5, detectors: DetectorFactory | None = None
    ) -> None:
        settings = replace(settings, inputs=tuple(item.pinned(REVISION) for item in settings.inputs))
        rate, causal = settings.frame_rate, settings.causal
        picker = PeakPicker(rate, before=0.02, after=0.0 if causal else 0.02, gap=0.02)
        super().__init__(SAMPLE_RATE, rate, threshold=threshold, picker=picker, tile=3072)
        self.settings, self.causal, self.lookahead = settings, causal, settings.lookahead
        self.classes, self.class_thresholds = list(settings.classes), [self.threshold] * len(settings.classes)
        self.has_classes = bool(self.classes)  # TorchScript cannot read an empty list
        self._add_inputs(detectors)
        outputs = settings.outputs()
        channels = [each.channels for each in self.inputs]
        self.network = build_network(settings.architecture, channels, outputs, settings.network_options())
        self.output_names, self.onset_channels = list(outputs), outputs["onset"]
        self.logit_channels = self.onset_channels + outputs.get("ends", 0)
        self.gate = LevelGate(settings.gate, rate, causal, settings.gate_span) if settings.gate else None
        # A causal gate reads the level as far ahead as the network reads its inputs.
        self.level_ahead = settings.lookahead if causal else 0
        self.curve_count = sum(outputs.values()) + (self.gate is not None)
        self.smooth = hann_smoother(settings.smoothing, rate)
        self.end_guard = round(0.012 * self.sample_rate)
        self._set_context()

    def _add_inputs(self, detectors: DetectorFactory | None) -> None:
        """Build the inputs, and each feature that they read once."""
        identities: list[object] = []
        features: list[Feature] = []
        inputs = []
        for item in self.settings.inputs:
            rate = self.settings.frame_rate if item.stride == 1 else self.frame_rate / item.stride
            feature, view = build_input(item, rate, self.causal, detectors)
            if feature_identity(item) not in identities:
                identities.append(feature_identity(item))
                features.append(feature)
            inputs.append(Input(identities.index(feature_identity(item)), view, item))
        self.features, self.inputs = nn.ModuleList(features), nn.ModuleList(inputs)

    def _set_context(self) -> None:
        """Add up the context of the network, the inputs and the features."""
        self.stride = math.lcm(getattr(self.network, "stride", 1), *(each.stride for each in self.inputs))
        if self.causal and (self.network.after or self.stride > 1):
            raise ConfigError("a causal head needs a network whose `after` is 0, and strides of 1")
        # The network always reads whole strides.
        self.network_before = self.network.before + -self.network.before % self.stride
        self.network_after = self.network.after + self.lookahead + self.stride - 1
        # For each feature, the samples that it needs on each side of those that the network's frames cover.
        self._margins: list[list[int]] = []
        before, after = 0, 0 if self.gate is None else self.gate.level.reach_after
        for source, feature in enumerate(self.features):
            views = [each.view for each in self.inputs if each.source == source]
            earlier, later = max(view.before for view in views), max(view.after for view in views)
            self._margins.append([earlier, later])
            before = max(before, (feature.frames_before + earlier) * feature.hop)
            # A feature at a lower rate is given whole hops of its own.
            reach = feature.reach_after if feature.hop == self.hop else feature.frames_after * feature.hop
            after = max(after, reach + later * feature.hop)
        # With a spare frame, no slice ends with the segment for only some lengths, which export refuses.
        after += self.hop if self.stride > 1 else 0
        self.set_reach(before + self.network_before * self.hop, after + self.network_after * self.hop)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *others: Any) -> None:
        rename_weights(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def prepare(self, waveform: Tensor, opening: Tensor | None = None) -> list[Tensor]:
        """Compute all that needs no weights, for whole recordings: each input, then the gate's cues.

        Each result is `(batch, frames, channels)`, with the frames rounded up to whole strides.

        Args:
            waveform: `(batch, time)`.
            opening: `(batch,)`, the sample at which each item's file begins, if that is not the first.
        """
        waveform = F.pad(waveform, [0, -(waveform.size(1) + 1) % (self.stride * self.hop)])
        features = [feature(waveform) for feature in self.features]
        inputs = [each(features[each.source]) for each in self.inputs]
        if self.gate is not None:
            first = waveform.new_zeros([1]) if opening is None else opening / self.hop
            level = delay(self.gate.level(waveform), -self.level_ahead)
            inputs.append(self.gate.surroundings(level, first.expand(waveform.size(0))))
        return inputs

    def logits(self, prepared: list[Tensor]) -> Tensor:
        """Run all that has weights on what `prepare` gives, or on a stretch of whole strides of it.

        The result is `(batch, frames, channels)`: a channel for each class's onsets, then any for their ends.
        """
        if self.gate is not None:
            return self._gated(self.run(prepared[:-1]), prepared[-1])
        return self.run(prepared)

    def run(self, inputs: list[Tensor]) -> Tensor:
        """Run the network, and join its outputs into `(batch, frames, channels)`."""
        named = self.network(inputs)
        outputs = torch.cat([named[name] for name in self.output_names], -1)
        return delay(outputs, -self.lookahead) if self.lookahead > 0 else outputs

    def _gated(self, outputs: Tensor, surroundings: Tensor) -> Tensor:
        """Return the logits among the `outputs`, with those of the onsets corrected for their level."""
        logits = outputs[..., : self.logit_channels]
        if self.gate is not None:
            correction = self.gate(outputs[..., self.logit_channels :], surroundings)
            onsets = logits[..., : self.onset_channels] + correction
            logits = torch.cat([onsets, logits[..., self.onset_channels :]], -1)
        return logits

    def curves(self, outputs: Tensor, level: Tensor | None) -> Tensor:
        """Return the local stage's curves, from what `run` gives and, for a gate, each frame's level."""
        return outputs.float().sigmoid() if level is None else torch.cat([outputs.float(), level], -1)

    def frames_between(self) -> int:
        """Return the gap between packed clips, which is shorter than the context.

        An input is zero in silence whatever the level around it, so its reach and the network's do not add.
        """
        gaps, network = [], max(self.network.before, self.network.after + self.lookahead)
        for each in self.inputs:
            feature, view = self.features[each.source], each.view
            if not view.constant_in_silence:
                return super().frames_between()
            window = feature.frames_before + feature.frames_after
            gaps.append(each.stride * (window + max(view.before, view.after) + 1) - 1)
            gaps.append(each.stride * (max(feature.frames_before, feature.frames_after) + 1) + network)
        return min(max(gaps), super().frames_between())

    def interior(self, segment: Tensor) -> Tensor:
        # Each stage runs only on the frames that the next one needs, which halves the cost of a short clip.
        count = segment.size(1) // self.hop - self.frames_before - self.frames_after
        frames = (self.network_before + count + self.network_after) // self.stride * self.stride
        first = (self.frames_before - self.network_before) * self.hop
        features, inputs = [], []
        for index, feature in enumerate(self.features):
            start = first - (self._margins[index][0] + feature.frames_before) * feature.hop
            stop = first + frames * self.hop + (self._margins[index][1] + feature.frames_after) * feature.hop
            features.append(feature.tiled(segment.narrow(1, start, stop - start)))
        for each in self.inputs:
            inputs.append(
                each(features[each.source]).narrow(1, self._margins[each.source][0] * each.stride, frames)
            )
        outputs = self.run(inputs).narrow(1, self.network_before, count)
        if self.gate is not None:
            own = segment.narrow(
                1, (self.frames_before + self.level_ahead) * self.hop, (count + 1) * self.hop
            )
            return self.curves(outputs, self.gate.level.tiled(own))
        return self.curves(outputs, None)

    def finish_reach(self) -> tuple[int, int]:
        gate = 0 if self.gate is None else self.gate.long
        return gate + self.smooth.before, (0 if self.causal else gate) + self.smooth.after

    def _strengths(self, curves: Tensor, valid: Tensor) -> Tensor:
        """Map the curves to the `(batch, frames, channels)` probabilities of the channels of `logits`."""
        if self.gate is not None:
            cues = self.gate.surroundings(curves[..., -1:], curves.new_zeros([curves.size(0)]))
            curves = self._gated(curves[..., :-1], cues).float().sigmoid() * valid.unsqueeze(-1)
            onsets = curves[..., : self.onset_channels] * self.gate.audible(cues)
            curves = torch.cat([onsets, curves[..., self.onset_channels :]], -1)
        return self.smooth(curves)

    def combine(self, curves: Tensor, valid: Tensor) -> Tensor:
        return self._strengths(curves, valid)[..., : self.onset_channels].amax(-1)

    @torch.jit.export
    def outputs(self, curves: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        valid = self.valid_frames(curves, lengths)
        outside = ~valid.unsqueeze(-1)
        strengths = self._strengths(curves.masked_fill(outside, 0.0), valid).masked_fill(outside, 0.0)
        outputs = {"onset": strengths[..., : self.onset_channels].amax(-1)}
        if self.has_classes:
            outputs["classes"] = strengths[..., : self.onset_channels]
        if self.logit_channels > self.onset_channels:
            outputs["ends"] = strengths[..., self.onset_channels :]
        return outputs


def head_settings(head: FusionHead) -> dict[str, Any]:
    """Return what `build_head` needs, as JSON."""
    settings = {"model": asdict(head.settings), "threshold": head.threshold}
    return settings | {"class_thresholds": list(head.class_thresholds)} if head.classes else settings


def build_head(settings: dict[str, Any], detectors: DetectorFactory | None = None) -> FusionHead:
    """Build an untrained head from stored settings."""
    model = HeadSettings.from_dict(settings["model"])
    head = FusionHead(model, threshold=settings["threshold"], detectors=detectors)
    head.class_thresholds = [float(each) for each in settings.get("class_thresholds", head.class_thresholds)]
    if len(head.class_thresholds) != len(head.classes):
        raise ConfigError("each class needs one threshold")
    return head


def save_head(head: FusionHead, path: str | PathLike[str], training: dict[str, Any]) -> None:
    write_checkpoint(path, Checkpoint("fusion", head_settings(head), head.state_dict(), training))


def load_head(path: str | PathLike[str], detectors: DetectorFactory | None = None) -> FusionHead:
    return load_model(path, "fusion", lambda settings: build_head(settings, detectors))
