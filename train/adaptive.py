"""Fitting the table of the `adaptive` method."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from torchonset.core.placement import placed
from torchonset.detector import Detector
from torchonset.errors import ConfigError
from torchonset.evaluation.experiments import method_and_checkpoint
from torchonset.evaluation.scoring import score_onsets
from torchonset.families.adaptive import build_candidate, check_frame_rates
from torchonset.families.classifier import UNSURE, FamilyClassifier, answer
from torchonset.families.table import FamilyTable, Route, write_table
from torchonset.inference.classification import probabilities
from torchonset.inference.models import prepare_classifier
from torchonset.io.annotations import Labels
from torchonset.io.audio import Audio
from torchonset.methods import METHODS, is_network, table_frame_rate, table_member

from .config import Augmentation, Report
from .data.recordings import Recording, say_nothing
from .data.rough import roughen
from .synthesis.clips import CLIP_SAMPLES, RATE, Clip, marks
from .validation import Example, as_example

# Thresholds to try: multiples of a rule-based method's own, and probabilities for a network.
_FACTORS = 2 ** np.linspace(-2, 2, 33)
_PROBABILITIES = np.linspace(0.1, 0.9, len(_FACTORS))
_GAPS = (None, 0.06, 0.12)
# A gap loses every fast passage, so it has to gain this much F to be worth it.
_GAP_COST = 0.01
# With fewer, a family's best method is luck, and the fallback is safer.
_LEAST_ONSETS = 30
# A family within one set is tested on so many parts of its recordings instead.
_PARTS = 5
_CONDITIONS = (Augmentation(), Augmentation(loud_noise=1), Augmentation(hall=1), Augmentation(auto_gain=1))
# Seconds at each end of an excerpt that are not scored, as a cut sounds like an onset.
_EDGE = 0.1

# A row for each method and gap, and in it a route for each threshold.
Grid = list[list[Route]]
Place = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Trial:
    """Holds how every route of a grid does on a recording, or on an excerpt of it.

    `family` is the classifier's answer. `counts` is `(rows, thresholds, 2)`: hits, and errors of either kind.
    """

    recording: Recording
    family: str
    onsets: int
    counts: NDArray[np.int64]


def rough_excerpts(recordings: Sequence[Recording], count: int) -> Iterator[tuple[Recording, Example]]:
    """Yield `count` random excerpts: each as it is, in noise, in a hall and through automatic gain."""
    rng = np.random.default_rng(0)
    # Halfway between drawing every recording and every kind of recording equally often.
    sizes = Counter((each.set, each.family) for each in recordings)
    chances = np.array([sizes[each.set, each.family] ** -0.5 for each in recordings])
    for index in rng.choice(len(recordings), count, count > len(recordings), chances / chances.sum()):
        recording = recordings[index]
        first = int(rng.uniform(0, max(recording.duration * RATE - CLIP_SAMPLES, 0)))
        samples = recording.samples(first, CLIP_SAMPLES)[:CLIP_SAMPLES]
        onsets, seconds = recording.onsets - first / RATE, len(samples) / RATE
        checked = (_EDGE, max(seconds - _EDGE, _EDGE))
        onsets = onsets[(onsets > checked[0]) & (onsets < checked[1])]
        clip, span = Clip(samples, marks(onsets)).cut(0, CLIP_SAMPLES), slice(0, len(samples))
        for condition in _CONDITIONS:
            audio = Audio(roughen(clip, rng, condition, span).samples[span], RATE, seconds)
            yield recording, Example(audio, Labels(onsets, np.array([checked])))


def _counts(example: Example, detector: Detector, rows: Grid, window: float) -> list[list[tuple[int, int]]]:
    """Count the hits and the errors of each route in these rows of one detector."""
    truth, analysis = example.labels.onsets, example.analysed(detector)

    # Many thresholds and gaps give the same onsets.
    @cache
    def count(times: tuple[float, ...]) -> tuple[int, int]:
        score = score_onsets(truth, times, window=window)
        return score.hits, score.false_alarms + score.misses

    counts = []
    for row in rows:
        gap = round((row[0].min_gap or 0) * detector.frame_rate)
        peaks = replace(analysis, strength=detector.picker.thinned(analysis.strength, gap)).onsets(0.0)
        peaks = peaks.take(example.labels.covers(peaks.times))
        counts.append([count(tuple(peaks.times[peaks.strengths >= (each.threshold or 0)])) for each in row])
    return counts


def _run_trials(
    recordings: list[Recording], methods: list[str], rough: int, classifier: FamilyClassifier, window: float
) -> tuple[Grid, list[Trial]]:
    """Run the classifier and `methods` as `adaptive` would: on each recording, or on `rough_excerpts`."""
    routes = [Route(method, checkpoint=path) for method, path in map(method_and_checkpoint, methods)]
    rate = table_frame_rate(routes)
    check_frame_rates(classifier, rate)
    members: list[tuple[Detector, Grid]] = []
    for route in routes:
        detector = placed(build_candidate(route, table_member, rate).eval(), "auto")
        levels = _PROBABILITIES if is_network(route.method) else detector.threshold * _FACTORS
        rows = [[replace(route, threshold=float(f"{x:.3g}"), min_gap=gap) for x in levels] for gap in _GAPS]
        members.append((detector, rows))
    whole = ((recording, as_example(recording)) for recording in recordings)
    examples = rough_excerpts(recordings, rough) if rough else whole
    trials, total = [], rough * len(_CONDITIONS) or len(recordings)
    for recording, example in tqdm(examples, "Scoring methods", total, unit="file", disable=None):
        family = answer(probabilities(classifier, example.audio, None, math.inf, example.selection)[0])
        counts = [row for detector, rows in members for row in _counts(example, detector, rows, window)]
        trials.append(Trial(recording, family, len(example.labels.onsets), np.array(counts)))
    return [row for _, rows in members for row in rows], trials


def _weighted_counts(trials: Sequence[Trial]) -> NDArray[np.float64]:
    """Add up counts, halfway between weighing trials and onsets alike, so that dense music decides less."""
    return np.sum([trial.counts / math.sqrt(1 + trial.onsets) for trial in trials], 0)


def _f_measure(counts: NDArray[np.float64]) -> NDArray[np.float64]:
    return 2 * counts[..., 0] / (2 * counts[..., 0] + counts[..., 1] + 1e-9)


def _best(grid: Grid, trials: Sequence[Trial]) -> Place:
    """Find the best place in the grid. Neighbouring thresholds count too, to find a broad top."""
    measures = np.pad(_f_measure(_weighted_counts(trials)), [(0, 0), (1, 1)], "edge")
    smooth = (measures[:, :-2] + 2 * measures[:, 1:-1] + measures[:, 2:]) / 4
    smooth -= _GAP_COST * np.array([[bool(row[0].min_gap)] for row in grid])
    row, column = np.unravel_index(smooth.argmax(), smooth.shape)
    return int(row), int(column)


def left_out_gain(grid: Grid, trials: Sequence[Trial], family: str) -> float:
    """Measure the F by which a family's own route beats the fallback on sets that neither was fitted to."""
    own = [trial for trial in trials if trial.family == family]
    files = {audio: n % _PARTS for n, audio in enumerate(dict.fromkeys(t.recording.audio for t in own))}
    has_sets = len({trial.recording.set for trial in own}) > 1

    def part_of(trial: Trial) -> object:
        return trial.recording.set if has_sets else files.get(trial.recording.audio)

    totals = np.zeros((2, 2))
    for part in dict.fromkeys(map(part_of, own)):
        rest = [trial for trial in trials if part_of(trial) != part]
        if own_rest := [trial for trial in rest if trial.family == family]:
            counts = _weighted_counts([trial for trial in own if part_of(trial) == part])
            totals += [counts[_best(grid, own_rest)], counts[_best(grid, rest)]]
    with_own, with_fallback = _f_measure(totals)
    return float(with_own - with_fallback)


def fit_table(grid: Grid, trials: Sequence[Trial], report: Report = say_nothing) -> FamilyTable:
    """Take the best route of all as the fallback, and a family's own unless `left_out_gain` is negative."""

    def best_route(some: Sequence[Trial]) -> Route:
        row, column = _best(grid, some)
        return grid[row][column]

    families = {}
    for family in sorted({trial.family for trial in trials} - {UNSURE}):
        own = [trial for trial in trials if trial.family == family]
        if sum(trial.onsets for trial in own) < _LEAST_ONSETS:
            report(f"{family}: takes the fallback, as it has under {_LEAST_ONSETS} onsets")
        elif (gain := left_out_gain(grid, trials, family)) < 0:
            report(f"{family}: takes the fallback, as its own choice loses {-gain:.3f} on left-out audio")
        else:
            families[family] = best_route(own)
            report(f"{family}: takes its own choice, which gains {gain:.3f} of F on left-out audio")
    return FamilyTable(families, best_route(trials))


def train_table(
    recordings: list[Recording],
    output: Path,
    checkpoint: Path | None,
    methods: list[str],
    rough: int,
    window: float,
    report: Report,
) -> None:
    """Write the best method, threshold and gap for each family. `methods` are by default all rule-based ones.

    Recordings count for the family that the classifier gives them, as they will in use, so they
    need no family of their own.
    """
    if not any(len(recording.onsets) for recording in recordings):
        raise ConfigError("the recordings have no annotated onsets to fit a table on")
    names = methods or [name for name, method in METHODS.items() if method.rule_based]
    grid, trials = _run_trials(recordings, names, rough, prepare_classifier(checkpoint, "auto"), window)
    fitted_on = f"{rough} excerpts, clean and rough, of " * bool(rough) + f"{len(recordings)} recordings"
    comment = f"Fitted by `torchonset train adaptive` on {fitted_on}, at +-{1000 * window:g} ms."
    write_table(output, fit_table(grid, trials, report), comment)
