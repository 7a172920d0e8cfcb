"""Score each class by itself, and count which classes are taken for which."""

from collections import Counter

import numpy as np
from mir_eval.util import match_events

from torchonset.evaluation.scoring import DEFAULT_WINDOW, Matching, Score, match_onsets
from torchonset.io.annotations.labels import Labels
from torchonset.onsets import Onsets

# Counts by the true class and the one that was found.
Confusions = Counter[tuple[str, str]]
Matchings = dict[str, Matching]


def score_classes(reference: Labels, estimated: Labels | Onsets, **tolerances: float) -> dict[str, Score]:
    """Score each class that either side has. An onset is a hit only if its class is right too.

    Args:
        reference: The true labels. Only their checked stretches count.
        estimated: What was found.
        tolerances: `window` and `merge`, as for `score_onsets`. Merging keeps to one class.

    Example:
        >>> truth = Labels([0.5, 0.5, 1.0], classes=["kick", "hihat", "snare"])
        >>> scores = score_classes(truth, Labels([0.51, 1.0], classes=["kick", "tom"]))
        >>> {name: score.f_measure for name, score in scores.items()}
        {'hihat': 0.0, 'kick': 1.0, 'snare': 0.0, 'tom': 0.0}
    """
    return {name: each.score for name, each in _match_classes(reference, estimated, tolerances).items()}


def count_confusions(reference: Labels, estimated: Labels | Onsets, **tolerances: float) -> Confusions:
    """Count, by true and found class, the misses at whose time a false alarm of another class was found.

    Args:
        reference, estimated, tolerances: As for `score_classes`.

    Example:
        >>> count_confusions(Labels([1.0], classes=["snare"]), Labels([1.01], classes=["tom"]))
        Counter({('snare', 'tom'): 1})
    """
    matchings = _match_classes(reference, estimated, tolerances).items()
    window = tolerances.get("window", DEFAULT_WINDOW)
    missed = [(time, name) for name, each in matchings for time in each.misses]
    false = [(time, name) for name, each in matchings for time in each.false_alarms]
    pairs = match_events([time for time, _ in missed], np.array([time for time, _ in false]), window)
    return Counter((missed[one][1], false[other][1]) for one, other in pairs)


def _match_classes(reference: Labels, estimated: Labels | Onsets, tolerances: dict[str, float]) -> Matchings:
    """Match the true and the found onsets of each class by themselves, in the checked stretches."""
    found = Labels.from_onsets(estimated) if isinstance(estimated, Onsets) else estimated
    sides = [labels.select(reference.covers(labels.times)) for labels in (reference, found)]
    matchings = {}
    for name in sorted({name for side in sides for name in side.class_names}):
        truth, guesses = (side.times[np.full(len(side.times), side.classes == name)] for side in sides)
        matchings[name] = match_onsets(truth, guesses, **tolerances)
    return matchings
