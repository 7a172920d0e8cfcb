"""How modules and exported files agree with `detect` at other rates, and the memory of an hour in ONNX."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np
import soundfile
import soxr
import torch

from torchonset import create_detector, detect, export_model
from torchonset.core.picking import frame_positions
from torchonset.evaluation import Score, score_onsets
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


def hour_rows(data: Path, folder: Path) -> list[list[object]]:
    export_model(model := folder / "hour.onnx", sample_rate=48000, times=True)
    minute, rows = soxr.resample(support.minute_of_music(data), support.RATE, 48000), []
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
        rows.append([minutes, int(peak) // 1000, agreement([detect(take).numpy()], [np.array(times, float)])])
    return rows


if __name__ == "__main__":
    parser = support.parser(__doc__, ["rates", "hour"])
    parser.add_argument("--methods", nargs="+", default=["learned", "superflux"])
    arguments = parser.parse_args()
    with TemporaryDirectory() as name:
        if "rates" in arguments.only:
            pairs = support.recordings(arguments.data, folds="5")[::2]
            recordings = [support.samples_of(pair.partner) for pair in pairs]
            print(f"{len(pairs)} recordings, {sum(map(len, recordings)) / support.RATE / 60:.1f} minutes\n")
            support.print_table(
                ["method", "rate", "onsets", "module", *EXPORT_FORMATS],
                (
                    rate_row(method, rate, recordings, Path(name))
                    for method in arguments.methods
                    for rate in (16000, 22050, 48000)
                ),
            )
        if "hour" in arguments.only:
            support.print_table(
                ["minutes", "peak MB", "F against detect"], hour_rows(arguments.data, Path(name))
            )
