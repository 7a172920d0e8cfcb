"""One step of a stream, as a pure function of a block and a state. `OnsetStream` and exports both run it."""

import math
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.framewise import Framewise
from torchonset.core.past import Past
from torchonset.core.picking import frame_positions
from torchonset.core.resampling import Resampler
from torchonset.detector import Detector
from torchonset.fusion.head import FusionHead

# The state begins with the mark of the stream's end, and with the count of samples as two digits. One float32
# could count only six minutes.
HEADER = 3
_BASE = 1 << 24


class StreamStep(nn.Module):
    """Maps a `(time,)` block and a state to the onsets that are now certain, and the next state.

    The onsets are float64 seconds from the start. A detector with classes gives each one's class number as a
    third result. The first state is `state_size` zeros. To end a stream, set `state[0]` to 1 and pass `delay`
    samples of silence, which then do not count as audio.

    Shapes depend only on the length of the block, so that the step can be exported. It therefore computes as
    many frames as such a block can complete, and keeps nothing of those that are not yet complete.

    Args:
        detector: A causal detector on the CPU, in eval mode.
        sample_rate: Of the blocks, in hertz.
        threshold: For all classes, in place of the detector's own.
        slow: As for `detect`.
    """

    initial: Tensor
    thresholds: Tensor
    frame_rate: Tensor

    def __init__(
        self, detector: Detector, sample_rate: int, threshold: float | None, slow: float = 1.0
    ) -> None:
        super().__init__()
        self.detector, self.resampler = detector, Resampler(sample_rate, detector.sample_rate, slow)
        own = detector.class_thresholds or [detector.threshold]
        thresholds = own if threshold is None else [float(threshold)] * len(own)
        self.register_buffer("thresholds", torch.tensor(thresholds).view(-1, 1, 1))
        # As a tensor, since ONNX would round a Python number to float32.
        rate = torch.tensor([self.resampler.output_rate / detector.hop], dtype=torch.float64)
        self.register_buffer("frame_rate", rate)
        # A frame is complete when its reach has come, and the end guard can no longer cover it.
        self._wait = max(detector.reach_after + 1, detector.end_guard)
        self._in_parts = isinstance(detector, FusionHead) and type(detector).interior is FusionHead.interior
        # Of the audio, the frames that the features read are kept, or else the detector's whole context.
        readers = detector.features if isinstance(detector, FusionHead) and self._in_parts else [detector]
        self._kept_frames = max(each.frames_before for each in readers)
        self.delay = self.samples_for(detector.picker.after + 2)

        # Silence comes before a recording, and leaves its mark on what the layers keep.
        past, silence = Past(), self.samples_for(detector.frames_before + 2)
        with torch.no_grad():
            self._advance(torch.zeros(silence), torch.tensor(-silence), torch.tensor(0), past)
        self._shapes = [each.shape for each in past.kept]
        self.register_buffer("initial", torch.cat([each.flatten() for each in past.kept]))
        self.state_size = HEADER + len(self.initial)
        self.eval().requires_grad_(False)

    def samples_for(self, frames: int) -> int:
        """Return the fewest samples of input that complete this many frames."""
        resampled = (frames - 1) * self.detector.hop + self._wait
        return -(-resampled * self.resampler.down // self.resampler.up) + self.resampler.reach

    def _complete_frames(self, samples: Tensor) -> Tensor:
        """The inverse of `samples_for`. It is negative at first, as earlier frames reach into the stream."""
        up, down, hop = self.resampler.up, self.resampler.down, self.detector.hop
        return (samples * up + ((hop - self._wait) * down - self.resampler.reach * up)) // (hop * down)

    def forward(self, block: Tensor, state: Tensor) -> tuple[Tensor, ...]:
        ended, high, low = state[:HEADER].long().unbind()
        received = high * _BASE + low
        total = received + block.size(0)
        # From the end on, the mark is 1 more than the samples that have followed.
        ended = ended + ended.sign() * block.size(0)
        stored = torch.where(received > 0, state[HEADER:], self.initial)
        parts = stored.split([shape.numel() for shape in self._shapes])
        past = Past(part.view(shape) for part, shape in zip(parts, self._shapes, strict=True))
        times, *classes = self._advance(block, received, total - ended + ended.sign(), past)
        header = torch.stack([ended, total // _BASE, total % _BASE]).to(state.dtype)
        return times, torch.cat([header, *(each.flatten() for each in past.kept)]), *classes

    def _advance(self, block: Tensor, received: Tensor, length: Tensor, past: Past) -> list[Tensor]:
        """Take a block that follows `received` samples, in a stream whose audio so far has `length`."""
        detector, hop = self.detector, self.detector.hop
        first, stop = self._complete_frames(received), self._complete_frames(received + block.size(0))
        scaled, per_frame = block.size(0) * self.resampler.up, hop * self.resampler.down
        # `torch.export` would fix a size that may be 1. Elsewhere this rounds up, and gives 1 for no samples.
        frames = (
            scaled // per_frame + 2 if torch.compiler.is_compiling() else abs(scaled - 1) // per_frame + 1
        )

        fresh = self._resampled(block, received, (first - 1) * hop + self._wait, frames * hop, past)
        audio = past.joined(fresh, self._kept_frames * hop + self._wait, 1, (stop - first) * hop)
        curves = self._curves(audio, first, stop - first, past)

        # The global stage gets no frames from before the start.
        rows = (torch.arange(frames) + (-first).clamp(min=0)).clamp(max=frames - 1)
        first, stop = first.clamp(min=0), stop.clamp(min=0)
        with past.carried(first, stop - first):
            outputs = detector.outputs(curves[:, rows], self.resampler.lengths(length[None]) - first * hop)
        strength = outputs["classes"][0].T if detector.classes else outputs["onset"]
        return self._onsets(strength, first, stop - first, past)

    def _resampled(self, block: Tensor, received: Tensor, start: Tensor, size: int, past: Past) -> Tensor:
        """Return `(1, size)` samples at the detector's rate, from number `start` on."""
        up, down, reach = self.resampler.up, self.resampler.down, self.resampler.reach
        before = 2 * reach + down + math.ceil(self.detector.hop * down / up) + 1
        samples, periods = past.joined(block[None], before, 1, block.size(0)), start // up
        offset = periods * down - reach + before - received
        if reach == 0:
            return _stretch(samples, offset, size)
        segment = _stretch(samples, offset, (size // up + 2) * down + 2 * reach)
        return _stretch(self.resampler.interior(segment), start - periods * up, size)

    def _segment(self, audio: Tensor, module: Framewise, ahead: int = 0) -> Tensor:
        """Cut out what `module.interior` needs for the new frames, or for those `ahead` frames later."""
        hop = self.detector.hop
        skipped = (self._kept_frames + 1 + ahead - module.frames_before) * hop
        # What has not come yet lies beyond the reach of every complete frame.
        return F.pad(audio[:, skipped:], [0, (ahead + 1 + module.frames_after) * hop - self._wait])

    def _curves(self, audio: Tensor, first: Tensor, count: Tensor, past: Past) -> Tensor:
        """Run the local stage. A head's parts keep their past; any other detector recomputes its context."""
        head = cast(FusionHead, self.detector)
        if not self._in_parts:
            return head.interior(self._segment(audio, head))
        features = [each.interior(self._segment(audio, each, head.lookahead)) for each in head.features]
        with past.carried(first, count):
            inputs = [each(features[each.source]) for each in head.inputs]
            named = head.network(inputs) if getattr(head.network, "keeps_past", False) else None
        if named is None:
            named = head.network([past.joined(each, head.network.before, 1, count) for each in inputs])
            named = {name: frames[:, head.network.before :] for name, frames in named.items()}
        level = None
        if head.gate:
            level = head.gate.level.interior(self._segment(audio, head.gate.level, head.level_ahead))
        return head.curves(torch.cat([named[name] for name in head.output_names], -1), level)

    def _onsets(self, strength: Tensor, first: Tensor, count: Tensor, past: Past) -> list[Tensor]:
        """Return the times and classes of the peaks that the new `(classes, frames)` strength settles."""
        picker = self.detector.picker
        before, after = picker.reach()
        window = past.joined(strength, before + after, 1, count)
        peaks = picker(window, self.thresholds)[:, before:-after] & (torch.arange(strength.size(1)) < count)
        frames, classes = peaks.T.nonzero().unbind(1)
        positions = frame_positions(window)[classes, frames + before] + (first - before - after)
        times = positions.clamp(min=0) / self.frame_rate
        return [times, classes] if self.detector.classes else [times]

    def traced(self) -> torch.jit.ScriptModule:
        """Return the step as TorchScript. It takes any block, as shapes only choose between equal ways."""
        with torch.no_grad():
            return torch.jit.trace(
                self, (torch.zeros(self.delay), torch.zeros(self.state_size)), check_trace=False
            )


def _stretch(samples: Tensor, start: Tensor, size: int) -> Tensor:
    """Return `samples[:, start : start + size]` for a `start` in a tensor. The last sample fills any rest."""
    return samples[0].index_select(0, (torch.arange(size) + start).clamp(max=samples.size(1) - 1))[None]
