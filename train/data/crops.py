"""Batches of crops from cached clips, drawn by loader workers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset

from ..synthesis.clips import CLIP_SECONDS, marks
from .cache import CachedClip

# Fills up the shorter lists of onsets: so far outside a crop that its target is zero.
_NO_ONSET = marks([-100.0])


@dataclass(frozen=True, eq=False)
class Pool:
    """Clips that fill a `share` of each batch. `label` is their class, and `taught` a teacher's share."""

    clips: list[CachedClip]
    share: float
    label: int = 0
    taught: float = 0.0


class Batch(NamedTuple):
    """Crops of cached `arrays`; or, where there are none, whole clips as `audio` to compute them from.

    `first` is the frame at which each crop starts, `opening` the sample at which a file does, and
    `onsets` are `(batch, onsets, 3)` marks, timed from the start of the crop; `buried` are those under noise.
    `clean` is `audio` from before it was made rough, if there is a teacher to read it.
    """

    arrays: list[Tensor]
    audio: Tensor
    clean: Tensor
    first: Tensor
    opening: Tensor
    onsets: Tensor
    buried: Tensor
    label: Tensor
    taught: Tensor


def _stacked(onsets: list[NDArray[np.float64]], starts: list[float]) -> Tensor:
    """Each clip's marks, timed from its start, as one `(batch, onsets, 3)` tensor."""
    stacked = np.tile(_NO_ONSET, (len(onsets), max(1, *map(len, onsets)), 1))
    for row, each, start in zip(stacked, onsets, starts, strict=True):
        row[: len(each)] = each - [start, 0, 0]
    return torch.from_numpy(stacked).float()


@dataclass(frozen=True, eq=False)
class Crops(Dataset[Batch]):
    """The batch for a `(seed, rank, step)`. It depends on nothing else, so resuming is exact.

    `names` are the cached arrays to crop, and `teacher` that of a teacher's output, which only the pools that
    it teaches have. Without `names`, the batch holds audio.
    """

    pools: Sequence[Pool]
    names: Sequence[str]
    teacher: str | None
    batch_size: int
    frames: int
    frame_rate: float
    stride: int = 1

    def _first_frame(self, clip: CachedClip, rng: Generator) -> int:
        """Short recordings leave much of a clip silent, so the middle of a crop is kept near the sound."""
        start, stop = (round(seconds * self.frame_rate) - self.frames // 2 for seconds in clip.sounding)
        last = max(int(CLIP_SECONDS * self.frame_rate) + 1 - self.frames, 0)
        # The start of a file is one moment in thousands, and would hardly be learnt.
        if clip.opening >= 0 and rng.random() < 0.5:
            stop = start + self.frames // 4
        low, high = np.clip([start - self.frames // 4, stop], 0, last)
        return int(rng.integers(low, high + 1)) // self.stride * self.stride

    def __getitem__(self, key: tuple[int, int, int]) -> Batch:
        rng, shares = np.random.default_rng(key), np.array([pool.share for pool in self.pools]) + 1e-9
        pools = [self.pools[n] for n in rng.choice(len(shares), self.batch_size, p=shares / shares.sum())]
        clips = [pool.clips[rng.integers(len(pool.clips))] for pool in pools]
        crops = [(clip, self._first_frame(clip, rng)) for clip in clips]
        arrays = [
            np.stack([clip.read(name, first, self.frames) for clip, first in crops]) for name in self.names
        ]
        audio = clean = np.zeros(0, np.float16)
        if not arrays:
            audio = np.stack([clip.samples() for clip in clips])
            clean = np.stack([clip.samples(clean=True) for clip in clips]) if self.teacher else clean
        elif self.teacher:
            arrays.append(np.zeros((len(clips), self.frames, 1), np.float16))
            for row, pool, (clip, first) in zip(arrays[-1], pools, crops, strict=True):
                if pool.taught:
                    row[:] = clip.read(self.teacher, first, self.frames)
        starts = [first / self.frame_rate for _, first in crops]
        return Batch(
            [torch.from_numpy(array) for array in arrays],
            torch.from_numpy(audio),
            torch.from_numpy(clean),
            torch.tensor([first for _, first in crops]),
            torch.tensor([clip.opening for clip in clips]),
            _stacked([clip.onsets for clip in clips], starts),
            _stacked([marks(clip.buried) for clip in clips], starts),
            torch.tensor([pool.label for pool in pools]),
            torch.tensor([float(pool.taught) for pool in pools]),
        )
