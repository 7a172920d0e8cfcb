"""Onsets from live audio."""

import copy
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

from torchonset.core.placement import own_copy
from torchonset.core.precision import float32_by_default
from torchonset.detector import Detector
from torchonset.errors import AudioError, UsageError
from torchonset.inference.inputs import as_samples
from torchonset.inference.models import prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.audio import conform
from torchonset.io.audio.downmix import Downmixer
from torchonset.io.audio.source import MAX_SAMPLE_RATE, AudioInfo, check_limits
from torchonset.io.selection import Selection
from torchonset.methods import METHODS
from torchonset.stream.filtering import Onset, OnsetFilter
from torchonset.stream.step import StreamStep

__all__ = ["OnsetStream"]

DEFAULT_STREAM_METHOD = "learned-online"


class OnsetStream:
    """Takes audio in blocks of any size, and gives each onset once no later sample can change it.

    The onsets are those that `detector` finds in the whole recording, however it is cut into blocks.
    A stream can be pickled or copied at any time, and the copy goes on from there by itself.

    Args:
        sample_rate: Of the blocks, in hertz.
        method: A name, or a causal detector, of which the stream keeps a copy on the CPU.
        channels: How many each block has. They are mixed as a file's are, unless `channel` names one.
        threshold, checkpoint, min_gap, channel, slow: As for `detect`.
        min_level: Drop onsets whose sound does not reach this many dBFS within 0.1 s, such as -40.
            An onset is given once it has.

    Attributes:
        labels: For a model with classes, the class of each onset that the latest call gave.

    Example:
        >>> stream = OnsetStream(48000, method="superflux")
        >>> block = np.zeros(24000)
        >>> block[12000] = 1
        >>> torch.cat([stream.push(block), stream.push(block), stream.finish()]).numel()
        2
    """

    def __init__(
        self,
        sample_rate: int,
        *,
        method: str | Detector = DEFAULT_STREAM_METHOD,
        channels: int = 1,
        threshold: float | None = None,
        checkpoint: str | PathLike[str] | None = None,
        min_gap: float | None = None,
        channel: int | None = None,
        slow: float = 1.0,
        min_level: float | None = None,
    ) -> None:
        self._options = PickOptions(threshold, min_gap=min_gap, min_level=min_level)
        selection, self._channel, self._slow = Selection(channel=channel, slow=slow), channel, slow
        if not (float(sample_rate).is_integer() and float(channels).is_integer()):
            raise UsageError(f"the rate and channels must be whole numbers, not {sample_rate} and {channels}")
        self.sample_rate, self.channels = int(sample_rate), int(channels)
        try:
            check_limits(AudioInfo(self.sample_rate, self.channels), slow)
            selection.check_channel(self.channels)
        except AudioError as error:
            raise UsageError(str(error)) from None
        self.detector = causal_detector(method, checkpoint)
        self.threshold = self.detector.threshold if threshold is None else float(threshold)
        self._build_step()
        self.reset()

    def _build_step(self) -> None:
        # The step outlives the call, so it takes on none of the modes that the caller is in.
        with _disable_current_modes(), torch.inference_mode(False), float32_by_default(), torch.device("cpu"):
            self._step = StreamStep(self.detector, self.sample_rate, self._options.threshold, self._slow)
            # A user's module may branch on its input, which a trace would not follow.
            packages = {type(module).__module__.partition(".")[0] for module in self.detector.modules()}
            self._run: Callable[..., tuple[Tensor, ...]] = self._step
            if packages <= {"torch", "torchonset"}:
                # On a single frame, most of the time would go into Python's calls.
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # of branches on shapes, and of TorchScript's deprecation
                    self._run = torch.jit.freeze(self._step.traced())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_step", "_run")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The arrays may be another stream's (copy.copy) or read-only (Ray), and they are written in place.
        vars(self).update(copy.deepcopy(state))
        self._build_step()

    def reset(self) -> None:
        """Forget all audio, and start again at time zero."""
        self.labels: list[str] = []
        self._state = np.zeros(self._step.state_size, np.float32)
        self._pending = np.zeros((0, 1 if self._channel else self.channels), np.float32)
        self._mix = Downmixer(self._pending.shape[1])
        self._filter = OnsetFilter(self._options, self.sample_rate, self._step.samples_for(1), self._slow)
        self._frames = self._used = 0
        self._finished = False

    def push(self, block: Tensor | NDArray[Any]) -> Tensor:
        """Take `(time,)` or `(channels, time)` samples, and give the onsets that have become certain.

        A mono stream also takes the `(time, 1)` blocks of an audio callback. The onsets are float64 seconds
        from the start of the stream. A block that is refused changes nothing.
        """
        if self._finished:
            raise UsageError("the stream has finished; reset() starts it again")
        pending, found = np.concatenate([self._pending, self._checked(block)]), []
        # The step gets the samples of one frame at a time, so that not even rounding depends on the blocks.
        while (size := self._step.samples_for(self._frames + 1) - self._used) <= len(pending):
            found += self._advance(self._mix(pending[:size]))
            pending, self._frames, self._used = pending[size:], self._frames + 1, self._used + size
        self._pending = pending.copy()
        return self._report(found)

    def finish(self) -> Tensor:
        """End the stream, and give the onsets that were still waiting for later samples."""
        if self._finished:
            return self._report([])
        found, self._finished = self._advance(self._mix(self._pending)), True
        self._state[0] = 1
        return self._report(found + self._advance(np.zeros(self._step.delay, np.float32)))

    def _advance(self, mono: NDArray[np.float32]) -> list[Onset]:
        # TorchScript's optimiser would stall the first blocks, and gains nothing here.
        with torch.inference_mode(), torch.jit.optimized_execution(False):
            times, state, *classes = self._run(torch.from_numpy(mono), torch.from_numpy(self._state))
        self._state = state.numpy()
        numbers = classes[0].tolist() if classes else [0] * len(times)
        return self._filter(list(zip(times.tolist(), numbers, strict=True)), mono)

    def _report(self, onsets: list[Onset]) -> Tensor:
        self.labels = [self.detector.classes[number] for _, number in onsets] if self.detector.classes else []
        return torch.tensor([time for time, _ in onsets], dtype=torch.float64, device="cpu")

    def _checked(self, block: Tensor | NDArray[Any]) -> NDArray[np.float32]:
        """Return the channels of a block that are to be mixed, as `(time, channels)` floats."""
        samples = as_samples(block, self.sample_rate)
        is_mono = samples.ndim == 1 or (self.channels == 1 and samples.shape[1:] == (1,))
        rows = samples.reshape(1, len(samples)) if is_mono else samples
        if rows.ndim != 2 or len(rows) != self.channels:
            wanted = "(time,)" if self.channels == 1 else f"({self.channels}, time)"
            raise AudioError(
                f"a stream with channels={self.channels} takes blocks of shape {wanted}, not {samples.shape}"
            )
        if rows.dtype.name.endswith("int64"):
            # A file's range is judged from all of it; a block's would change with the block.
            raise AudioError("int64 samples have no usual full scale; pass int16, int32 or floats")
        channel, rate = self._channel, min(self.sample_rate, MAX_SAMPLE_RATE)
        rows = rows[channel - 1 : channel] if channel else rows
        try:
            return np.stack([conform(row, rate, rate).samples for row in rows], 1)
        except AudioError as error:
            start = (self._used + len(self._pending)) / self.sample_rate
            raise AudioError(f"block from {start:.3f} s: {error}") from None


def _has_online_form(method: str) -> bool:
    return method in METHODS and "online" in METHODS[method].options


def causal_detector(method: str | Detector, checkpoint: str | PathLike[str] | None) -> Detector:
    """Return a CPU copy of a method's online form, or refuse a method that cannot stream."""
    options = {"online": True} if isinstance(method, str) and _has_online_form(method) else {}
    detector = own_copy(prepare_detector(method, checkpoint, "cpu", **options))
    if not detector.causal or detector.stride > 1:
        names = ", ".join([DEFAULT_STREAM_METHOD, *filter(_has_online_form, METHODS)])
        raise UsageError(
            f"{checkpoint or detector.name} cannot stream, as it needs audio from long after an onset;"
            f" use the online form of one of {names}, or a checkpoint that was trained as causal"
        )
    return detector
