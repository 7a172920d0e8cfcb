"""What short calls and the ONNX export cost, as CPU time on one thread, side by side in one run.

python benchmarks/calls.py [METHOD]
"""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime
import torch

from torchonset import create_detector, detect, export_model
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase

MINUTE = np.resize(synthesise_phrase()[0], 60 * SAMPLE_RATE)


def compare(what, first, second, target):
    """The best of five runs of each, in turns."""
    seconds = np.zeros((5, 2))
    for run, which in np.ndindex(seconds.shape):
        started = time.process_time()
        (first, second)[which]()
        seconds[run, which] = time.process_time() - started
    upper, lower = seconds.min(0)
    print(
        f"| {what} | {upper / lower:.2f} times ({upper:.3f} s / {lower:.3f} s) | at most {target} |",
        flush=True,
    )


def main(method="learned"):
    torch.set_num_threads(1)
    print(f"| `{method}` | measured | target |\n|---|---|---|")

    def detect_in(parts):
        return lambda: [
            detect(part, SAMPLE_RATE, method=method, device="cpu") for part in np.split(MINUTE, parts)
        ]

    compare("120 half-second `detect` calls against one of a minute", detect_in(120), detect_in(1), 6.5)

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    with TemporaryDirectory() as folder:
        export_model(Path(folder, "model.onnx"), method=method)
        session = onnxruntime.InferenceSession(Path(folder, "model.onnx"), options)
    detector, waveform = create_detector(method), MINUTE[None, : 30 * SAMPLE_RATE]
    with torch.inference_mode():
        compare(
            "onnxruntime against torch, 30 s",
            lambda: session.run(None, {"waveform": waveform}),
            lambda: detector.pick(detector(torch.from_numpy(waveform))),
            1.5,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
