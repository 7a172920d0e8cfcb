"""Keeping decoded sound at the times that its container states, as a player does.

Timestamps can disagree with the count of samples in four ways, which differ in what comes after:

- Jitter passes, and is ignored.
- A dropout or an overlap is sudden and lasts. The sound is moved, which leaves a gap or cuts the overlap.
- A clock that drifts builds up slowly. The sound is resampled, as any splice would be an onset.
- A clock that starts again, as in joined broadcasts, is ignored.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache
from statistics import median

import numpy as np
from numpy.typing import NDArray

from torchonset.io.audio.source import Frames

# All in seconds. Sound within TOLERANCE of its timestamps is passed on sample for sample.
TOLERANCE = 0.005
SHORTEST_GAP = 0.015
LARGEST_ERROR = 0.1
_LOOK_AHEAD = 1.0
_CATCH_UP = 0.5
_SMOOTHING = 0.15
# Timestamps that run away faster than this are no clock to follow.
_LARGEST_DRIFT = 0.03
_TAPS, _PHASES = 32, 4096


def follow_timestamps(
    pieces: Iterable[tuple[int | None, Frames]], rate: int, first_gap: float = SHORTEST_GAP
) -> Iterator[tuple[int, Frames]]:
    """Place pieces of sound.

    Args:
        pieces: Each has its timestamp in frames, or None if it just follows the one before.
        first_gap: The shortest gap that counts after the first piece.

    Yields:
        The number of each piece's first frame, and the piece.
    """
    queue = _Queue(pieces)
    # A piece's position is `count + shift`, and its timestamp is `count + offset`.
    shift: int | None = None
    count = ignored = 0
    recent: deque[int] = deque(maxlen=25)
    drifting, speed, owed, before = False, 0.0, 0.0, None
    for index, (offset, piece) in enumerate(queue):
        shift = offset if shift is None else shift
        shortest_gap = rate * (first_gap if index == 1 else SHORTEST_GAP)
        error, length = offset - ignored - shift, len(piece)
        if drifting or abs(error) > min(rate * TOLERANCE, shortest_gap):
            offsets, span = queue.offsets_ahead(round(rate * _LOOK_AHEAD))
            errors = [error, *(each - ignored - shift for each in offsets)]
            half = (len(errors) + 1) // 2
            steady = abs(median(errors[-half:]) - median(errors[:half])) <= _LARGEST_DRIFT * span / 2
            # What every packet of the next second agrees on, and how much of that is new.
            lasting = max(0, min(errors)) + min(0, max(errors))
            sudden = lasting - max(recent) if lasting > 0 else min(recent) - lasting if lasting else 0
            step = min(error, round(median(errors)), key=abs)
            if lasting < -rate * LARGEST_ERROR:
                ignored, error = ignored + step, 0
                recent.clear()
            elif lasting > rate * LARGEST_ERROR or (
                sudden > shortest_gap and len(errors) > 2 and (steady or lasting > 0)
            ):
                shift, error = shift + step, 0
                recent.clear()
            elif drifting := drifting or (steady and len(errors) > 2 and abs(lasting) > rate * TOLERANCE):
                wanted = np.clip(median(errors) / (rate * _CATCH_UP), -_LARGEST_DRIFT, _LARGEST_DRIFT)
                speed += (wanted * steady - speed) * min(1.0, length / (rate * _SMOOTHING))
                owed += speed * length
        recent.append(error)
        added, placed = round(owed), piece
        if added and before is not None and (after := queue.next_piece()) is not None and length + added > 0:
            placed, owed = _stretched(before, piece, after, length + added), owed - added
        yield count + shift, placed
        count, shift, before = count + length, shift + len(placed) - length, piece


class _Queue:
    """Pieces with their offsets: timestamp minus frames so far. It decodes ahead only when asked to."""

    def __init__(self, pieces: Iterable[tuple[int | None, Frames]]) -> None:
        self._pieces = (each for each in pieces if len(each[1]))
        self._waiting: deque[tuple[int, Frames]] = deque()
        self._offset = self._decoded = self._given = 0

    def __iter__(self) -> Iterator[tuple[int, Frames]]:
        while self._waiting or self._decode():
            self._given += len(self._waiting[0][1])
            yield self._waiting.popleft()

    def offsets_ahead(self, frames: int) -> tuple[list[int], int]:
        """Those of the pieces in at least the next `frames` frames, and how many frames they hold."""
        while (self._decoded - self._given < frames or len(self._waiting) < 4) and self._decode():
            pass
        return [offset for offset, _ in self._waiting], self._decoded - self._given

    def next_piece(self) -> Frames | None:
        return self._waiting[0][1] if self._waiting or self._decode() else None

    def _decode(self) -> bool:
        stamp, piece = next(self._pieces, (None, None))
        if piece is None:
            return False
        self._offset = self._offset if stamp is None else stamp - self._decoded
        self._waiting.append((self._offset, piece))
        self._decoded += len(piece)
        return True


def _stretched(before: Frames, piece: Frames, after: Frames, length: int) -> Frames:
    """Resample `(frames, channels)` to `length` frames, so that it still joins its neighbours."""
    reach = _TAPS // 2
    lacking = max(0, reach - len(before)), max(0, reach + 1 - len(after))
    padded = np.pad(np.concatenate([before[-reach:], piece, after[: reach + 1]]), (lacking, (0, 0)), "edge")
    whole, phase = np.divmod(np.arange(length) * (len(piece) * _PHASES) // length, _PHASES)
    windows = np.lib.stride_tricks.sliding_window_view(padded, _TAPS, axis=0)[whole + 1]
    return np.einsum("fct,ft->fc", windows, _sinc_table()[phase]).astype(piece.dtype, copy=False)


@cache
def _sinc_table() -> NDArray[np.float32]:
    """`(phases, taps)`: a Blackman-windowed sinc for each fraction of a frame. The first changes nothing."""
    distance = np.arange(1 - _TAPS // 2, _TAPS // 2 + 1) - np.arange(_PHASES)[:, None] / _PHASES
    angle = 2 * np.pi * distance / _TAPS
    return (np.sinc(distance) * (0.42 + 0.5 * np.cos(angle) + 0.08 * np.cos(2 * angle))).astype(np.float32)
