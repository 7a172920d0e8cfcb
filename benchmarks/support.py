"""What the benchmarks share. Importing it sets one thread, so it comes before torch and NumPy."""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

os.environ.update(
    dict.fromkeys(
        ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM"], "1"
    )
)

import numpy as np

from torchonset import Detector
from torchonset.evaluation.comparison import Evaluation, evaluate_detectors
from torchonset.evaluation.pairing import Pair, pair_with_audio
from torchonset.evaluation.scoring import DEFAULT_MERGE, Score, score_onsets
from torchonset.inference.analysis import analyse
from torchonset.io.annotations import read_onsets
from torchonset.io.audio import conform, load_audio

RATE = 44100
MIXED_MUSIC = ("boeck", "holzapfel", "bello")
PEERS = ("madmom cnn", "madmom superflux", "madmom complexflux", "librosa", "aubio")
_ROOT = Path(__file__).parents[1]


def parser(description: str | None, parts: Collection[str] = ()) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    folder = os.environ.get("TORCHONSET_DATA")
    result.add_argument(
        "--data", type=Path, default=folder, required=not folder, help="the folder with manifest.csv"
    )
    if parts:
        result.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    return result


def recordings(folder: Path, sets: Collection[str] = (), folds: Collection[str] = ()) -> list[Pair]:
    filters = {name: chosen for name, chosen in (("set", sets), ("fold", folds)) if chosen}
    return pair_with_audio(folder / "manifest.csv", None, filters).pairs


@cache
def samples_of(path: Path) -> np.ndarray:
    return load_audio(path, RATE).samples


def minute_of_music(folder: Path) -> np.ndarray:
    pairs = recordings(folder, ["boeck"], "5")[:12]
    return np.concatenate([samples_of(pair.partner) for pair in pairs])[: 60 * RATE]


def onsets_of(detector: Detector, samples: np.ndarray) -> np.ndarray:
    return analyse(detector, conform(samples, RATE, RATE)).onsets().times


def score(pair: Pair, found: np.ndarray, window: float = 0.05) -> Score:
    return score_onsets(read_onsets(pair.reference), found, window=window)


def pooled_f(
    detector: Detector,
    pairs: Iterable[Pair],
    window: float = 0.05,
    change: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> float:
    scores = (score(pair, onsets_of(detector, change(samples_of(pair.partner))), window) for pair in pairs)
    return sum(scores, Score()).f_measure


def evaluate(detector: Detector, pairs: Iterable[Pair], window: float = 0.05) -> Evaluation:
    return evaluate_detectors(
        [detector], pairs, threshold=None, window=window, merge=DEFAULT_MERGE, on_error=sys.exit
    )[0]


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def train(kind: str, config: str, data: Path, output: Path, *settings: str) -> None:
    command = [sys.executable, "-m", "torchonset", "train", kind, "--config", config, "--data", str(data)]
    subprocess.run([*command, "-o", str(output), *(f"--set={each}" for each in settings)], check=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, each row as soon as it is measured. Floats get three decimals."""
    print("| " + " | ".join(headings) + " |\n" + "|---" * len(headings) + "|")
    for row in rows:
        cells = (f"{cell:.3f}".removeprefix("0") if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


class Peers:
    """The process that runs peers.py. It ends with this one."""

    def __init__(self, python: Path = _ROOT / ".peers" / "bin" / "python") -> None:
        if not python.exists():
            sys.exit("the peers are not installed: run `make peers`")
        self.folder = TemporaryDirectory()
        self.process = subprocess.Popen(
            [python, "-W", "ignore", _ROOT / "benchmarks" / "peers.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, peer: str, samples: np.ndarray) -> tuple[np.ndarray, float]:
        """The peer's result, and the CPU seconds that it took."""
        audio, output = Path(self.folder.name, "audio.npy"), Path(self.folder.name, "output.npy")
        np.save(audio, samples)
        request = {"peer": peer, "audio": str(audio), "output": str(output)}
        print(json.dumps(request), file=self.process.stdin, flush=True)
        seconds = float(self.process.stdout.readline() or sys.exit(f"{peer} failed"))
        return np.load(output), seconds
