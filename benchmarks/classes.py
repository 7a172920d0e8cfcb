"""How well classes are learnt and found.

`drums`: the shipped method on MDB Drums, alone and under synthetic bands, and its time beside `learned`.
`finch`: `train fusion --classes` on two songs of a Bengalese finch, scored on its other songs.
`calls`: the same on five marked calls of one kind, among other calls in noise.

`--classes` is a folder with the manifests drums.csv and finch.csv, whose labels have classes.
"""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import support

# isort: split
import numpy as np
import soundfile

from torchonset import create_detector
from torchonset.evaluation import score_classes
from torchonset.evaluation.sweep import pool_curves
from torchonset.inference.analysis import analyse
from torchonset.io.annotations import Labels, write_labels
from torchonset.train import FusionConfig, load_config, read_recordings, train_fusion
from torchonset.train.config import Synthetic
from torchonset.train.synthesis import instruments
from torchonset.train.synthesis.acoustics import shaped_noise
from torchonset.train.synthesis.clips import add_at, decibels, rms
from torchonset.train.synthesis.soundfont import load_soundfont

RATE = support.RATE
# The start and end in hertz, the seconds, and the rate of the trill. Only the first call is marked.
CALLS = [(2200, 3400, 0.16, 0), (3400, 2200, 0.16, 0), (2800, 2800, 0.2, 35), (4200, 5600, 0.1, 0)]


def drum_rows(folder: Path, scratch: Path, overrides: list[str]) -> Iterator[list[object]]:
    takes = [each for each in read_recordings(folder / "drums.csv") if each.set == "drums"]
    drums, rng = create_detector("drums"), np.random.default_rng(0)
    font = load_soundfont(Synthetic().soundfonts[0])
    bands = [instruments.band(font, rng, rng.uniform(0.1, 0.2), with_drums=False).samples for _ in range(20)]
    for name, level in (("alone", -200), ("over a band 6 dB softer", -6), ("under a band 6 dB louder", 6)):
        scores = []
        for number, take in enumerate(takes):
            samples = support.samples_of(take.audio)
            band = np.resize(np.concatenate([each / rms(each) for each in bands[3 * number :]]), len(samples))
            found = analyse(drums, samples + band * rms(samples) * decibels(level), RATE).onsets()
            scores.append(score_classes(take.checked_labels(), found))
        pooled = pool_curves(scores)
        yield [name, *(pooled[label].f_measure for label in drums.classes)]
    minute, pair = np.resize(support.samples_of(takes[0].audio), 60 * RATE), (drums, create_detector())
    times = [
        [support.cpu_seconds(lambda d=each: support.onsets_of(d, minute)) for each in pair] for _ in range(9)
    ]
    print(f"\n`drums` takes {np.divide(*np.min(times, 0)):.2f} times as long as `learned`.")


def trained(recordings: list, scratch: Path, overrides: list[str]) -> tuple[object, float]:
    config, output = load_config(FusionConfig, "classes", overrides), scratch / "own.safetensors"
    seconds = support.cpu_seconds(lambda: train_fusion(config, output, recordings=recordings))
    return create_detector(checkpoint=output), round(seconds)


def finch_rows(folder: Path, scratch: Path, overrides: list[str]) -> Iterator[list[object]]:
    songs = read_recordings(folder / "finch.csv")
    head, seconds = trained(songs[:2], scratch, overrides)
    scores, errors = [], []
    for song in songs[2:]:
        truth, found = song.checked_labels(), analyse(head, song.audio, notes=True).onsets()
        scores.append(score_classes(truth, found))
        for time, label, end in zip(truth.times, truth.classes, truth.ends, strict=True):
            hits = (found.labels == label) & (np.abs(found.times - time) <= 0.05)
            errors.append(np.abs(found.ends[hits] - end).min(initial=np.inf))
    measures = [score.f_measure for score in pool_curves(scores).values()]
    yield [seconds, float(np.mean(measures)), min(measures), float(np.mean(np.array(errors) <= 0.02))]


def field_recording(rng: np.random.Generator, rounds: int) -> tuple[np.ndarray, Labels]:
    """Make a recording in which each kind of call comes `rounds` times, 10 to 20 dB over pink noise."""
    kinds = rng.permutation(np.repeat(np.arange(len(CALLS)), rounds))
    starts = np.cumsum(rng.uniform(0.5, 2.5, len(kinds)))
    samples = 0.02 * shaped_noise(rng, round((starts[-1] + 1) * RATE), 3, 0)
    for kind, start in zip(kinds, starts, strict=True):
        low, high, seconds, trill = CALLS[kind]
        time = np.arange(round(seconds * rng.uniform(0.85, 1.15) * RATE)) / RATE
        hertz = np.geomspace(low, high, len(time)) * rng.uniform(0.95, 1.05)
        phase = 2 * np.pi * np.cumsum(hertz * (1 + 0.08 * np.sin(2 * np.pi * trill * time))) / RATE
        call = (np.sin(phase) + 0.3 * np.sin(2 * phase)) * np.hanning(len(time)) ** 0.3
        add_at(samples, 0.028 * decibels(rng.uniform(10, 20)) * call, start)
    return samples, Labels(starts[kinds == 0], classes=["rising"] * rounds)


def call_rows(folder: Path, scratch: Path, overrides: list[str]) -> Iterator[list[object]]:
    rng = np.random.default_rng(0)
    samples, labels = field_recording(rng, 5)
    soundfile.write(scratch / "field.wav", samples, RATE)
    write_labels(scratch / "field.onsets", labels)
    head, seconds = trained(read_recordings(scratch / "field.wav"), scratch, overrides)
    samples, labels = field_recording(rng, 40)
    score = score_classes(labels, analyse(head, samples, RATE).onsets())["rising"]
    yield [seconds, score.precision, score.recall, score.f_measure]


PARTS = {
    "drums": (["MDB Drums", "kick", "snare", "hihat", "tom", "cymbal"], drum_rows),
    "finch": (["CPU seconds", "mean F", "lowest F", "ends within 20 ms"], finch_rows),
    "calls": (["CPU seconds", "precision", "recall", "F"], call_rows),
}

if __name__ == "__main__":
    parser = support.parser(__doc__, PARTS)
    parser.add_argument("--classes", type=Path, required=True)
    parser.add_argument("--set", action="append", default=[], help="override a setting of the training")
    arguments = parser.parse_args()
    for part in arguments.only:
        with TemporaryDirectory() as temporary:
            headings, rows = PARTS[part]
            support.print_table(headings, rows(arguments.classes, Path(temporary), arguments.set))
