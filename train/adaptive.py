"""Fitting the table of the `adaptive` method."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from os import PathLike
from pathlib import Path

import numpy as np
from tqdm import tqdm

from torchonset.detector import Detector
from torchonset.errors import ConfigError
from torchonset.evaluation.scoring import Score, score_onsets
from torchonset.evaluation.sweep import Curve
from torchonset.families.adaptive import Candidate, check_frame_rates, shared_picker
from torchonset.families.classifier import SURE_ABOVE
from torchonset.families.table import FamilyTable, Route, write_table
from torchonset.inference.classification import probabilities
from torchonset.inference.models import placed, prepare_classifier
from torchonset.methods import METHODS, is_network, table_frame_rate, table_member

from .data.recordings import Recording
from .validation import Heard

# Thresholds to try: multiples of a rule-based method's own, and probabilities for a network.
_FACTORS = 2 ** np.linspace(-2, 2, 33)
_PROBABILITIES = np.linspace(0.1, 0.9, 17)
_GAPS = (None, 0.06, 0.12)
# A gap loses every fast passage, so it has to gain this much F to be worth it.
_GAP_COST = 0.01
# With fewer, a family's best method is luck, and the fallback is safer.
_LEAST_ONSETS = 30

# For each method and gap, as a route with no threshold, the scores at all thresholds.
Curves = dict[Route, Curve]


@dataclass(frozen=True)
class Trial:
    """How every route does on a recording. `family` is the classifier's, and None if it is unsure."""

    recording: Recording
    family: str | None
    curves: Curves

    def score(self, table: FamilyTable) -> Score:
        """With a table that was fitted on trials of the same methods."""
        route = table.families.get(self.family or "", table.fallback)
        return self.curves[replace(route, threshold=None)][route.threshold or 0]


def _curves(heard: Heard, detector: Detector, window: float) -> Curves:
    truth, analysis = np.maximum(heard.truth, 0), heard.by(detector)[1]
    levels = _PROBABILITIES if is_network(detector.name) else detector.threshold * _FACTORS

    def curve(gap: float | None) -> Curve:
        thinned = detector.picker.thinned(analysis.strength, round((gap or 0) * detector.frame_rate))
        peaks = replace(analysis, strength=thinned).onsets(0.0)
        strongest = peaks.times[np.argsort(-peaks.strengths)]
        score = cache(lambda count: score_onsets(truth, np.sort(strongest[:count]), window=window))
        rounded = (float(f"{level:.3g}") for level in levels)
        return {level: score(int((peaks.strengths >= level).sum())) for level in rounded}

    return {Route(detector.name, min_gap=gap): curve(gap) for gap in _GAPS}


def trials(
    recordings: Sequence[Recording],
    methods: Sequence[str],
    *,
    checkpoint: str | PathLike[str] | None = None,
    window: float = 0.05,
    device: str = "auto",
) -> Iterator[Trial]:
    """Run the classifier and `methods`, as `adaptive` would, on each recording."""
    classifier, rate = prepare_classifier(checkpoint, device), table_frame_rate(methods)
    check_frame_rates(classifier, rate)
    members = (Candidate(table_member(name, frame_rate=rate), shared_picker(rate)) for name in methods)
    detectors = [placed(member.eval(), device) for member in members]
    for recording in tqdm(recordings, "Scoring methods", unit="file", disable=None):
        heard = Heard(recording)
        family, chance = next(iter(probabilities(classifier, heard.source, None, math.inf)[0].items()))
        curves = {route: curve for each in detectors for route, curve in _curves(heard, each, window).items()}
        yield Trial(recording, family if chance >= SURE_ABOVE else None, curves)


def _best_route(tried: Sequence[Trial]) -> Route:
    """Neighbouring thresholds count too, to find a broad top."""
    # Halfway between counting every recording and every onset alike, so that dense music does not decide all.
    weights = [(1 + len(trial.recording.onsets)) ** -0.5 for trial in tried]
    found = []
    for route in tried[0].curves:
        counts = [
            [(s.hits, s.false_alarms + s.misses) for s in each.curves[route].values()] for each in tried
        ]
        hits, errors = np.average(counts, 0, weights).T
        measures = np.pad(2 * hits / (2 * hits + errors + 1e-9), 1, "edge")
        smooth = np.convolve(measures, [0.25, 0.5, 0.25], "valid") - _GAP_COST * bool(route.min_gap)
        found.append((smooth.max(), replace(route, threshold=list(tried[0].curves[route])[smooth.argmax()])))
    return max(found, key=lambda pair: pair[0])[1]


def fit_table(tried: Sequence[Trial]) -> FamilyTable:
    """The route with the best F for each family, and for all as the fallback."""
    by_family = defaultdict(list)
    for trial in tried:
        by_family[trial.family].append(trial)
    families = {
        family: _best_route(own)
        for family, own in sorted(by_family.items(), key=lambda item: item[0] or "")
        if family and sum(len(trial.recording.onsets) for trial in own) >= _LEAST_ONSETS
    }
    return FamilyTable(families, _best_route(tried), SURE_ABOVE)


def train_table(
    recordings: list[Recording],
    output: Path,
    *,
    checkpoint: str | PathLike[str] | None = None,
    methods: Sequence[str] | None = None,
    window: float = 0.05,
    device: str = "auto",
) -> None:
    """Write the best method, threshold and gap for each family. `methods` are by default all rule-based ones.

    Recordings count for the family that the classifier gives them, as they will in use, so they
    need no family of their own.
    """
    if not any(len(recording.onsets) for recording in recordings):
        raise ConfigError("the recordings have no annotated onsets to fit a table on")
    names = methods or [name for name, method in METHODS.items() if method.rule_based]
    table = fit_table(list(trials(recordings, names, checkpoint=checkpoint, window=window, device=device)))
    comment = (
        f"Fitted by `torchonset train adaptive` on {len(recordings)} recordings, at +-{1000 * window:g} ms."
    )
    write_table(output, table, comment)
