"""Fine-tune on a few seconds of a kind of audio that a model was not trained on, and score other recordings.

`learned-open` is the start, as no recording of these sets trained it. To show what it forgets, the
recordings are also scored with pink noise 10 dB under their mean level, and onsets are counted in two minutes
of wind, rain and traffic.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np
import soundfile

from torchonset import Detector, create_detector
from torchonset.io.annotations import read_onsets
from torchonset.train.synthesis.backgrounds.noises import outdoors

START, FILES, SECONDS = "learned-open", 3, 8
# A word that the paths of a kind have in common.
KINDS = {"singing": "singing/", "ney": "_ney_"}


def in_noise(samples: np.ndarray) -> np.ndarray:
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal(len(samples)))
    hertz = np.maximum(np.fft.rfftfreq(len(samples), 1 / support.RATE), 30)
    noise = np.fft.irfft(spectrum / np.sqrt(hertz), len(samples))
    return samples + noise * samples.std() / noise.std() / 10**0.5


def false_alarms(detector: Detector) -> int:
    rng = np.random.default_rng(0)
    return sum(len(support.onsets_of(detector, outdoors(rng).samples)) for _ in range(15))


def rows(data: Path, folder: Path) -> Iterator[list[object]]:
    for kind, word in KINDS.items():
        pairs = [pair for pair in support.recordings(data) if word in pair.tags["audio"]]
        own = [pair for pair in pairs if int(pair.tags["fold"]) < 4][:FILES]
        (folder / kind).mkdir()
        for number, pair in enumerate(own):
            onsets = read_onsets(pair.reference)
            soundfile.write(
                folder / kind / f"{number}.wav",
                support.samples_of(pair.partner)[: SECONDS * support.RATE],
                support.RATE,
            )
            np.savetxt(folder / kind / f"{number}.onsets", onsets[onsets < SECONDS])
        started, output = time.perf_counter(), folder / f"{kind}.safetensors"
        support.train("fusion", "finetune", folder / kind, output, f"init={START}", "data.validation_share=0")
        seconds = round(time.perf_counter() - started)
        others = [pair for pair in pairs if pair not in own]
        for name, path in (("before", None), (f"after {seconds} s of training", output)):
            detector = create_detector(START, checkpoint=path)
            scores = [support.pooled_f(detector, others, change=change) for change in (np.asarray, in_noise)]
            yield [f"{kind}, {name}", len(others), *scores, false_alarms(detector)]


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        results = list(rows(support.parser(__doc__).parse_args().data, Path(temporary)))
    support.print_table(["kind", "recordings scored", "F", "F in noise", "onsets in backgrounds"], results)
