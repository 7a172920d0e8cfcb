"""Measure F at +-50 ms, with default settings, on recordings that no detector here was trained on.

Give --data a folder with a manifest.csv, for F on each set; or a folder of such folders, one for each
condition, for a table of each and then their means.
"""

from functools import cache, partial
from pathlib import Path

import support

# isort: split
import numpy as np

from torchonset import create_detector

OURS = ("learned", "learned-full", "learned-open", "learned-online", "adaptive", "superflux")
PEERS = ("madmom cnn", "madmom superflux", "librosa")
_peers = cache(support.Peers)


def _by_peer(name: str, samples: np.ndarray) -> np.ndarray:
    return _peers().run(name, samples)[0]


def table(folder: Path, names: list[str]) -> list[float]:
    """Print F for each detector and set, and give each detector's mean over the sets."""
    pairs = support.recordings(folder)
    sets, rows = sorted({pair.tags["set"] for pair in pairs}), []
    for name in names:
        find = partial(support.onsets_of, create_detector(name)) if name in OURS else partial(_by_peer, name)
        scores = [(p.tags["set"], support.score(p, find(support.samples_of(p.partner)))) for p in pairs]
        measures = [sum(score for own, score in scores if own == each).f_measure for each in sets]
        rows.append([name, *measures, float(np.mean(measures))])
    support.print_table([folder.name, *sets, "mean"], rows)
    return [row[-1] for row in rows]


def main() -> None:
    arguments = support.parser(__doc__, (*OURS, *PEERS)).parse_args()
    if (arguments.data / "manifest.csv").exists():
        table(arguments.data, arguments.only)
        return
    conditions = [path.parent for path in sorted(arguments.data.glob("*/manifest.csv"))]
    means = [table(folder, arguments.only) for folder in conditions]
    support.print_table(
        ["mean", *(each.name for each in conditions)], zip(arguments.only, *means, strict=True)
    )


if __name__ == "__main__":
    main()
