"""Search the settings of a default method on folds 0 to 3, one value at a time, until none gains.

It prints the changes to the recipe as it stands, and the threshold. Folds 4 and 5 are never read.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import support

# isort: split
import numpy as np

from papers.defaults import FORMS, FUSIONS, PUBLISHED
from papers.scoring import TUNING, Recording, load, peaks
from torchonset import Detector, create_detector
from torchonset.fusion.decision import DecisionFusion
from torchonset.recipes import benetos, holzapfel

# Less than this is luck.
LEAST_GAIN = 0.002
PICKING = {
    "picking.smoothing": (0.025, 0.04, 0.055, 0.07, 0.09, 0.11),
    "picking.lag": (-0.0229, -0.0171, -0.0114, -0.0057, 0.0, 0.0057, 0.0114, 0.0229),
    "picking.baseline": ("median", "mean", "fixed"),
    "picking.before": (0.05, 0.1, 0.15, 0.25),
    "picking.after": (0.0, 0.05, 0.1, 0.2),
    "picking.spacing": (0.03, 0.045),
}
SPACES = {
    "phase-slope": {
        "feature.window": (0.0928, 0.116, 0.14, 0.185),
        "feature.bands_per_octave": (2, 3, 6),
        "novelty.graded": (True, False),
        "novelty.level": (0.0, 0.05, 0.1, 0.15),
        "novelty.span": (0.05, 0.08, 0.12),
    },
    "phase-deviation": {
        "feature.window": (0.0232, 0.0464),
        "feature.max_frequency": (4600, 9000, 18000),
        "feature.span": (0.0057, 0.0116),
        "novelty.past": (0.011, 0.017, 0.03, 0.06),
    },
    "ica": {"novelty.span": (0.006, 0.011, 0.017, 0.023), "novelty.depth": (None, 10, 30)},
}
VOTING = {
    "smoothing": (0.07, 0.1, 0.13, 0.16),
    "spacing": (0.03, 0.045),
    "graded": (True, False),
    "sharpness": (0.5, 1, 1.5, 2, 3),
    **{f"weight.{member}": (0.5, 0.75, 1.0, 1.3, 1.7, 2.2) for member in range(3)},
}


@cache
def groups(data: Path, paper_set: str) -> list[list[Recording]]:
    """Each counts alike. Soft onsets are 60% of Holzapfel's set, so they get a group of their own."""
    own, others = load(data, paper_set, folds=TUNING), load(data, "boeck", folds=TUNING)
    if paper_set == "holzapfel":
        solos = own + [each for each in others if "ah_development" in each.name]
        return [solos, [each for each in own if each.family in ("wind", "bowed")]]
    size = 6 * support.RATE
    excerpts = [
        replace(
            each, name=f"start of {each.name}", samples=each.samples[:size], truth=each.truth[each.truth < 6]
        )
        for each in others[::3]
    ]
    return [own, excerpts]


def objective(detector: Detector, sets: list[list[Recording]]) -> tuple[float, float]:
    """The mean F of the groups at one threshold, and that threshold.

    Half of it is at +-25 ms, or a lag would catch a few soft onsets by making all the others late.
    """
    found = peaks(detector, dict.fromkeys(each for group in sets for each in group))
    threshold = found.best_threshold()
    parts = (
        replace(found, items=[item for item in found.items if item[0] in group], window=window)
        for group in sets
        for window in (0.025, 0.05)
    )
    return float(np.mean([part.at(threshold).f_measure for part in parts])), threshold


def single(method: str, changes: dict) -> Detector:
    recipe = FORMS[method].default
    for key, value in changes.items():
        part, name = key.split(".")
        recipe = getattr(recipe, f"with_{part}")(**{name: value})
    return recipe.build()


def fused(method: str, changes: dict) -> Detector:
    voting = (holzapfel if method == "fusion" else benetos).VOTING
    weights = [changes.get(f"weight.{index}", weight) for index, weight in enumerate(voting["weights"])]
    plain = {key: value for key, value in changes.items() if "." not in key}
    return DecisionFusion(list(create_detector(method).members), **voting | plain | {"weights": weights})


def search(measure: Callable[[dict], tuple[float, float]], space: dict) -> None:
    measured = cache(lambda items: measure(dict(items)))
    best: dict = {}
    score, threshold = measured(())
    print(f"as it stands: {score:.3f}", flush=True)
    settled = False
    while not settled:
        settled = True
        for key, values in space.items():
            tried = [best | {key: value} for value in values]
            top = max(tried, key=lambda changes: measured(tuple(sorted(changes.items()))))
            if (result := measured(tuple(sorted(top.items()))))[0] > score + LEAST_GAIN:
                best, (score, threshold), settled = top, result, False
                print(f"{score:.3f} at a threshold of {threshold:.3g} with {best}", flush=True)


if __name__ == "__main__":
    arguments = support.parser(__doc__, [*FORMS, *FUSIONS]).parse_args()
    for method in arguments.only:
        print(method)
        build, space = (fused, VOTING) if method in FUSIONS else (single, SPACES.get(method, {}) | PICKING)
        sets = groups(arguments.data, PUBLISHED[method][0])
        search(lambda changes, b=build, m=method, s=sets: objective(b(m, changes), s), space)
