"""Resampling live audio to the same samples as a file, but without soxr's delay.

soxr works in FFT blocks and holds back up to 19 ms at 48 kHz and 58 ms at 16 kHz. Its filter looks
far less ahead, so here the filter is read off its response to impulses and applied directly.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
import soxr
from numpy.typing import NDArray

Samples = NDArray[np.float32]
# Takes a block, and whether it is the last.
Resampler = Callable[[Samples, bool], Samples]

# Rates such as 44,101 Hz have too many phases to tabulate, and go through soxr itself.
_MAX_PHASES = 2048
# In periods of the lower rate; soxr's filter is shorter than this on either side.
_PROBED_REACH = 160
_NEGLIGIBLE_TAP = 1e-7
_MAX_GROUP = 49
# Outputs after which soxr has forgotten how it began.
_SETTLING = 1 << 15


def create_resampler(source_rate: int, target_rate: int, slow: float = 1.0) -> Resampler:
    """For a source that is analysed `slow` times slower."""
    up, down = (Fraction(slow).limit_denominator(1000) * target_rate / source_rate).as_integer_ratio()
    if up == down:
        return _unchanged
    return (SoxrResampler if max(up, down) > _MAX_PHASES else PolyphaseResampler)(down, up)


def _unchanged(block: Samples, last: bool) -> Samples:
    return block


class SoxrResampler:
    """soxr's own stream. Its state cannot be read, so a copy is brought to it by the latest input."""

    def __init__(self, down: int, up: int) -> None:
        self._down, self._up = down, up
        self._stream = soxr.ResampleStream(down, up, 1)
        # The input since a moment at which an output fell on an input, and the output given since then.
        self._recent, self._given = bytearray(), 0
        # In a copy: what the new stream has made beyond that, or how much it has yet to repeat.
        self._ahead, self._behind = np.zeros(0, np.float32), 0

    def __call__(self, block: Samples, last: bool) -> Samples:
        made = self._stream.resample_chunk(block, last)
        result = np.concatenate([self._ahead, made[self._behind :]])
        self._ahead, self._behind = self._ahead[:0], max(self._behind - len(made), 0)
        self._recent += block.tobytes()
        self._given += len(result)
        if (periods := (self._given - _SETTLING) // self._up) > 0:
            del self._recent[: periods * self._down * block.itemsize]
            self._given -= periods * self._up
        return result

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stream"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._stream = soxr.ResampleStream(self._down, self._up, 1)
        made = self._stream.resample_chunk(np.frombuffer(self._recent, np.float32).copy())
        self._ahead, self._behind = made[self._given :], max(self._given - len(made), 0)


def _probe_taps(up: int, down: int) -> Samples:
    """`(up, 2 * reach + 1)`: row `n` weighs the inputs around `n * down // up` to give output `n`."""
    reach = math.ceil(_PROBED_REACH * max(down / up, 1))
    # One impulse for each input phase, so far apart that their responses do not overlap.
    periods = math.ceil((2 * reach + 2) / down)
    phases = np.arange(down)
    impulses = np.zeros((down + 2) * (periods * down + 1), np.float32)
    impulses[(phases + 1) * periods * down + phases] = 1
    response = soxr.resample(impulses, down, up)
    outputs = np.arange(up)[:, None]
    shift, phase = np.divmod(outputs * down // up + np.arange(-reach, reach + 1), down)
    taps = response[((phase + 1) * periods - shift) * up + outputs]
    unused = int(np.argmax(np.abs(np.concatenate([taps, taps[:, ::-1]])).max(0) > _NEGLIGIBLE_TAP))
    return np.ascontiguousarray(taps[:, unused : taps.shape[1] - unused])


class PolyphaseResampler:
    """Gives the output in small groups, each one matrix product, as soon as their last input has come."""

    def __init__(self, source_rate: int, target_rate: int) -> None:
        common = math.gcd(source_rate, target_rate)
        self._up, self._down = up, down = target_rate // common, source_rate // common
        taps = _probe_taps(up, down)
        self._reach = taps.shape[1] // 2
        period = up * max(_MAX_GROUP // up, 1)
        self._group = group = max(size for size in range(1, _MAX_GROUP + 1) if period % size == 0)
        self._matrices = np.zeros(
            (period // group, taps.shape[1] + -(-group * down // up), group), np.float32
        )
        for output in range(period):
            index, column = divmod(output, group)
            row = output * down // up - index * group * down // up
            self._matrices[index, row : row + taps.shape[1], column] = taps[output % up]
        self._window = np.zeros(self._matrices.shape[1], np.float32)
        # From `reach` samples before the centre of the next output.
        self._held = np.zeros(self._reach, np.float32)
        self._received = self._given = 0

    def __call__(self, block: Samples, last: bool) -> Samples:
        up, down, reach, window = self._up, self._down, self._reach, self._window
        self._received += len(block)
        held = np.concatenate([self._held, block, np.zeros(2 * len(window) if last else 0, np.float32)])
        if not last and self._received < len(window) + reach:  # enough for the opening
            self._held = held
            return held[:0]
        total = (2 * self._received * up + down) // (2 * down)
        first, start, groups = self._given, 0, [held[:0]]
        while start + len(window) <= len(held):
            window[:] = held[start : start + len(window)]
            groups.append(window.dot(self._matrices[self._given // self._group % len(self._matrices)]))
            self._given += self._group
            start = self._given * down // up - first * down // up
        result = np.concatenate(groups)
        if first == 0:
            # soxr drops what its first stage rings before time zero, so the opening must be its own.
            opening = reach * up // down
            result[:opening] = soxr.resample(held[reach : reach + len(window)], down, up)[:opening]
        self._held = held[start:].copy()
        return result[: total - first]
