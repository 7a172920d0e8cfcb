"""Finding the peaks of many curves in one pass. Clip by clip, that would take longer than a GPU's work."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.picking import PeakPicker, peak_positions


class Tops(NamedTuple):
    """The peaks of one curve: their frames, their positions between the frames, and their heights."""

    frames: NDArray[np.int64]
    positions: NDArray[np.float64]
    heights: NDArray[np.float32]


def tops_of(picker: PeakPicker, curves: Sequence[Tensor], threshold: float) -> list[Tops]:
    """Pick the peaks of each `(frames,)` curve on the CPU, with the same results as if it were alone."""
    gap = curves[0].new_zeros(max(picker.reach()))
    joined = torch.cat([part for curve in curves for part in (curve, gap)])
    starts = np.cumsum([0, *(curve.size(0) + gap.size(0) for curve in curves)])
    peaks = picker(joined, threshold).nonzero()[:, 0]
    edges = peaks.numpy().searchsorted(starts)
    origins = torch.from_numpy(starts[:-1].repeat(np.diff(edges)))
    positions = peak_positions(joined, peaks, origins)
    found = (peaks - origins).numpy(), positions.numpy(), joined[peaks].numpy()
    return [Tops(*(each[first:stop] for each in found)) for first, stop in pairwise(edges.tolist())]
