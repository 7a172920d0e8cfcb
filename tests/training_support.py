"""A tiny network and four labelled takes to train it on."""

import os
import signal

import numpy as np
import soundfile
from sounds import RATE

from torchonset.cli import main
from torchonset.core.phrase import synthesise_phrase

PHRASE, TRUTH = synthesise_phrase()
TINY = """
model:
  inputs: [{module: spectrum, options: {bands: 16, window: 0.02}, channels: [4]}]
  width: 8
  dilations: [1]
data: {hours: 0.01}
optimiser: {steps: 12, batch_size: 2, crop: 1}
trainer: {validate_every: 4, accelerator: cpu}
"""
# These make the shipped configs quick.
FEW_CLIPS = ["data.hours=0.005", "synthetic.hours=0.002"]


def write(path, samples, onsets=None):
    path.parent.mkdir(exist_ok=True, parents=True)
    soundfile.write(path, samples, RATE)
    if onsets is not None:
        np.savetxt(path.with_suffix(".onsets"), onsets, "%.4f")


def lay_out(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for number in range(4):
        write(folder / "data" / f"{number}.wav", PHRASE[: 3 * RATE] / (1 + number), TRUTH[:8])
    (folder / "tiny.yaml").write_text(TINY)
    return folder


def command(output="out", *settings, kind="fusion", config="tiny.yaml"):
    words = ["train", kind, "--data", "data", "-o", f"{output}.safetensors"]
    return words + (["--config", config] if config else []) + [f"--set={setting}" for setting in settings]


def stopped_run(monkeypatch, words, number=signal.SIGTERM):
    """Run a command that gets a signal in its seventh step, after one validation."""
    from torchonset.train.task import Task

    step = Task.training_step

    def signalled(task, batch):
        if task.global_step == 6:
            os.kill(os.getpid(), number)
        return step(task, batch)

    with monkeypatch.context() as patch:
        patch.setattr(Task, "training_step", signalled)
        return main(words)
