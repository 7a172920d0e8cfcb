"""A user's own module as a detector, which can also run at the rates of a fusion, a head or a table."""

import math
from fractions import Fraction
from itertools import chain
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchonset.core.context import context_fault, evaluating, trial_noise
from torchonset.core.framewise import Feature, hop_length
from torchonset.core.picking import PeakPicker
from torchonset.core.resampling import Resampler, checked_rate
from torchonset.errors import UsageError
from torchonset.strength.curve import CurveDetector
from torchonset.strength.envelope import Total
from torchonset.strength.picking import CurveSettings

_LONGEST_CONTEXT = 30.0
# Seconds. Only frames this near the end of a recording mistake its cut for an onset, whatever their context.
_LONGEST_END_GUARD = 0.05


class Cue(CurveDetector):
    """A detector made of your own module, whose output peaks at onsets.

    The strength is the sum of the module's channels, with negative values as zero. A head that has the cue
    as an input reads each channel.

    Args:
        module: `(batch, time)` -> `(batch, frames)` or `(batch, frames, channels)`. Frame `i` belongs to
            the time `i / frame_rate`. The module is not copied, so training the detector trains it.
        sample_rate: Of the audio that the module takes, in hertz.
        frame_rate: Of its output, in hertz: `sample_rate` divided by its hop.
        context: The seconds of audio that a frame reads on each side of its time, or `(before, after)`.
        threshold: The least strength of an onset.
        normalise: Subtract the curve's moving median, and divide by its standard deviation over the
            recording, so that a threshold near 1 suits a curve of any scale.
        picker: A `PeakPicker` for `frame_rate`, in place of the one with its default settings.
        check: Run the module on noise, and refuse it if it reads more than `context`. Turn this off for a
            module whose memory only fades, such as a recurrent network.

    Example:
        >>> class Rise(torch.nn.Module):
        ...     def forward(self, waveform):
        ...         level = torch.nn.functional.max_pool1d(waveform.abs(), 160)
        ...         return level.diff(prepend=level[:, :1])
        >>> cue = Cue(Rise(), sample_rate=16000, frame_rate=100, context=0.01, threshold=0.2)
        >>> torchonset.detect("take.flac", method=cue)[:2].round(decimals=1)
        tensor([0.3000, 0.6000], dtype=torch.float64)
    """

    def __init__(
        self,
        module: nn.Module,
        *,
        sample_rate: int,
        frame_rate: float,
        context: float | tuple[float, float],
        threshold: float = 0.5,
        normalise: bool = False,
        picker: PeakPicker | None = None,
        check: bool = True,
    ) -> None:
        feature = ModuleFrames(module, checked_rate(sample_rate), frame_rate, context)
        if check and (fault := context_fault(feature)):
            raise UsageError(f"{type(module).__name__} {fault}")
        self._assemble(feature, threshold, normalise, picker or PeakPicker(feature.frame_rate))
        self.name = type(module).__name__

    def _assemble(self, feature: Feature, threshold: float, normalise: bool, picker: PeakPicker) -> None:
        unchanged = CurveSettings(threshold, baseline="fixed", before=0.0, after=0.0, normalise="none")
        super().__init__(
            feature, Total(feature.frame_rate), CurveSettings(threshold) if normalise else unchanged
        )
        self.picker = picker
        self.end_guard = max(min(self.end_guard, round(_LONGEST_END_GUARD * self.sample_rate)), 2 * self.hop)
        self.to(feature._empty)

    def at_rates(self, sample_rate: int, frame_rate: float) -> "Cue":
        if (sample_rate, hop_length(sample_rate, frame_rate)) == (self.sample_rate, self.hop):
            return self
        frames = self.feature.source if isinstance(self.feature, Regridded) else self.feature
        assert isinstance(frames, ModuleFrames)
        feature, old = Regridded(frames, sample_rate, frame_rate), self.picker
        before, after, gap = (count / self.frame_rate for count in (old.before, old.after, old.gap))
        picker = PeakPicker(feature.frame_rate, before=before, after=after, gap=gap)
        cue = Cue.__new__(Cue)
        cue._assemble(feature, self.threshold, self.normalise != "none", picker)
        cue.name, cue.training = self.name, self.training
        return cue


class ModuleFrames(Feature):
    """A plain module as a `Feature`. The arguments are those of `Cue`."""

    wraps_user_module = True

    def __init__(
        self, module: nn.Module, sample_rate: int, frame_rate: float, context: float | tuple[float, float]
    ) -> None:
        if not isinstance(module, nn.Module):
            raise UsageError(f"a cue must be an instance of torch.nn.Module, not {module!r}")
        super().__init__(sample_rate, frame_rate, tile=2048)
        if abs(sample_rate / frame_rate - self.hop) > 0.05:
            raise UsageError(
                f"at {sample_rate} Hz, {frame_rate:g} frames a second lie {sample_rate / frame_rate:g}"
                " samples apart; give frame_rate as the sample rate divided by the module's hop"
            )
        sides = list(context) if isinstance(context, tuple | list) else [context, context]
        if len(sides) != 2 or not all(isinstance(s, Real) and 0 <= s <= _LONGEST_CONTEXT for s in sides):
            raise UsageError(
                f"context must be 0 to {_LONGEST_CONTEXT:g} seconds, or two such, not {context!r}"
            )
        self.set_reach(round(sides[0] * sample_rate), round(sides[1] * sample_rate))
        self.tile = max(self.tile, 4 * (self.frames_before + self.frames_after))
        tensors = (each for each in chain(module.parameters(), module.buffers()) if each.is_floating_point())
        self.to(next(tensors, self._empty))
        self.module = module
        self.channels = self._count_channels()

    def _count_channels(self) -> int:
        """Run the module at two lengths, and refuse an output whose shape or frame rate is not as stated."""
        name, context, shapes = type(self.module).__name__, self.frames_before + self.frames_after, []
        counts = [context + 101, context + 201]
        for count in counts:
            with evaluating(self.module):
                output = self.module(trial_noise(2, count * self.hop, self.sample_rate).to(self._empty))
            if not (isinstance(output, Tensor) and output.is_floating_point() and output.dim() in (2, 3)):
                found = (
                    f"{output.dtype} {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
                )
                raise UsageError(f"{name} must give floats of (batch, frames[, channels]), not {found}")
            if not output.isfinite().all():
                raise UsageError(f"{name} gives values that are not finite")
            shapes.append(output.shape)
        first, second = shapes
        if first[0] != 2 or first[2:] != second[2:]:
            raise UsageError(
                f"{name} gives {tuple(first)} for 2 waveforms of {counts[0]} frames; put the batch first,"
                " the frames second and any channels last"
            )
        if second[1] - first[1] != 100:
            rate = self.frame_rate * (second[1] - first[1]) / 100
            raise UsageError(f"{name} gives about {rate:.3g} frames a second, not {self.frame_rate:g}")
        if first[1] < counts[0] - self.frames_after:
            needed = (counts[0] - first[1]) / self.frame_rate
            raise UsageError(f"{name} reads about {needed:.3g} s after a frame, more than its stated context")
        return first[2] if len(first) == 3 else 1

    def has_network(self) -> bool:
        return any(True for _ in self.parameters())

    def all_frames(self, waveform: Tensor) -> Tensor:
        """`(batch, time)` -> `(batch, frames, channels)`, with the frames that lack their context too."""
        frames = self.module(waveform).to(waveform.dtype)
        return frames.unsqueeze(-1) if frames.dim() == 2 else frames

    def interior(self, segment: Tensor) -> Tensor:
        count = segment.size(1) // self.hop - self.frames_before - self.frames_after
        wanted = torch.arange(count, device=segment.device) + self.frames_before
        return self.all_frames(segment).index_select(1, wanted)


class Regridded(Feature):
    """The frames of a module, from audio at another rate, and at the times of another frame rate.

    Interpolating between the module's frames would make the result depend on where a chunk begins. So the
    audio is shifted until a frame of the module falls on each wanted time. The shifts repeat every `period`
    frames, and the module runs once for each; if that is dearer, it runs on each frame's context alone.
    """

    def __init__(self, source: ModuleFrames, sample_rate: int, frame_rate: float) -> None:
        super().__init__(sample_rate, frame_rate, tile=source.tile)
        self.resampler = Resampler(sample_rate, source.sample_rate)
        self.to(source._empty)
        self.source, self.channels = source, source.channels
        up, down, reach = self.resampler.up, self.resampler.down, self.resampler.reach
        own_hop = Fraction(source.hop * down, up)
        # A multiple of `down`, so that the frame's time falls on a resampled sample.
        before = down * math.ceil((source.frames_before * own_hop + reach) / down)
        after = math.ceil((source.frames_after + 1) * own_hop) + reach + 1
        self.set_reach(before, after)
        self.start = self.frames_before * self.hop - before
        self.skipped = before * up // down - source.frames_before * source.hop
        self.stride, self.period = (self.hop / own_hop).as_integer_ratio()
        self.one_by_one = self.period * self.hop > before + after
        if self.one_by_one:
            self.tile = max(2**20 // (before + after), 1)

    def has_network(self) -> bool:
        return self.source.has_network()

    def _run(self, rows: Tensor) -> Tensor:
        """`(batch, rows, time)` -> `(batch, rows, frames, channels)`."""
        frames = self.source.all_frames(self.resampler(rows.flatten(0, 1))[:, self.skipped :])
        return frames.reshape(rows.size(0), rows.size(1), frames.size(1), self.channels)

    def interior(self, segment: Tensor) -> Tensor:
        count = segment.size(1) // self.hop - self.frames_before - self.frames_after
        wanted, first = torch.arange(count, device=segment.device), self.source.frames_before
        if self.one_by_one:
            windows = segment[:, self.start :].unfold(1, self.reach_before + self.reach_after, self.hop)
            return self._run(windows.contiguous())[:, :, first].index_select(1, wanted)
        shifts = [self.start + phase * self.hop for phase in range(self.period)]
        frames = self._run(torch.stack([F.pad(segment, [0, shift])[:, shift:] for shift in shifts], 1))
        cycles = torch.div(wanted, self.period, rounding_mode="floor")
        places = (wanted - cycles * self.period) * frames.size(2) + first + cycles * self.stride
        return frames.flatten(1, 2).index_select(1, places)
