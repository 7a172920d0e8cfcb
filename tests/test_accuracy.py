"""Floors under the figures of the manual. benchmarks/ prints them in full."""

import numpy as np
import pytest
from accuracy import mp3, telephone
from support import MIXED_MUSIC, RATE, pooled_f, recordings, samples_of

from torchonset import classify, create_detector

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "sets", "folds", "window", "least"),
    [
        ("superflux", MIXED_MUSIC, (), 0.025, 0.836),
        ("complexflux", MIXED_MUSIC, (), 0.025, 0.828),
        ("learned", MIXED_MUSIC, "5", 0.025, 0.917),
        ("learned", ["singing"], "5", 0.05, 0.906),
        ("learned-full", MIXED_MUSIC, "5", 0.025, 0.92),
        ("learned-full", ["singing"], "5", 0.05, 0.905),
        ("learned-open", MIXED_MUSIC, "5", 0.05, 0.88),
        ("learned-online", MIXED_MUSIC, "5", 0.025, 0.88),
    ],
)
def test_default_settings(data, method, sets, folds, window, least):
    assert pooled_f(create_detector(method), recordings(data, sets, folds), window) >= least


@pytest.mark.parametrize("change", [telephone, mp3])
def test_poor_copies_of_solo_recordings_score_like_the_originals(data, change):
    pairs = recordings(data, ["holzapfel", "singing", "modal"], "5")
    assert pooled_f(create_detector(), pairs, change=change) >= pooled_f(create_detector(), pairs) - 0.03


def test_the_classifier_on_fold_5(data):
    right = {}
    for pair in recordings(data, folds="5"):
        if family := pair.tags["family"]:
            right.setdefault(family, []).append(
                next(iter(classify(samples_of(pair.partner), RATE))) == family
            )
    assert np.mean(np.concatenate(list(right.values()))) >= 0.9
    assert np.mean([np.mean(each) for each in right.values()]) >= 0.85
