"""Measure F: beside the papers, beside the peers on fold 5, and on telephone-band and MP3 copies."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import support

# isort: split
import numpy as np
import soundfile
import soxr
from scipy import signal

from torchonset import create_detector, list_methods
from torchonset.io.pairing import Pair

Rows = Iterator[list[object]]

# The set and the F that each paper reports. Bello's follow from its true and false positive rates.
PAPERS = {
    "spectral-flux": ("holzapfel", 0.739),
    "phase-slope": ("holzapfel", 0.737),
    "pitch-yin": ("holzapfel", 0.741),
    "fusion": ("holzapfel", 0.821),
    "auditory-flux": ("holzapfel", 0.759),
    "auditory-group-delay": ("holzapfel", 0.742),
    "pitch-hps": ("holzapfel", 0.757),
    "auditory-fusion": ("holzapfel", 0.826),
    "complex-domain": ("holzapfel", 0.732),
    "correlation": ("holzapfel", ""),
    "ica": ("bello", 0.93),
    "hfc": ("bello", 0.91),
    "spectral-difference": ("bello", 0.89),
    "phase-deviation": ("bello", 0.88),
    "wavelet": ("bello", 0.85),
    "log-energy": ("bello", ""),
    "energy": ("bello", ""),
}
GROUPS = (["bowed"], ["piano", "plucked"], ["wind"])
COLUMNS = {
    "mixed music, 25 ms": (support.MIXED_MUSIC, 0.025),
    "mixed music": (support.MIXED_MUSIC, 0.05),
    "holzapfel": (["holzapfel"], 0.05),
    "singing": (["singing"], 0.05),
    "drums": (["drums"], 0.05),
    "modal": (["modal"], 0.05),
}


def papers(data: Path) -> None:
    def rows() -> Rows:
        for method, (name, published) in PAPERS.items():
            pairs = support.recordings(data, [name])
            ours, theirs = (support.evaluate(create_detector(method, paper=p), pairs) for p in (False, True))
            best = [each.by_threshold[each.best_threshold].f_measure for each in (ours, theirs)]
            families = ours.grouped("family")
            groups = [
                sum(families[f] for f in group).f_measure if name == "holzapfel" else "" for group in GROUPS
            ]
            yield [f"`{method}`", name, published, best[0], ours.pooled.f_measure, best[1], *groups]

    headings = ["method", "set", "paper", "best threshold", "default", "`paper=True`, best threshold"]
    support.print_table([*headings, "bowed", "pitched percussive", "wind"], rows())
    mixed = support.recordings(data, support.MIXED_MUSIC)
    support.print_table(
        ["method", "all mixed music, 25 ms"],
        (
            [name, support.pooled_f(create_detector(name), mixed, 0.025)]
            for name in ("superflux", "complexflux")
        ),
    )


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (papers, methods, peers, copies)}
    arguments = support.parser(__doc__, parts).parse_args()
    for part in arguments.only:
        parts[part](arguments.data)
