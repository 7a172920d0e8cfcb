"""Dropping a stream's onsets that are too faint or too close, which `min_level` and `min_gap` ask for."""

import math

import numpy as np
from numpy.typing import NDArray

from torchonset.inference.settings import PickOptions

# An onset's time in seconds, and the number of its class.
Onset = tuple[float, int]

# Seconds that a note may take to reach `min_level`, and that its sound may begin before its onset.
_LONGEST_ATTACK, _EARLIEST_SOUND = 0.1, 0.015


class OnsetFilter:
    """Holds each onset back until its sound is loud enough, and keeps those of one class `min_gap` apart.

    Args:
        options: Of these, `min_level` and `min_gap` count.
        sample_rate: Of the stream, in hertz.
        lag: How many samples have come after a frame when its strength is known.
        slow: As for `detect`.
    """

    def __init__(self, options: PickOptions, sample_rate: int, lag: int, slow: float) -> None:
        self._least_peak = 0.0 if options.min_level is None else 10 ** (options.min_level / 20)
        self._min_gap, self._rate, self._lag, self._slow = options.min_gap or 0.0, sample_rate, lag, slow
        self._recent, self._received = np.zeros(0, np.float32), 0
        # By class: the latest onset while it is still too faint, and the latest that was given.
        self._waiting: dict[int, float] = {}
        self._given: dict[int, float] = {}

    def __call__(self, found: list[Onset], samples: NDArray[np.float32]) -> list[Onset]:
        """Take the onsets that the step found with these samples, and return those to report now."""
        span = self._lag + round(_LONGEST_ATTACK / self._slow * self._rate)
        self._recent = np.concatenate([self._recent[-span:], samples])
        self._received += len(samples)
        kept = []
        for time, number in found:
            kept += self._release(time, number)
        for number in self._waiting.keys() - {number for _, number in found}:
            time = self._waiting.pop(number)
            if (self._received - self._lag) / self._rate - time < _LONGEST_ATTACK / self._slow:
                kept += self._release(time, number)
        return kept

    def _release(self, time: float, number: int) -> list[Onset]:
        """Return the onset if it is to be reported. One that is not yet loud enough waits."""
        self._waiting.pop(number, None)
        # The newest sound is left out, as it may belong to an onset that is not yet found.
        first = round((time - _EARLIEST_SOUND / self._slow) * self._rate) - self._received
        if np.abs(self._recent[first : -self._lag]).max(initial=0) < self._least_peak:
            self._waiting[number] = time
        elif time - self._given.get(number, -math.inf) >= self._min_gap:
            self._given[number] = time
            return [(time, number)]
        return []
