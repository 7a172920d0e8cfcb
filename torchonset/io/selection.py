"""Which part of a recording to read, and at what speed."""

import math
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchonset.errors import AudioError, LateStartError, UsageError

MAX_SLOW = 100


@dataclass(frozen=True)
class Selection:
    """A stretch of a recording, one of its channels, and a speed. The default is all of it, as it is.

    A reader gives the selection as though it were the whole recording; `file_times` maps times back.

    Attributes:
        start: Seconds into the recording.
        end: Seconds into the recording. It may lie past the recording's end.
        channel: Counted from 1. None mixes all.
        slow: How many times slower, and so lower, it is analysed.
        margin: Seconds, after slowing, to read on either side of the stretch: see `with_margin`.

    Example:
        >>> Selection(start=10.0, slow=4.0).file_times([0.0, 2.0]).tolist()
        [10.0, 10.5]
    """

    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    slow: float = 1.0
    margin: float = 0.0

    def __post_init__(self) -> None:
        for name, value in (("start", self.start), ("end", self.end or 0), ("margin", self.margin)):
            if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise UsageError(f"{name} must be a finite number of seconds, zero or more, not {value!r}")
        if self.end is not None and self.end <= self.start:
            raise UsageError(f"the end ({self.end:g} s) must be after the start ({self.start:g} s)")
        if self.channel is not None and not (isinstance(self.channel, Integral) and self.channel >= 1):
            raise UsageError(f"channel must be a whole number, counted from 1, not {self.channel!r}")
        if not (isinstance(self.slow, Real) and 1 <= self.slow <= MAX_SLOW):
            raise UsageError(f"slow must be a number from 1 to {MAX_SLOW}, not {self.slow!r}")

    @property
    def origin(self) -> float:
        """The time in the recording of the first sample that is read."""
        if not self.margin:
            return self.start
        # Whole seconds keep a detector's frames where they are for the whole recording.
        return max(0, math.floor(self.start * self.slow - self.margin)) / self.slow

    def with_margin(self, seconds: float = 3.0) -> "Selection":
        """Add context on both sides of a stretch, so that a cut through a note is no onset."""
        return replace(self, margin=seconds) if self.start or self.end is not None else self

    def frames(self, sample_rate: int) -> tuple[int, int | None]:
        """Give the first frame to read, and the one after the last."""
        last = None if self.end is None else round((self.end + self.margin / self.slow) * sample_rate)
        return round(self.origin * sample_rate), last

    def file_times(self, heard: ArrayLike) -> NDArray[np.float64]:
        """Convert seconds into what was read to seconds into the recording."""
        return self.origin + np.asarray(heard, dtype=np.float64) / self.slow

    def relative_times(self, times: ArrayLike) -> NDArray[np.float64]:
        """Convert seconds into the recording to seconds into what was read: the inverse of `file_times`."""
        return (np.asarray(times, dtype=np.float64) - self.origin) * self.slow

    def covers(self, times: ArrayLike) -> NDArray[np.bool_]:
        """Tell which of the recording's `times` lie from `start` up to, but not at, `end`."""
        values = np.asarray(times, dtype=np.float64)
        return (values >= self.start) & (values < (self.end or math.inf))

    def check_channel(self, channels: int) -> None:
        """Refuse a channel that a recording does not have."""
        if self.channel is not None and self.channel > channels:
            has = "only one" if channels == 1 else f"channels 1 to {channels}"
            raise AudioError(f"there is no channel {self.channel}; it has {has}")

    def check_start(self, duration: float | None) -> None:
        """Refuse a start past the end. None is a length that is unknown, but found to be shorter."""
        if self.start and (duration is None or self.start >= duration):
            length = "" if duration is None else f" at {duration:.2f} s"
            raise LateStartError(f"the start ({self.start:g} s) lies past the recording's end{length}")


WHOLE = Selection()
