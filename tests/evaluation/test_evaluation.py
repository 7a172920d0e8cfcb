import mir_eval
import numpy as np
import pytest

from torchonset.errors import TorchonsetError
from torchonset.evaluation import (
    Score,
    match_onsets,
    merge_close,
    score_onsets,
    threshold_curve,
    window_curve,
)


@pytest.mark.parametrize("seed", range(20))
def test_agrees_with_mir_eval(seed):
    generator = np.random.default_rng(seed)
    reference, estimated = (np.sort(generator.uniform(0, 5, generator.integers(1, 120))) for _ in range(2))
    score = score_onsets(reference, generator.permutation(estimated), merge=0)
    expected = mir_eval.onset.f_measure(reference, estimated)
    assert (score.f_measure, score.precision, score.recall) == pytest.approx(expected)
    matching = match_onsets(reference, estimated, merge=0)
    assert np.abs(matching.errors).max() <= 0.05
    assert sorted([*matching.hits, *matching.false_alarms]) == estimated.tolist()


def test_counts_and_timing_after_a_day():
    score = score_onsets(86_000 + np.array([1.0, 2.0, 3.0]), 86_000 + np.array([1.01, 1.97, 5.0, 6.0]))
    assert (score.hits, score.false_alarms, score.misses) == (2, 2, 1)
    assert (score.mean_error, score.mean_absolute_error) == pytest.approx((-0.01, 0.02))


def test_the_nearer_of_two_candidates_is_the_hit():
    assert match_onsets([1.0], [0.96, 1.001]).hits.tolist() == [1.001]
    assert match_onsets([0.96, 1.001], [1.0]).misses.tolist() == [0.96]


def test_the_edge_of_the_window_is_inside():
    assert all(score_onsets([n / 100], [(n + 5) / 100]).hits for n in range(200))


def test_merging_runs_left_to_right():
    assert merge_close([1.0, 1.02, 1.04, 1.08, 2.0]) == pytest.approx([1.025, 1.08, 2.0])
    assert score_onsets([1.0, 1.02], [1.0]).misses == 0
    assert score_onsets([1.0, 1.02], [1.0], merge=0).misses == 1


def test_pooling_adds_counts_not_ratios():
    scores = [score_onsets([1, 2, 3], [1, 2, 3]), score_onsets([1], []), score_onsets([], [])]
    assert sum(scores) == sum(scores, Score()) == Score(hits=3, misses=1)
    assert sum(scores).recall == 0.75
    assert scores[2].f_measure == 0


def test_curves():
    times, strengths = np.array([1.02, 2.0, 2.5]), np.array([3, 2, 1])
    by_threshold = threshold_curve([1, 2], lambda level: times[strengths >= level], [1, 2, 3])
    assert [(s.precision, s.recall) for s in by_threshold.values()] == [(2 / 3, 1), (1, 1), (1, 0.5)]
    assert [score.hits for score in window_curve([1, 2], times, [0.01, 0.03]).values()] == [1, 2]


@pytest.mark.parametrize(
    ("times", "options"), [([np.nan], {}), ([[1]], {}), ([1], {"window": 0}), ([1], {"merge": -1})]
)
def test_bad_arguments(times, options):
    with pytest.raises(TorchonsetError):
        score_onsets([1.0], times, **options)
