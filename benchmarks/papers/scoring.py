"""Scoring many variants of a method on the same recordings, with each feature computed once."""

import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import support

# isort: split
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchonset import Detector
from torchonset.core.framewise import Feature
from torchonset.evaluation import Score, merge_close, score_onsets
from torchonset.fusion.decision import DecisionFusion
from torchonset.inference.analysis import Analysis
from torchonset.io.annotations import read_onsets
from torchonset.strength.curve import CurveDetector

TUNING, HELD_OUT = "0123", "45"
# Frames of silence on each side of the kept features: more than any novelty and baseline look across.
_MARGIN = 160
_MEMORY = 2**31
_features: dict[tuple[str, str], Tensor] = {}
# Set this to keep the slow features between runs.
folder: Path | None = None


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    samples: np.ndarray
    truth: np.ndarray
    fold: str = ""
    family: str = ""


@cache
def load(data: Path, *sets: str, folds: str = "") -> list[Recording]:
    return [
        Recording(
            pair.tags["audio"],
            support.samples_of(pair.partner),
            merge_close(read_onsets(pair.reference)),
            pair.tags["fold"],
            pair.tags["family"],
        )
        for pair in support.recordings(data, sets, folds)
    ]


def _identity(feature: Feature) -> str:
    digest = hashlib.md5()
    for module in feature.modules():
        plain = {key: value for key, value in vars(module).items() if isinstance(value, int | float | list)}
        digest.update(repr((type(module).__name__, plain | {"training": 0})).encode())
    for buffer in feature.buffers():
        digest.update(buffer.numpy().tobytes())
    return digest.hexdigest()


def _frames(feature: Feature, identity: str, recording: Recording) -> Tensor:
    key = identity, recording.name
    if key in _features:
        return _features[key]
    path = folder and folder / f"{hashlib.md5(repr(key).encode()).hexdigest()}.npy"
    if path and path.exists():
        frames = torch.from_numpy(np.load(path))
    else:
        frames = feature(F.pad(torch.from_numpy(recording.samples), [_MARGIN * feature.hop] * 2))[None]
        if path and feature.channels <= 256:
            np.save(path, frames.numpy())
    while sum(kept.nbytes for kept in _features.values()) > _MEMORY:
        del _features[next(iter(_features))]
    return _features.setdefault(key, frames)


def _curves(detector: Detector, recordings: Sequence[Recording], keep: bool) -> list[Tensor]:
    if isinstance(detector, DecisionFusion):
        parts = [_curves(member, recordings, keep) for member in detector.members]
        return [torch.cat(each, -1) for each in zip(*parts, strict=True)]
    if not (keep and isinstance(detector, CurveDetector)):
        return [detector.frames(torch.from_numpy(each.samples))[None] for each in recordings]
    identity = _identity(detector.feature)
    frames = (_frames(detector.feature, identity, each) for each in recordings)
    return [detector.curves(each)[:, _MARGIN:-_MARGIN] for each in frames]


@dataclass(frozen=True)
class Peaks:
    """Every peak of a detector, however weak: for each recording, their times and their strengths."""

    items: list[tuple[Recording, np.ndarray, np.ndarray]]
    window: float = 0.05

    def of(self, *, folds: str = "", families: Collection[str] = ()) -> "Peaks":
        kept = [item for item in self.items if not folds or item[0].fold in folds]
        return Peaks([item for item in kept if not families or item[0].family in families], self.window)

    def at(self, threshold: float) -> Score:
        scores = (
            score_onsets(recording.truth, times[strengths >= threshold], window=self.window, merge=0)
            for recording, times, strengths in self.items
        )
        return sum(scores, Score())

    def _ranked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Thresholds from the highest down, with the hits and the detections at each.

        Each annotation goes to the strongest peak that has it as its nearest, which is close to the
        true matching and far faster. It only chooses thresholds: `at` scores them.
        """
        heights, hits = [], []
        for recording, times, strengths in self.items:
            order, truth = np.argsort(-strengths), recording.truth
            hit = np.zeros(len(times))
            if len(truth):
                nearest = np.searchsorted((truth[1:] + truth[:-1]) / 2, times[order])
                close = np.flatnonzero(np.abs(truth[nearest] - times[order]) <= self.window)
                hit[close[np.unique(nearest[close], return_index=True)[1]]] = 1
            heights.append(strengths[order])
            hits.append(hit)
        height = np.concatenate([*heights, [0.0]])
        order = np.argsort(-height)
        last = np.flatnonzero(np.diff(height[order], append=-1) < -1e-5 * height[order])
        return height[order][last], np.concatenate([*hits, [0]])[order].cumsum()[last], last + 1

    def best_threshold(self) -> float:
        thresholds, hits, found = self._ranked()
        return float(thresholds[np.argmax(hits / (found + sum(len(item[0].truth) for item in self.items)))])

    def threshold_for(self, wanted_hits: int) -> float:
        thresholds, hits, _ = self._ranked()
        return float(thresholds[min(np.searchsorted(hits, wanted_hits), len(hits) - 1)])

    def best(self) -> Score:
        return self.at(self.best_threshold())

    @property
    def f(self) -> float:
        """F at the best threshold, as the papers score."""
        return self.best().f_measure

    def each_best(self) -> Score:
        """With a threshold of its own for each recording."""
        return sum((Peaks([item], self.window).best() for item in self.items), Score())

    def moved(self, seconds: float) -> "Peaks":
        return Peaks([(each, times + seconds, height) for each, times, height in self.items], self.window)


@torch.inference_mode()
def peaks(detector: Detector, recordings: Iterable[Recording], *, keep: bool = True) -> Peaks:
    """With `keep`, the features stay in memory for the next variant."""
    recordings, items = list(recordings), []
    for recording, curves in zip(recordings, _curves(detector, recordings, keep), strict=True):
        length = len(recording.samples)
        strength = detector.finish(curves, torch.tensor([length]))[0]
        found = Analysis(detector, strength, support.RATE, length / support.RATE).onsets(0.0)
        items.append((recording, found.times, found.strengths.astype(float)))
    return Peaks(items)
