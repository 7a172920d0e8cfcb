"""Cross-validate a fine-tuned network, and set it beside other methods with 95% intervals.

    python examples/cross_validate.py [DATA]

DATA is a folder of labelled recordings or a manifest. Without it, the program makes a few takes of a
made-up task, in which tones count as onsets and the clicks between them do not.
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile

from torchonset.evaluation import evaluate, render_table
from torchonset.train import FusionConfig, cross_validate, load_config

RATE = 44100


def make_takes(folder: Path) -> Path:
    rng, time = np.random.default_rng(0), np.arange(RATE // 5) / RATE
    folder.mkdir()
    for take in range(6):
        samples, onsets = np.zeros(4 * RATE), np.arange(0.3, 3.4, rng.uniform(0.45, 0.6))
        for start in (onsets * RATE).astype(int):
            samples[start:][: len(time)] += np.sin(2 * np.pi * rng.uniform(300, 900) * time) * np.exp(
                -30 * time
            )
            if rng.random() < 0.8:
                samples[start + RATE // 4 :][:300] += rng.uniform(-0.5, 0.5, 300)
        soundfile.write(folder / f"{take}.wav", 0.5 * samples, RATE)
        np.savetxt(folder / f"{take}.onsets", onsets, "%.4f")
    return folder


def main(data: str | None = None) -> None:
    with TemporaryDirectory() as scratch:
        brief = [] if data else ["optimiser.steps=30", "optimiser.batch_size=4", "data.hours=0.01"]
        config = load_config(FusionConfig, "finetune", brief)
        config.data.path = Path(data) if data else make_takes(Path(scratch, "takes"))
        tuned = cross_validate(config, Path(scratch, "folds"), 3)
        if tuned:
            others = evaluate(config.data.path, ["learned", "superflux"])
            print(render_table([*others, tuned], intervals=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
