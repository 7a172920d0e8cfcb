"""Scoring a head on held-out audio, by the road that `detect` takes."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from torchonset.detector import Detector
from torchonset.evaluation.sweep import Curve, Labelled, plateau_middle, pool_curves, sweep_thresholds
from torchonset.inference.pipeline import analyse
from torchonset.io.audio import Audio, load_audio
from torchonset.io.selection import Selection

from .config import Data
from .data.cache import AUDIO, CachedClip
from .data.clips import CLIP_SECONDS, RATE
from .data.recordings import LONGEST_HELD, Recording

_THRESHOLDS = np.arange(0.15, 0.76, 0.025).round(3).tolist()
# Seconds heard on either side of a stretch, so that its edges are no cuts.
_MARGIN = 3.0

Example = Recording | CachedClip


class Heard:
    """An example, ready for any number of detectors. A long file is streamed; all else is decoded once."""

    def __init__(self, example: Example) -> None:
        self.source: Audio | Path
        self.checked = (-math.inf, math.inf)
        if isinstance(example, CachedClip):
            self.source = Audio(example.read(AUDIO).astype(np.float32), RATE, CLIP_SECONDS)
            self.truth = example.onsets[:, 0]
        elif example.start is None:
            self.source = (
                example.audio if example.duration > LONGEST_HELD else load_audio(example.audio, RATE)
            )
            self.truth = example.onsets
        else:
            lead = min(_MARGIN, example.start)
            around = Selection(example.start - lead, example.start + example.duration + _MARGIN)
            self.source, self.truth = load_audio(example.audio, RATE, around), example.onsets + lead
            self.checked = (lead - 0.01, lead + example.duration + 0.01)

    def by(self, detector: Detector) -> Labelled:
        """The true onsets, and the detector's strength where they were checked."""
        analysis = analyse(detector, self.source)
        seconds = torch.arange(len(analysis.strength), dtype=torch.float64) / detector.frame_rate
        checked = (seconds > self.checked[0]) & (seconds < self.checked[1])
        return self.truth, replace(analysis, strength=analysis.strength * checked)


def best_threshold(
    detector: Detector, examples: Sequence[Example], data: Data, fixed: float | None
) -> dict[str, float]:
    """The best "threshold" unless it is `fixed`, and F there: the "score" of all, and of each set."""
    curves: dict[str, Curve] = defaultdict(dict)
    for example in examples:
        name = example.set if isinstance(example, Recording) else ""
        curve = sweep_thresholds(
            [Heard(example).by(detector)],
            _THRESHOLDS if fixed is None else [fixed],
            window=data.settings_of(name).window,
        )
        for key in dict.fromkeys(["score", name or "score"]):
            curves[key] = pool_curves([curves[key], curve])
    best = plateau_middle(curves["score"])
    return {name: curve[best].f_measure for name, curve in curves.items()} | {"threshold": best}
