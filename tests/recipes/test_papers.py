"""Floors under the defaults' figures in docs/papers.md."""

from functools import cache

import numpy as np
import pytest
from papers.defaults import FUSIONS, PUBLISHED
from papers.scoring import HELD_OUT, TUNING, load, peaks

from torchonset import create_detector

pytestmark = pytest.mark.slow


@cache
def found(data, method):
    return peaks(create_detector(method), load(data, PUBLISHED[method][0]))


@pytest.mark.parametrize("method", PUBLISHED)
def test_the_papers_figure_is_reached_and_the_default_threshold_is_near_the_best(data, method):
    (name, published), result = PUBLISHED[method], found(data, method)
    # Six of Bello's 23 recordings are not to be had.
    assert result.f >= published - 0.03 * (name == "bello")
    assert result.at(create_detector(method).threshold).f_measure >= result.f - 0.02


@pytest.mark.parametrize("method", PUBLISHED)
def test_onsets_lie_in_the_middle_of_the_window_that_they_are_scored_in(data, method):
    threshold = create_detector(method).threshold
    gaps = np.concatenate(
        [
            np.subtract.outer(times[strengths >= threshold], recording.truth).ravel()
            for recording, times, strengths in found(data, method).items
        ]
    )
    assert abs(np.median(gaps[np.abs(gaps) < 0.05])) < 0.01


@pytest.mark.parametrize("method", PUBLISHED)
def test_it_is_reached_on_the_folds_that_were_not_searched(data, method):
    # `ica` is .003 short, as docs/papers.md reports.
    assert found(data, method).of(folds=HELD_OUT).f >= PUBLISHED[method][1] - 0.005 * (method == "ica")


@pytest.mark.parametrize(
    ("method", "folds", "gain"),
    [
        ("fusion", TUNING, 0.03),
        ("fusion", HELD_OUT, 0.015),  # measured: .019
        ("auditory-fusion", TUNING, 0.03),
        ("auditory-fusion", HELD_OUT, 0.03),
    ],
)
def test_a_fusion_beats_its_best_member(data, method, folds, gain):
    best = max(found(data, member).of(folds=folds).f for member in FUSIONS[method])
    assert found(data, method).of(folds=folds).f >= best + gain
