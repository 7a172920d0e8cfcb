"""Exported files.

rates    how modules and files agree with `detect` at other rates
hour     the memory that an hour takes in ONNX, in pieces and as a stream
live     how streamed exports agree with `OnsetStream`, and what a block of 10 ms costs
methods  every method in every format, and the time that exporting takes
fft      ONNX Runtime's own FFT against matrix products
"""

import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import support

# isort: split
import numpy as np
import soundfile
import soxr
import torch

from torchonset import OnsetStream, TorchonsetError, create_detector, detect, export_model, list_methods
from torchonset.core.picking import frame_positions
from torchonset.evaluation import Score, score_onsets
from torchonset.export import onnx_operators
from torchonset.export.formats import EXPORT_FORMATS

EXAMPLE = Path(__file__).parents[1] / "examples" / "onsets_onnx.py"


def agreement(expected: list[np.ndarray], found: list[np.ndarray]) -> str:
    """F within 5 ms."""
    scores = (score_onsets(*pair, window=0.005, merge=0) for pair in zip(expected, found, strict=True))
    return f"{sum(scores, Score()).f_measure:.4f}"


@torch.no_grad()
def rate_row(method: str, rate: int, recordings: list[np.ndarray], folder: Path) -> list[object]:
    waveforms = [torch.from_numpy(soxr.resample(each, support.RATE, rate))[None] for each in recordings]
    expected = [detect(each, rate, method=method).numpy() for each in waveforms]
    detector = create_detector(method, sample_rate=rate)
    found = [(frame_positions(s) / detector.frame_rate)[detector.pick(s)] for s in map(detector, waveforms)]
    row = [
        f"`{method}`",
        rate,
        sum(map(len, expected)),
        agreement(expected, [each.numpy() for each in found]),
    ]
    for suffix, format in EXPORT_FORMATS.items():
        export_model(path := folder / f"model{suffix}", method=method, sample_rate=rate, times=True)
        outputs = map(format.load(path.read_bytes()), waveforms)
        row.append(agreement(expected, [times[onsets].numpy() for _, onsets, times in outputs]))
    return row


def hour_rows(data: Path, folder: Path, method: str) -> Iterator[list[object]]:
    stream = method == "learned-online"
    export_model(model := folder / "hour.onnx", method=method, sample_rate=48000, times=True, stream=stream)
    minute = soxr.resample(support.minute_of_music(data), support.RATE, 48000)
    for minutes in (4, 60):
        with soundfile.SoundFile(take := folder / "take.wav", "w", 48000, 1) as file:
            for _ in range(minutes):
                file.write(0.5 * minute)
        # The child reports its own peak, as the one from `wait4` includes this process at the fork.
        script = (
            f"import runpy, sys; runpy.run_path({str(EXAMPLE)!r});"
            "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        )
        *times, peak = subprocess.check_output([sys.executable, "-c", script, model, take]).split()
        score = agreement([detect(take, method=method).numpy()], [np.array(times, float)])
        yield [f"`{method}`", minutes, int(peak) // 1000, score]


@torch.no_grad()
@torch.jit.optimized_execution(False)
def streamed(step: Callable, facts: dict, samples: np.ndarray, size: int) -> np.ndarray:
    state, found = torch.zeros(facts["state_size"]), []
    for block in torch.from_numpy(samples).split(size):
        onsets, state = step(block, state)
        found.append(onsets)
    state[0] = 1
    return torch.cat([*found, step(torch.zeros(facts["delay"]), state)[0]]).numpy()


def live_rows(recordings: list[np.ndarray], folder: Path) -> Iterator[list[object]]:
    takes, stream, expected = (
        [soxr.resample(each, support.RATE, 48000) for each in recordings],
        OnsetStream(48000),
        [],
    )
    for take in takes:
        stream.reset()
        expected.append(torch.cat([stream.push(take), stream.finish()]).numpy())
    for suffix, format in EXPORT_FORMATS.items():
        facts = export_model(path := folder / f"live{suffix}", sample_rate=48000, stream=True)
        run = partial(streamed, format.load(path.read_bytes()), facts)
        found = [run(take, 4800) for take in takes]
        wanted, given = np.concatenate(expected), np.concatenate(found)
        worst = f"{1000 * np.abs(wanted - given).max():.4f}" if len(wanted) == len(given) else "-"
        seconds = support.cpu_seconds(partial(run, takes[0][:96_000], 480))
        yield [suffix, len(wanted), len(given), worst, f"{1000 * seconds / 200:.2f}"]


def method_row(method: str, suffixes: list[str], folder: Path) -> list[object]:
    row: list[object] = [f"`{method}`"]
    for suffix in suffixes:
        try:
            row.append(
                f"{support.cpu_seconds(partial(export_model, folder / f'model{suffix}', method=method)):.0f}"
            )
        except TorchonsetError as error:
            row.append(error)
    return row


def fft_row(method: str, minute: np.ndarray, folder: Path) -> list[object]:
    row: list[object] = [f"`{method}`"]
    for sizes in (onnx_operators.PRODUCT_FFT_SIZES, []):
        with patch.object(onnx_operators, "PRODUCT_FFT_SIZES", sizes):
            export_model(path := folder / "model.onnx", method=method)
        run = partial(EXPORT_FORMATS[".onnx"].load(path.read_bytes()), torch.from_numpy(minute)[None])
        row.append(round(1000 * min(support.cpu_seconds(run) for _ in range(3))))
    return row


if __name__ == "__main__":
    parser = support.parser(__doc__, ["rates", "hour", "live", "methods", "fft"])
    parser.add_argument("--methods", nargs="+", help="in place of each part's own choice")
    parser.add_argument("--formats", nargs="+", default=list(EXPORT_FORMATS), help="for the part `methods`")
    parser.add_argument("--every", type=int, default=2, help="use one in so many recordings of fold 5")
    arguments = parser.parse_args()
    pairs = support.recordings(arguments.data, folds="5")[:: arguments.every]
    with TemporaryDirectory() as name:
        folder, methods = Path(name), arguments.methods or ["learned", "superflux"]
        if {"rates", "live"} & set(arguments.only):
            recordings = [support.samples_of(pair.partner) for pair in pairs]
            print(f"{len(pairs)} recordings, {sum(map(len, recordings)) / support.RATE / 60:.1f} minutes\n")
        if "rates" in arguments.only:
            support.print_table(
                ["method", "rate", "onsets", "module", *EXPORT_FORMATS],
                (
                    rate_row(method, rate, recordings, folder)
                    for method in methods
                    for rate in (16000, 22050, 48000)
                ),
            )
        if "hour" in arguments.only:
            chosen = arguments.methods or ["learned", "learned-online"]
            rows = (row for method in chosen for row in hour_rows(arguments.data, folder, method))
            support.print_table(["method", "minutes", "peak MB", "F against detect"], rows)
        if "live" in arguments.only:
            headings = [
                "format",
                "onsets of OnsetStream",
                "of the file",
                "largest difference, ms",
                "ms a block",
            ]
            support.print_table(headings, live_rows(recordings, folder))
        if "methods" in arguments.only:
            chosen = arguments.methods or [*list_methods(), "classifier"]
            rows = (method_row(method, arguments.formats, folder) for method in chosen)
            support.print_table(["CPU seconds", *arguments.formats], rows)
        if "fft" in arguments.only:
            minute = support.minute_of_music(arguments.data)
            rows = (fft_row(method, minute, folder) for method in methods)
            support.print_table(["CPU ms for a minute", "products", "its own FFT"], rows)
