"""Batches of crops from cached clips, which loader workers draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset

from ..synthesis.clips import CLIP_SECONDS, delayed, marks
from .cache import CachedClip

# This fills up the shorter lists of onsets. It lies so far outside a crop that its target is zero.
_NO_ONSET = marks([-100.0])


class Pool(NamedTuple):
    """Clips that fill a `share` of each batch.

    Attributes:
        label: Their class, for a classifier.
        teacher_share: How much of their target is a teacher's output, for a head.
    """

    clips: list[CachedClip]
    share: float
    label: int = 0
    teacher_share: float = 0.0


class Batch(NamedTuple):
    """Crops of cached features, or else the whole clips to compute those from.

    Attributes:
        arrays: The `(batch, frames, n)` crops of each feature, and last of any teacher's output.
        audio: Without `arrays`, the `(batch, time)` clips, and for a teacher those before they were rough.
        first: The frame at which each crop starts.
        opening: The sample at which a file begins in each clip.
        onsets: `(batch, onsets, 5)` marks, timed from the start of the crop.
        label, teacher_share: Those of each clip's pool.
    """

    arrays: list[Tensor]
    audio: list[Tensor]
    first: Tensor
    opening: Tensor
    onsets: Tensor
    label: Tensor
    teacher_share: Tensor


@dataclass
class Crops(Dataset[Batch]):
    """Gives the batch for a `(seed, rank, step)`. It depends on nothing else, so resuming is exact.

    Attributes:
        names: The cached arrays to crop. Without any, a batch holds audio.
        teacher: The name of a teacher's output, which only the pools that it teaches have.
        size, frames: The number of crops in a batch, and of frames in a crop.
        stride: A crop starts on a multiple of so many frames.
    """

    pools: Sequence[Pool]
    names: Sequence[str]
    teacher: str | None
    size: int
    frames: int
    frame_rate: float
    stride: int

    def _first_frame(self, clip: CachedClip, rng: Generator) -> int:
        """Choose where a crop starts. Its middle stays near the sound, as much of a clip may be silent."""
        start, stop = (round(seconds * self.frame_rate) - self.frames // 2 for seconds in clip.sounding)
        last = max(int(CLIP_SECONDS * self.frame_rate) + 1 - self.frames, 0)
        # The start of a file is one moment in thousands, and would hardly be learnt.
        if clip.opening >= 0 and rng.random() < 0.5:
            stop = start + self.frames // 4
        low, high = np.clip([start - self.frames // 4, stop], 0, last)
        return int(rng.integers(low, high + 1)) // self.stride * self.stride

    def __getitem__(self, key: tuple[int, int, int]) -> Batch:
        rng, shares = np.random.default_rng(key), np.array([pool.share for pool in self.pools]) + 1e-9
        pools = [self.pools[n] for n in rng.choice(len(shares), self.size, p=shares / shares.sum())]
        clips = [pool.clips[rng.integers(len(pool.clips))] for pool in pools]
        return self.cut(pools, clips, [self._first_frame(clip, rng) for clip in clips])

    def cut(self, pools: list[Pool], clips: list[CachedClip], firsts: list[int]) -> Batch:
        """Make a batch of these clips of these pools, each cropped from its first frame."""
        crops = list(zip(pools, clips, firsts, strict=True))
        arrays = [[clip.read(name, first, self.frames) for _, clip, first in crops] for name in self.names]
        audio = []
        if not arrays:
            audio = [[clip.samples(clean) for clip in clips] for clean in sorted({False, bool(self.teacher)})]
        elif self.teacher:
            nothing = np.zeros((self.frames, 1), np.float16)
            outputs = [
                c.read(self.teacher, at, self.frames) if p.teacher_share else nothing for p, c, at in crops
            ]
            arrays.append(list(np.broadcast_arrays(*outputs)))
        onsets = np.tile(_NO_ONSET, (len(clips), max(1, *(len(clip.onsets) for clip in clips)), 1))
        for row, (_, clip, first) in zip(onsets, crops, strict=True):
            row[: len(clip.onsets)] = delayed(clip.onsets, -first / self.frame_rate)
        return Batch(
            [torch.from_numpy(np.stack(rows)) for rows in arrays],
            [torch.from_numpy(np.stack(rows)) for rows in audio],
            torch.tensor(firsts),
            torch.tensor([clip.opening for clip in clips]),
            torch.from_numpy(onsets).float(),
            torch.tensor([pool.label for pool in pools]),
            torch.tensor([float(pool.teacher_share) for pool in pools]),
        )
