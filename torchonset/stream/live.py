"""The two stages of a stream: samples to strength, and strength to onsets."""

import math

import numpy as np
import torch

from torchonset.core.picking import peak_positions
from torchonset.detector import Detector
from torchonset.stream.frames import Array, History
from torchonset.stream.steps import strength_step

# Seconds that a note may take to reach `min_level`.
_LONGEST_ATTACK = 0.1

# A frame's strength, and the largest sample of the hop before it.
Frame = tuple[float, float]


class LiveStrength:
    """Samples to strength. Frames are computed singly, so not even rounding depends on the blocks."""

    def __init__(self, detector: Detector) -> None:
        hop = detector.hop
        self._detector, self._step = detector, strength_step(detector)
        # A frame is certain when its reach has come, and the end guard can no longer cover it.
        self._wait = max(detector.reach_after + 1, detector.end_guard)
        self._size = (detector.frames_before + 1 + detector.frames_after) * hop
        self._known = detector.frames_before * hop + self._wait
        self._segment = np.zeros(max(self._size, self._known), np.float32)
        # Silence comes before a recording, and it leaves its mark on the step's state.
        self._frame = -detector.frames_before - math.ceil(self._wait / hop)
        self._pending = np.zeros(0, np.float32)
        self.push(np.zeros((1 - self._frame) * hop - self._wait, np.float32))

    def push(self, samples: Array) -> list[Frame]:
        hop, known, segment = self._detector.hop, self._known, self._segment
        pending = np.concatenate([self._pending, samples])
        used = len(pending) - len(pending) % hop
        frames, centre = [], self._detector.frames_before * hop
        for fresh in pending[:used].reshape(-1, hop):
            received = segment[:known]
            received[:-hop] = received[hop:]
            received[-hop:] = fresh
            strength = self._step(segment[: self._size], self._frame)
            if self._frame >= 0:
                frames.append((strength, float(np.abs(received[max(centre - hop, 0) :][:hop]).max())))
            self._frame += 1
        self._pending = pending[used:].copy()
        return frames

    def finish(self, samples: Array) -> list[Frame]:
        """The frames up to the end guard, with silence after `samples`."""
        silence = np.zeros(self._wait - self._detector.end_guard, np.float32)
        return self.push(np.concatenate([samples, silence]))


class LivePicker:
    """Strength to onset times, by running the detector's picker on the frames around each candidate."""

    def __init__(self, detector: Detector, threshold: float, min_gap: float, min_level: float | None) -> None:
        picker = detector.picker
        self._detector, self._threshold, self._min_gap = detector, np.float32(threshold), min_gap
        self._centre = picker.before + picker.gap
        self._history = History(self._centre + 1 + picker.after, 2)
        self._least_peak = 0.0 if min_level is None else 10 ** (min_level / 20)
        # The latest onset, until its sound is loud enough.
        self._waiting = -math.inf
        self._frame = -picker.after
        self._last_time = -math.inf

    def push(self, frames: list[Frame]) -> list[float]:
        times = []
        for frame in np.array(frames, np.float32):
            window = self._history.push(frame)
            if (time := self._onset_at_centre(window[:, 0])) is not None:
                self._waiting = time
            recent = self._frame / self._detector.frame_rate - self._waiting < _LONGEST_ATTACK
            if (time is not None or recent) and window[self._centre :, 1].max() >= self._least_peak:
                if self._waiting - self._last_time >= self._min_gap:
                    times.append(self._waiting)
                    self._last_time = self._waiting
                self._waiting = -math.inf
            self._frame += 1
        return times

    def _onset_at_centre(self, window: Array) -> float | None:
        detector, centre = self._detector, self._centre
        left, top, right = window[centre - 1 : centre + 2]
        if top < self._threshold or top <= left or top < right:  # nearly every frame ends here
            return None
        strength = torch.from_numpy(window)
        if not detector.picker(strength, float(self._threshold))[centre]:
            return None
        offset = peak_positions(strength, torch.tensor([centre], device="cpu")).item() - centre
        return max(self._frame + offset, 0.0) * detector.hop / detector.sample_rate
