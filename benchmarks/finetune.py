"""Fine-tune on a few seconds of a kind of audio that a model never heard, and score other recordings.

`learned-open` is the start, as it has heard none of the recordings.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np
import soundfile

from torchonset import create_detector
from torchonset.io.annotations import read_onsets

START, FILES, SECONDS = "learned-open", 3, 8
# A word that the paths of a kind have in common.
KINDS = {"singing": "singing/", "ney": "_ney_"}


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
        scores = [
            support.pooled_f(create_detector(START, checkpoint=path), others) for path in (None, output)
        ]
        yield [kind, len(others), *scores, seconds]


if __name__ == "__main__":
    with TemporaryDirectory() as temporary:
        results = list(rows(support.parser(__doc__).parse_args().data, Path(temporary)))
    support.print_table(["kind", "recordings scored", "F before", "F after", "seconds to train"], results)
