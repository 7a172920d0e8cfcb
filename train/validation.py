"""Scoring a head on held-out audio, with the same code that `detect` runs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from torchonset.detector import Detector
from torchonset.evaluation.sweep import Curve, Labelled, plateau_middle, pool_curves, sweep_thresholds
from torchonset.inference.analysis import analyse
from torchonset.io.audio import Audio, load_audio
from torchonset.io.selection import Selection

from .config import Data
from .data.cache import AUDIO, CachedClip
from .data.recordings import LONGEST_HELD, Recording
from .synthesis.clips import CLIP_SECONDS, RATE

_THRESHOLDS = np.arange(0.15, 0.76, 0.025).round(3).tolist()
# Seconds read on either side of a stretch, so that its edges do not sound like cuts.
_MARGIN = 3.0

Example = Recording | CachedClip


@dataclass(frozen=True, eq=False)
class LoadedExample:
    """Audio with its true onsets, ready for any number of detectors. Only the `checked` seconds count."""

    audio: Audio | Path
    truth: NDArray[np.float64]
    checked: tuple[float, float] = (-math.inf, math.inf)

    def analysed(self, detector: Detector) -> Labelled:
        """The true onsets, and the detector's strength where they were checked."""
        analysis = analyse(detector, self.audio)
        seconds = torch.arange(len(analysis.strength), dtype=torch.float64) / detector.frame_rate
        checked = (seconds > self.checked[0]) & (seconds < self.checked[1])
        return self.truth, replace(analysis, strength=analysis.strength * checked)


def load_example(example: Example) -> LoadedExample:
    """A long file is left to be streamed. All else is decoded once."""
    if isinstance(example, CachedClip):
        audio = Audio(example.read(AUDIO).astype(np.float32), RATE, CLIP_SECONDS)
        return LoadedExample(audio, example.onsets[:, 0])
    if example.start is None:
        is_long = example.duration > LONGEST_HELD
        return LoadedExample(example.audio if is_long else load_audio(example.audio, RATE), example.onsets)
    lead = min(_MARGIN, example.start)
    around = Selection(example.start - lead, example.start + example.duration + _MARGIN)
    checked = (lead - 0.01, lead + example.duration + 0.01)
    return LoadedExample(load_audio(example.audio, RATE, around), example.onsets + lead, checked)


def best_threshold(
    detector: Detector, examples: Sequence[Example], data: Data, fixed: float | None
) -> dict[str, float]:
    """The best "threshold" unless it is `fixed`, and F there: the "score" of all, and of each set."""
    curves: dict[str, Curve] = defaultdict(dict)
    for example in examples:
        name = example.set if isinstance(example, Recording) else ""
        curve = sweep_thresholds(
            [load_example(example).analysed(detector)],
            _THRESHOLDS if fixed is None else [fixed],
            window=data.settings_of(name).window,
        )
        for key in dict.fromkeys(["score", name or "score"]):
            curves[key] = pool_curves([curves[key], curve])
    best = plateau_middle(curves["score"])
    return {name: curve[best].f_measure for name, curve in curves.items()} | {"threshold": best}
