"""Measure on fold 5: F beside the peers, F on telephone-band and MP3 copies, and timing by family."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import support

# isort: split
import numpy as np
import soundfile
import soxr
from scipy import signal

from torchonset import create_detector, list_methods
from torchonset.evaluation.pairing import Pair, pair_with_audio
from torchonset.io.annotations import read_onsets

COLUMNS = {
    "mixed music, 25 ms": (support.MIXED_MUSIC, 0.025),
    "mixed music": (support.MIXED_MUSIC, 0.05),
    "holzapfel": (["holzapfel"], 0.05),
    "singing": (["singing"], 0.05),
    "drums": (["drums"], 0.05),
    "modal": (["modal"], 0.05),
}


def _columns(find: Callable[[np.ndarray], np.ndarray], pairs: list[Pair]) -> list[float]:
    found = [(pair, find(support.samples_of(pair.partner))) for pair in pairs]
    return [
        sum(support.score(pair, times, window) for pair, times in found if pair.tags["set"] in sets).f_measure
        for sets, window in COLUMNS.values()
    ]


def methods(data: Path) -> None:
    pairs = support.recordings(data, folds="5")
    rows = (
        [f"`{m}`", *_columns(partial(support.onsets_of, create_detector(m)), pairs)] for m in list_methods()
    )
    support.print_table(["fold 5", *COLUMNS], rows)


def peers(data: Path) -> None:
    pairs, process = support.recordings(data, folds="5"), support.Peers()
    rows = (
        [name, *_columns(lambda samples, n=name: process.run(n, samples)[0], pairs)] for name in support.PEERS
    )
    support.print_table(["fold 5", *COLUMNS], rows)


def telephone(samples: np.ndarray) -> np.ndarray:
    band = signal.sosfilt(signal.butter(4, [300, 3400], "bandpass", fs=support.RATE, output="sos"), samples)
    return soxr.resample(soxr.resample(band, support.RATE, 8000), 8000, support.RATE)


def mp3(samples: np.ndarray) -> np.ndarray:
    """At 64 kbit/s."""
    file = io.BytesIO()
    soundfile.write(file, samples, support.RATE, format="MP3", compression_level=0.88, bitrate_mode="AVERAGE")
    file.seek(0)
    return soundfile.read(file)[0]


def copies(data: Path) -> None:
    detector, rows = create_detector(), []
    solos = ["holzapfel", "singing", "modal"]
    for name, sets in [*((name, [name]) for name in solos), ("all three", solos)]:
        pairs = support.recordings(data, sets, "5")
        rows.append(
            [name, *(support.pooled_f(detector, pairs, change=c) for c in (np.asarray, telephone, mp3))]
        )
    support.print_table(["`learned`, fold 5", "original", "telephone band", "MP3"], rows)


def timing(data: Path) -> None:
    """How late `learned` is against the labels, over the onsets that it finds within 50 ms."""
    detector, lags = create_detector(), {}
    for pair in pair_with_audio(data / "wider.csv", None, {"fold": "5"}).pairs:
        found = support.onsets_of(detector, support.samples_of(pair.partner))
        if len(found) and pair.tags["family"]:
            offsets = found[:, None] - read_onsets(pair.reference)
            nearest = np.take_along_axis(offsets, np.abs(offsets).argmin(0)[None], 0)
            lags.setdefault(pair.tags["family"], []).extend(1000 * nearest[np.abs(nearest) < 0.05])
    rows = (
        [name, len(each), *(f"{x:+.0f}" for x in np.percentile(each, [50, 25, 75]))]
        for name, each in sorted(lags.items())
    )
    support.print_table(["family", "onsets", "median, ms", "lower quartile", "upper quartile"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (methods, peers, copies, timing)}
    arguments = support.parser(__doc__, parts).parse_args()
    for part in arguments.only:
        parts[part](arguments.data)
