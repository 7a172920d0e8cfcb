"""Copy labelled recordings as they would sound in recorded rooms that no shipped model was trained on.

The copy is one more condition for unfamiliar.py and families.py. Each recording is put into three rooms.
"""

import argparse
import csv
import shutil
from itertools import cycle
from pathlib import Path

import support

# isort: split
import numpy as np
import soundfile
from scipy.signal import fftconvolve

from torchonset.io.files.paths import find_audio
from torchonset.train import FusionConfig, load_config
from torchonset.train.data.rooms import load_response

COPIES = 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help="a folder with a manifest.csv")
    parser.add_argument("rooms", type=Path, help="a folder of impulse responses")
    parser.add_argument("output", type=Path, help="the folder to write")
    given = parser.parse_args()
    left_out = tuple(load_config(FusionConfig, "remake-learned").rooms.left_out)
    rooms = cycle(path for path in find_audio(given.rooms) if path.name.startswith(left_out))
    rows = [("audio", "set")]
    for pair in support.recordings(given.recordings):
        samples = support.samples_of(pair.partner)
        for copy in range(COPIES):
            path = given.output / str(copy) / f"{pair.partner.stem}.flac"
            path.parent.mkdir(parents=True, exist_ok=True)
            in_room = fftconvolve(samples, load_response(next(rooms)))[: len(samples)]
            soundfile.write(path, 0.7 * in_room / np.abs(in_room).max(), support.RATE, "PCM_24")
            shutil.copyfile(pair.reference, path.with_suffix(".onsets"))
            rows.append((str(path.relative_to(given.output)), pair.tags["set"]))
    with (given.output / "manifest.csv").open("w", newline="") as file:
        csv.writer(file).writerows(rows)


if __name__ == "__main__":
    main()
