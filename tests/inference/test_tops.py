"""Peaks that are picked for many curves at once."""

import pytest
import torch

from torchonset.core.picking import PeakPicker, peak_positions
from torchonset.inference.tops import tops_of


@pytest.mark.parametrize("after", [0.0, 0.02, 0.1])
@pytest.mark.parametrize("gap", [0.0, 0.02, 0.15])
def test_each_curve_gets_exactly_the_peaks_that_it_has_alone(after, gap):
    picker, generator = PeakPicker(100, before=0.02, after=after, gap=gap), torch.Generator().manual_seed(0)
    curves = [torch.rand(size, generator=generator) for size in (1, 2, 40, 1, 300, 7, 7, 7, 7, 3)]
    for curve, tops in zip(curves, tops_of(picker, curves, 0.4), strict=True):
        frames = picker(curve, 0.4).nonzero()[:, 0]
        assert tops.frames.tolist() == frames.tolist() and tops.heights.tolist() == curve[frames].tolist()
        assert tops.positions.tolist() == peak_positions(curve, frames).tolist()
