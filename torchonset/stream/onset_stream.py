"""Onsets from live audio."""

import copy
from os import PathLike
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.detector import Detector
from torchonset.errors import AudioError, UsageError
from torchonset.inference.inputs import as_samples
from torchonset.inference.models import own_copy, prepare_detector
from torchonset.inference.settings import PickOptions
from torchonset.io.audio import conform
from torchonset.io.audio.source import MAX_SAMPLE_RATE, AudioInfo, check_limits
from torchonset.io.selection import Selection
from torchonset.methods import METHODS
from torchonset.stream.frames import Array
from torchonset.stream.live import LivePicker, LiveStrength
from torchonset.stream.resampler import create_resampler

__all__ = ["OnsetStream"]

DEFAULT_STREAM_METHOD = "learned-online"


class OnsetStream:
    """Takes audio in blocks of any size, and gives each onset once no later sample can change it.

    The onsets are those that `detector` finds in the whole recording, however it is cut into blocks.
    A stream can be pickled or copied at any time, and the copy goes on from there by itself.

    Args:
        sample_rate: Of the blocks, in hertz.
        method: A name, or a causal detector, of which the stream keeps a copy on the CPU.
        channels: How many each block has. They are averaged, unless `channel` names one.
        threshold, checkpoint, min_gap, channel, slow: As for `detect`.
        min_level: Drop onsets whose sound does not reach this many dBFS within 0.1 s, such as -40.
            An onset is given once it has.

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
        PickOptions(threshold, min_gap=min_gap, min_level=min_level)  # checks them
        self._selection = Selection(channel=channel, slow=slow)
        if not (float(sample_rate).is_integer() and float(channels).is_integer()):
            raise UsageError(
                f"sample rate and channels must be whole numbers, not {sample_rate} and {channels}"
            )
        self.sample_rate, self.channels = int(sample_rate), int(channels)
        try:
            check_limits(AudioInfo(self.sample_rate, self.channels), slow)
            self._selection.check_channel(self.channels)
        except AudioError as error:
            raise UsageError(str(error)) from None
        self.detector = _causal_detector(method, checkpoint)
        self.threshold = self.detector.threshold if threshold is None else float(threshold)
        self._min_gap, self._min_level = (min_gap or 0.0) * slow, min_level
        self.reset()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The arrays may be another stream's (copy.copy) or read-only (Ray), and they are written in place.
        vars(self).update(copy.deepcopy(state))

    @torch.inference_mode()
    def reset(self) -> None:
        """Forget all audio, and start again at time zero."""
        self._resample = create_resampler(self.sample_rate, self.detector.sample_rate, self._selection.slow)
        self._strength = LiveStrength(self.detector)
        self._picker = LivePicker(self.detector, self.threshold, self._min_gap, self._min_level)
        self._received = 0
        self._finished = False

    def push(self, block: Tensor | NDArray[Any]) -> Tensor:
        """Take `(time,)` or `(channels, time)` samples, and give the onsets that have become certain.

        A mono stream also takes the `(time, 1)` blocks of an audio callback. The onsets are float64 seconds
        from the start of the stream. A block that is refused changes nothing.
        """
        if self._finished:
            raise UsageError("the stream has finished; reset() starts it again")
        mono = self._to_mono(block)
        self._received += len(mono)
        with torch.inference_mode():
            times = self._picker.push(self._strength.push(self._resample(mono, False)))
        return torch.tensor(times, dtype=torch.float64, device="cpu") / self._selection.slow

    def finish(self) -> Tensor:
        """End the stream, and give the onsets that were still waiting for later samples."""
        times: list[float] = []
        if not self._finished:
            self._finished = True
            with torch.inference_mode():
                rest = self._strength.finish(self._resample(np.zeros(0, np.float32), True))
                times = self._picker.push(rest + [(0.0, 0.0)] * self.detector.picker.after)
        return torch.tensor(times, dtype=torch.float64, device="cpu") / self._selection.slow

    def _to_mono(self, block: Tensor | NDArray[Any]) -> Array:
        block = block if isinstance(block, Tensor) else np.asarray(block)
        is_mono = block.ndim == 1 or (self.channels == 1 and tuple(block.shape[1:]) == (1,))
        rows = block.reshape(1, len(block)) if is_mono else block
        if rows.ndim != 2 or len(rows) != self.channels:
            wanted = "(time,)" if self.channels == 1 else f"({self.channels}, time)"
            raise AudioError(
                f"a stream with channels={self.channels} takes blocks of shape {wanted},"
                f" not {tuple(block.shape)}"
            )
        if str(rows.dtype).endswith("int64"):
            # A file's range is judged from all of it; a block's would change with the block.
            raise AudioError("int64 samples have no usual full scale; pass int16, int32 or floats")
        channel, rate = self._selection.channel, min(self.sample_rate, MAX_SAMPLE_RATE)
        rows = rows[channel - 1 : channel] if channel else rows
        try:
            first, *others = (conform(as_samples(row, rate), rate, rate).samples for row in rows)
        except AudioError as error:
            raise AudioError(f"block from {self._received / self.sample_rate:.3f} s: {error}") from None
        # A plain mean: the weights that a file's channels get depend on samples yet to come.
        return sum(others, first) / np.float32(len(rows))


def _has_online_form(method: str) -> bool:
    return method in METHODS and "online" in METHODS[method].options


def _causal_detector(method: str | Detector, checkpoint: str | PathLike[str] | None) -> Detector:
    options = {"online": True} if isinstance(method, str) and _has_online_form(method) else {}
    detector = own_copy(prepare_detector(method, checkpoint, "cpu", **options))
    if not detector.causal:
        names = ", ".join([DEFAULT_STREAM_METHOD, *filter(_has_online_form, METHODS)])
        raise UsageError(
            f"{checkpoint or detector.name} cannot stream, as it needs audio from long after an onset;"
            f" use the online form of one of {names}, or a checkpoint that was trained as causal"
        )
    return detector
