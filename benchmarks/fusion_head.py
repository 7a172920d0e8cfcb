"""Does a trained head fuse the papers' cues better than their vote?

Every method runs with its default settings, and is scored at +-50 ms. A figure is the mean of the sets' F,
and its 95% interval comes from resampling the files within each set.

`cues`: each cue alone, both votes and `fusion-head`, on the recordings in --unseen.
`rough`: the votes and `fusion-head`, on each folder of recordings in --rough.
`own`: the config `fusion-head`, trained on seven minutes of folds 0 to 3 of --data, beside the votes on
fold 5 and on --unseen.
"""

import csv
import random
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np

from torchonset import create_detector
from torchonset.train import FusionConfig, load_config, read_recordings, train_fusion

CUES = ("spectral-flux", "phase-slope", "pitch-yin", "auditory-flux", "auditory-group-delay", "pitch-hps")
VOTES = ("fusion", "auditory-fusion")
LABELLED_SECONDS, RESAMPLES = 420, 4000


@cache
def resampled_f(folder: Path, method: str | Path, folds: str = "") -> np.ndarray:
    """Give the mean F over the sets, and then that of each resampling, which is the same for all methods."""
    detector = create_detector(checkpoint=method) if isinstance(method, Path) else create_detector(method)
    counts, rng, measures = {}, np.random.default_rng(0), []
    for pair in support.recordings(folder, folds=folds):
        score = support.score(pair, support.onsets_of(detector, support.samples_of(pair.partner)))
        counts.setdefault(pair.tags["set"], []).append((2 * score.hits, score.false_alarms + score.misses))
    for own in map(np.array, counts.values()):
        draws = np.vstack([np.arange(len(own)), rng.integers(len(own), size=(RESAMPLES, len(own)))])
        hits, errors = own[draws].sum(1).T
        measures.append(hits / (hits + errors))
    return np.mean(measures, 0)


def with_interval(values: np.ndarray) -> str:
    low, high = np.quantile(values[1:], [0.025, 0.975])
    return f"{values[0]:.3f} [{low:.3f}, {high:.3f}]".replace("0.", ".")


def beside_votes(folder: Path, head: str | Path, folds: str = "") -> list[str]:
    """Give the F of each vote and of the head, and the head's lead over the better vote."""
    *votes, own = (resampled_f(folder, method, folds) for method in (*VOTES, head))
    return [with_interval(each) for each in (*votes, own, own - max(votes, key=lambda vote: vote[0]))]


def trained(data: Path, scratch: Path, overrides: list[str]) -> tuple[Path, float]:
    """Train on a random seven minutes of the training folds, and give the checkpoint and its CPU time."""
    with (data / "manifest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["fold"]) < 4]
    random.Random(0).shuffle(rows)
    recordings, left = [], LABELLED_SECONDS
    for row in rows:
        if float(row["seconds"]) <= left:
            recordings += read_recordings(data / row["audio"])
            left -= float(row["seconds"])
    config, output = load_config(FusionConfig, "fusion-head", overrides), scratch / "own.safetensors"
    return output, support.cpu_seconds(lambda: train_fusion(config, output, recordings=recordings))


def cue_rows(folder: Path) -> Iterator[list[str]]:
    for method in (*CUES, *VOTES, "fusion-head"):
        yield [f"`{method}`", with_interval(resampled_f(folder, method))]


if __name__ == "__main__":
    parser = support.parser(__doc__, ("cues", "rough", "own"))
    parser.add_argument("--unseen", type=Path, required=True, help="a folder with a manifest.csv")
    parser.add_argument("--rough", type=Path, help="a folder of such folders, one for each condition")
    parser.add_argument("--set", action="append", default=[], help="override a setting of the training")
    given = parser.parse_args()
    headings = [*(f"`{vote}`" for vote in VOTES), "the head", "its lead"]
    if "cues" in given.only:
        support.print_table(["method", "F"], cue_rows(given.unseen))
    if "rough" in given.only:
        conditions = (
            [path.parent for path in sorted(given.rough.glob("*/manifest.csv"))] if given.rough else []
        )
        rows = ([each.name, *beside_votes(each, "fusion-head")] for each in [given.unseen, *conditions])
        support.print_table(["recordings", *headings], rows)
    if "own" in given.only:
        with TemporaryDirectory() as temporary:
            head, seconds = trained(given.data, Path(temporary), given.set)
            tests = {"fold 5": (given.data, head, "5"), given.unseen.name: (given.unseen, head)}
            rows = ([name, round(seconds), *beside_votes(*test)] for name, test in tests.items())
            support.print_table(["recordings", "CPU seconds", *headings], rows)
