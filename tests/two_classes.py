"""A detector with classes that needs no training, and sounds whose classes, starts and ends are known."""

import numpy as np
import torch

from torchonset import Detector, PeakPicker

RATE = 44100
HERTZ = {"low": 300.0, "high": 3000.0}


class TwoTones(Detector):
    """A class starts where the amplitude at its frequency rises, and ends where it falls."""

    def __init__(self, names=tuple(HERTZ), thresholds=(0.05, 0.05), ends=True):
        super().__init__(RATE, 100, threshold=0.05, picker=PeakPicker(100))
        self.classes, self.class_thresholds, self.learnt_ends = list(names), list(thresholds), ends
        self.curve_count = 2
        phases = 2 * torch.pi * torch.tensor(list(HERTZ.values()))[:, None] * torch.arange(882) / RATE
        taper = torch.hann_window(882)
        self.register_buffer("waves", (torch.cat([phases.cos(), phases.sin()]) * taper * 2 / taper.sum()).T)
        self.set_reach(441, 441)

    def interior(self, segment):
        return (segment.unfold(1, 882, self.hop)[:, :-1] @ self.waves).unflatten(-1, (2, 2)).norm(dim=-2)

    def finish_reach(self):
        return 1, 1

    def combine(self, curves, valid):
        return self._changes(curves).relu().amax(-1)

    def outputs(self, curves, lengths):
        changes = self._changes(curves) * self.valid_frames(curves, lengths).unsqueeze(-1)
        found = {"onset": self.finish(curves, lengths), "classes": changes.relu()}
        return found | {"ends": (-changes).relu()} if self.learnt_ends else found

    def _changes(self, curves):
        padded = torch.nn.functional.pad(curves, [0, 0, 1, 1])
        return padded[:, 2:] - padded[:, :-2]


def tones(notes, seconds):
    """Samples of `(class, start, end, amplitude)` notes."""
    time = np.arange(round(seconds * RATE)) / RATE
    parts = (
        amplitude * np.sin(2 * np.pi * HERTZ[name] * (time - start)) * ((time >= start) & (time < end))
        for name, start, end, amplitude in notes
    )
    return sum(parts, np.zeros(len(time))).astype(np.float32)


# The last two start together, and the high note before them begins inside a low one.
NOTES = [
    ("low", 0.2, 0.8, 0.4),
    ("high", 0.5, 0.6, 0.1),
    ("low", 1.2, 1.3, 0.2),
    ("high", 1.2, 1.5, 0.3),
]
SAMPLES = tones(NOTES, 2.0)
