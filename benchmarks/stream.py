"""Speed, memory and delay of a live stream that gets 10 ms blocks on one thread.

Usage: python benchmarks/stream.py [--data FOLDER] [--method NAME] [--minutes 5]
"""

import argparse
import os
import resource
import sys
import time
from pathlib import Path

import support

# isort: split
import numpy as np

from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.evaluation.scoring import Score, match_onsets, score_onsets
from torchonset.io.annotations import read_onsets
from torchonset.io.audio import conform, load_audio
from torchonset.stream.onset_stream import DEFAULT_STREAM_METHOD, OnsetStream

BLOCKS_PER_SECOND = 100
WINDOW = 0.025
BUDGET_MS = 50


def cut(samples: np.ndarray, rate: int) -> list[np.ndarray]:
    size = rate // BLOCKS_PER_SECOND
    return np.split(samples, range(size, len(samples), size))


def resident_megabytes() -> float:
    """The current size where the system tells it, and the peak elsewhere."""
    status = Path("/proc/self/statm")
    if status.exists():
        return int(status.read_text().split()[1]) * resource.getpagesize() / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure_load(stream: OnsetStream, minutes: int) -> None:
    """Loop the demo phrase, and take the CPU time of each call of `push`."""
    rate = stream.sample_rate
    blocks = cut(conform(synthesise_phrase()[0], SAMPLE_RATE, rate).samples, rate)[:-1]
    # Filled now, so that its pages do not count as growth.
    seconds = np.full((minutes, 60 * BLOCKS_PER_SECOND), np.nan)
    memory = []
    for minute in seconds:
        for index in range(len(minute)):
            start = time.process_time()
            stream.push(blocks[index % len(blocks)])
            minute[index] = time.process_time() - start
        memory.append(resident_megabytes())
    median, high, worst = 1000 * np.percentile(seconds, [50, 99, 100])
    print(f"speed: {60 * minutes / seconds.sum():.1f} x real time")
    print(f"a block: median {median:.2f} ms, 99th percentile {high:.2f} ms, worst {worst:.2f} ms")
    print(f"memory: {memory[0]:.1f} MB after minute 1, {memory[-1]:.1f} MB after minute {minutes}")


def measure_delay(stream: OnsetStream, folder: Path, fold: str) -> None:
    """From each annotated onset that is found to the end of the block that reports it, in audio time."""
    total, delays = Score(), []
    for pair in support.recordings(folder, support.MIXED_MUSIC, [fold]):
        stream.reset()
        reported, pushed = {}, 0
        for block in cut(load_audio(pair.partner, stream.sample_rate).samples, stream.sample_rate):
            pushed += len(block)
            reported |= dict.fromkeys(stream.push(block).tolist(), pushed / stream.sample_rate)
        reported |= dict.fromkeys(stream.finish().tolist(), pushed / stream.sample_rate)
        reference, times = read_onsets(pair.reference), list(reported)
        total += score_onsets(reference, times, window=WINDOW)
        matching = match_onsets(reference, times, window=WINDOW)
        delays += [
            reported[hit] - hit + late for hit, late in zip(matching.hits, matching.errors, strict=True)
        ]
    print(f"mixed music, fold {fold}: F {total.f_measure:.3f} at +-{1000 * WINDOW:.0f} ms, {total.hits} hits")
    if delays:
        milliseconds = 1000 * np.array(delays)
        median, high, worst = np.percentile(milliseconds, [50, 95, 100])
        print(
            f"delay: median {median:.1f} ms, 95th percentile {high:.1f} ms, worst {worst:.1f} ms;"
            f" {np.mean(milliseconds <= BUDGET_MS):.1%} within {BUDGET_MS} ms"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default=DEFAULT_STREAM_METHOD)
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--rate", type=int, default=SAMPLE_RATE, help="the stream's sample rate")
    parser.add_argument("--minutes", type=int, default=5, help="audio for speed and memory; 0 skips them")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("TORCHONSET_DATA"), help="the folder with manifest.csv"
    )
    parser.add_argument("--fold", default="5")
    arguments = parser.parse_args()
    stream = OnsetStream(arguments.rate, method=arguments.method, checkpoint=arguments.checkpoint)
    print(f"{arguments.method} at {arguments.rate} Hz")
    if arguments.minutes > 0:
        measure_load(stream, arguments.minutes)
    if arguments.data:
        measure_delay(stream, arguments.data, arguments.fold)
    else:
        print("delay and F need annotated recordings: pass --data or set TORCHONSET_DATA", file=sys.stderr)


if __name__ == "__main__":
    main()
