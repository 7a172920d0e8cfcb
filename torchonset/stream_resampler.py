"""Resampling live audio to the same samples as a file, but without soxr's delay.

soxr works in FFT blocks and holds back up to 19 ms at 48 kHz and 58 ms at 16 kHz. Its filter looks
far less ahead, so here the filter is read off its response to impulses and applied directly.
"""

import math
from collections.abc import Callable

import numpy as np
import soxr
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Samples = NDArray[np.float32]
# Takes a block, and whether it is the last.
Resampler = Callable[[Samples, bool], Samples]

# Rates such as 44,101 Hz have too many phases to tabulate, and go through soxr itself.
_MAX_PHASES = 2048
# In periods of the lower rate; soxr's filter is shorter than this on either side.
_PROBED_REACH = 160
_NEGLIGIBLE_TAP = 1e-7
_OUTPUTS_AT_ONCE = 2048


def create_resampler(source_rate: int, target_rate: int) -> Resampler:
    if source_rate == target_rate:
        return lambda block, last: block
    if max(source_rate, target_rate) // math.gcd(source_rate, target_rate) > _MAX_PHASES:
        return soxr.ResampleStream(source_rate, target_rate, 1).resample_chunk
    return PolyphaseResampler(source_rate, target_rate)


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
    """Gives each output sample as soon as its last input has come."""

    def __init__(self, source_rate: int, target_rate: int) -> None:
        common = math.gcd(source_rate, target_rate)
        self._up, self._down = target_rate // common, source_rate // common
        self._taps = _probe_taps(self._up, self._down)
        self._reach = self._taps.shape[1] // 2
        # From `reach` samples before the centre of the next output.
        self._held = np.zeros(self._reach, np.float32)
        self._received = self._given = 0

    def __call__(self, block: Samples, last: bool) -> Samples:
        up, down, reach = self._up, self._down, self._reach
        self._received += len(block)
        held = np.concatenate([self._held, block, np.zeros(2 * reach + 1 if last else 0, np.float32)])
        if last:
            total = (2 * self._received * up + down) // (2 * down)
        elif self._received > 2 * reach:
            total = -((reach - self._received) * up // down)
        else:
            total = 0
        origin = self._given * down // up
        result = np.empty(total - self._given, np.float32)
        for start in range(0, len(result), _OUTPUTS_AT_ONCE):
            part = result[start : start + _OUTPUTS_AT_ONCE]
            outputs = self._given + start + np.arange(len(part), dtype=np.int64)
            windows = sliding_window_view(held, self._taps.shape[1])[outputs * down // up - origin]
            np.einsum("nk,nk->n", windows, self._taps[outputs % up], out=part)
        if total and not self._given:
            # soxr drops what its first stage rings before time zero, so the opening is its own.
            opening = min(reach * up // down, total)
            result[:opening] = soxr.resample(held[reach : 3 * reach + 1], down, up)[:opening]
        self._held, self._given = held[total * down // up - origin :].copy(), total
        return result
