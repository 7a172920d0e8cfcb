"""What the host spends on feeding a device, on 48 kHz stereo FLAC.

`main`: the CPU time of the main process, with the local stage left out, beside that of a decoder.
`decoding`: where a decoder's time goes, and what resampling with torch would change.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np
import soundfile
import torch

from torchonset import create_detector
from torchonset.core.resampling import Resampler
from torchonset.corpus.settings import Settings
from torchonset.corpus.speed import measure_speed
from torchonset.io.audio import AudioReader, conform

RATE = 48_000


def write_music(path, minute, minutes):
    with soundfile.SoundFile(path, "w", RATE, 2) as file:
        for _ in range(minutes):
            file.write(0.5 * np.stack([minute, 0.7 * minute + 0.3 * minute[::-1]], 1))
    return path


def main_rows(folder, minute):
    path = write_music(folder / "minute.flac", minute, 1)
    for rows in (1, 4):
        speed = measure_speed(create_detector(), Settings(batch_size=rows), path, 8, 3)
        times = (f"{60_000 / rate:.1f} ms" for rate in (speed.decoding, speed.main_process))
        yield rows, *times, f"1/{speed.main_process / speed.decoding:.0f}"


def decoding_rows(folder, minute):
    path, resampler = write_music(folder / "minute.flac", minute, 1), Resampler(RATE, support.RATE)
    steps = {
        "FLAC alone": lambda: sum(map(len, soundfile.blocks(path, 1 << 16, dtype="float32"))),
        "and mixing down": lambda: sum(map(len, AudioReader(path, RATE))),
        "and resampling": lambda: sum(map(len, AudioReader(path, support.RATE))),
        "torch's resampling alone, on the CPU": lambda: resampler(torch.from_numpy(minute)[None]),
    }
    seconds = np.min([[support.cpu_seconds(step) for step in steps.values()] for _ in range(5)], 0)
    yield from ((name, f"{1000 * each:.0f} ms") for name, each in zip(steps, seconds, strict=True))


PARTS = {
    "main": (["rows in a batch", "a decoder, for a minute", "the main process", "share"], main_rows),
    "decoding": (["for a minute", "CPU time"], decoding_rows),
}

if __name__ == "__main__":
    arguments = support.parser(__doc__, PARTS).parse_args()
    music = conform(support.minute_of_music(arguments.data), support.RATE, RATE).samples
    for part in arguments.only:
        with TemporaryDirectory() as temporary:
            support.print_table(PARTS[part][0], PARTS[part][1](Path(temporary), music))
