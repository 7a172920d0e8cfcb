"""Notes and slices: the figures of docs/tools.md.

clean    end, level and pitch of synthetic single notes
phrases  note F on solo phrases that are built from --banks, beside basic-pitch (`make peers`)
noise    the ends of faint beeps in steady noise
precise  `precise=True` on synthetic hits, and with --data, on shifted drums and in F
cuts     how far before a sharp attack `slice` cuts
time     CPU time of `detect_notes` over that of `detect`
"""

import argparse
import csv
import json
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from support import RATE, MIXED_MUSIC, cpu_seconds, print_table, samples_of, score  # isort: skip

import mir_eval
import numpy as np
import soundfile
from clean_sounds import HITS, TIMBRES, beeps, hits_in_noise, sharp_attacks, single_notes
from solo_phrases import solo_phrases

from torchonset import create_detector, detect, detect_notes
from torchonset.cli import main
from torchonset.core.phrase import synthesise_phrase
from torchonset.evaluation.pairing import Pair, pair_with_audio
from torchonset.evaluation.scoring import Score
from torchonset.inference.analysis import analyse

_HERE = Path(__file__).parent
_LEARNED = create_detector()
_FAMILIES = ("bowed", "plucked", "voice", "wind", "all")


def notes_of(samples: np.ndarray, method: str = "learned") -> np.ndarray:
    """`(notes, 4)`: start, end, level and pitch."""
    notes = detect_notes(samples, RATE, method=method)
    return np.stack([notes.times, notes.ends, notes.levels, notes.pitches], 1)


def clean(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        for seed, timbre in enumerate(TIMBRES, 100):
            samples, truth = single_notes(timbre, 60, seed)
            notes = notes_of(samples)
            errors = np.abs(notes[np.abs(notes[:, 0] - truth[:, :1]).argmin(1)] - truth)
            errors = errors[errors[:, 0] <= 0.05, 1:]
            within, worst = (errors <= [0.05, 1, 0.3]).sum(0), np.nanmax(errors, 0)
            yield [timbre, len(truth), len(errors), *within, f"{1000 * worst[0]:.0f}", *worst[1:]]

    limits = ["end in 50 ms", "level in 1 dB", "pitch in 0.3"]
    print_table(["timbre", "notes", "found", *limits, "worst ms", "worst dB", "worst semitones"], rows())


def noise(options: argparse.Namespace) -> None:
    def errors(kind: str, decibels: float) -> Iterator[float]:
        for seed, sound in enumerate((440, 2000, 8000, "burst")):
            samples, starts = beeps(sound, 0.08, decibels, kind, seed=seed)
            for start, end, *_ in notes_of(samples):
                if np.abs(starts - start).min() <= 0.05:
                    yield abs(end - 0.08 - starts[np.abs(starts - start).argmin()])

    def rows() -> Iterator[list[object]]:
        for kind, decibels in product(("white", "pink", "hum"), (9, 3)):
            found = np.array(list(errors(kind, decibels)))
            yield [kind, decibels, len(found), (found <= 0.03).sum(), f"{1000 * found.max():.0f}"]

    print_table(["background", "dB above it", "found of 24", "end in 30 ms", "worst ms"], rows())


def _plain_and_precise(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times without and with `precise`, and which are sharp."""
    analysis = analyse(_LEARNED, samples, RATE)
    found = analysis.onsets(precise=True)
    return analysis.onsets().times, found.times, found.columns["precise"]


def _distances(times: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.abs(found - times[:, None]).min(1, initial=1.0)


def precise(options: argparse.Namespace) -> None:
    def pairs_of(sets: Sequence[str], **more: list[str]) -> list[Pair]:
        return pair_with_audio(options.data, None, {"set": sets, **more}).pairs

    def hits() -> Iterator[list[object]]:
        for (seed, kind), make in product(enumerate(HITS, 300), (sharp_attacks, hits_in_noise)):
            samples, starts = make(kind, 40, seed)
            errors = _distances(starts / RATE, _plain_and_precise(samples)[1])
            errors = errors[errors <= 0.05]
            yield [kind, make.__name__, len(errors), (errors <= 5e-4).sum(), f"{1000 * errors.max():.2f}"]

    def shifts() -> Iterator[list[object]]:
        for name in ("drums", "enst"):
            moves, random = [], np.random.default_rng(0)
            for pair in pairs_of([name])[:: 4 if name == "enst" else 1]:
                samples, shift = samples_of(pair.partner), random.integers(44, 400)
                first, second = (_plain_and_precise(np.pad(samples, (n, 0))) for n in (0, shift))
                moved = np.stack([_distances(first[at], second[at] - shift / RATE) for at in (0, 1)], 1)
                moves += list(moved[moved[:, 0] <= 0.025])
            yield [name, len(moves), *np.mean(np.less(moves, 5e-4), 0)]

    def scores() -> Iterator[list[object]]:
        for sets in (["drums", "enst"], MIXED_MUSIC, ["maps"], ["singing"]):
            pairs = pairs_of(sets, fold=["5"])
            found = [_plain_and_precise(samples_of(pair.partner)) for pair in pairs]
            measures = (
                sum((score(pair, each[at], window) for pair, each in zip(pairs, found, strict=True)), Score())
                for window, at in product((0.025, 0.05), (0, 1))
            )
            sharp = np.concatenate([each[2] for each in found])
            yield [" ".join(sets), len(sharp), sharp.mean(), *(f"{each.f_measure:.4f}" for each in measures)]

    print_table(["attack", "", "found of 40", "within 0.5 ms", "worst ms"], hits())
    if options.data:
        print_table(["set", "onsets", "move under 0.5 ms", "with precise"], shifts())
        print_table(["fold 5", "onsets", "sharp", "F, 25 ms", "precise", "F, 50 ms", "precise"], scores())


def _counts(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """The numerator and denominator of F, for `(notes, 3)` starts, ends and pitches."""
    hertz = mir_eval.util.midi_to_hz
    matches = mir_eval.transcription.match_notes(
        truth[:, :2], hertz(truth[:, 2]), found[:, :2], hertz(found[:, 2]), offset_ratio=None
    )
    return np.array([2 * len(matches), len(truth) + len(found)])


def _scores(options: argparse.Namespace, half: int, each: int, methods: list[str]) -> dict[str, list[float]]:
    """F for each family, of each of our methods and each setting of basic-pitch."""
    folder = options.work / str(half)
    folder.mkdir(parents=True, exist_ok=True)
    made = list(solo_phrases(options.banks, half, each))
    for number, phrase in enumerate(made):
        soundfile.write(folder / f"{number:03}.wav", phrase.samples, RATE, "FLOAT")
    subprocess.run([_HERE.parent / ".peers/bin/python", _HERE / "notes_peer.py", folder], check=True)
    counts = defaultdict(lambda: np.zeros((len(_FAMILIES), 2)))
    for number, phrase in enumerate(made):
        found = json.loads((folder / f"{number:03}.json").read_text())
        for method in methods:
            notes = notes_of(phrase.samples, method)
            found[method] = notes[~np.isnan(notes[:, 3])][:, [0, 1, 3]]
        for name, notes in found.items():
            counts[name][[_FAMILIES.index(phrase.family), -1]] += _counts(
                phrase.notes, np.reshape(notes, (-1, 3))
            )
    print(f"{len(made)} phrases, {sum(len(phrase.notes) for phrase in made)} notes")
    return {name: (each[:, 0] / each[:, 1]).tolist() for name, each in counts.items()}


def phrases(options: argparse.Namespace) -> None:
    if options.banks is None:
        sys.exit("phrases needs --banks")
    tuning = _scores(options, 0, 2, [])
    default, best = next(iter(tuning)), max(tuning, key=lambda setting: tuning[setting][-1])
    scores = _scores(options, 1, 4, methods := ["learned", "learned-open", "superflux"])
    names = {**{each: each for each in methods}, "basic-pitch": default, f"basic-pitch, tuned ({best})": best}
    print_table(["", *_FAMILIES], ([name, *scores[key]] for name, key in names.items()))


def cuts(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        audio, table = options.work / "hits.wav", options.work / "hits.csv"
        for seed, kind in enumerate(HITS, 200):
            samples, starts = sharp_attacks(kind, 100, seed)
            soundfile.write(audio, samples, RATE)
            with redirect_stderr(StringIO()):
                assert main(["slice", str(audio), "--csv", str(table)]) == 0
            found = np.array([int(row["start_sample"]) for row in csv.DictReader(table.read_text().split())])
            early = (starts - found[np.abs(found - starts[:, None]).argmin(1)]) * 1000 / RATE
            early = early[np.abs(early) < 60]
            yield [
                kind,
                len(early),
                ((early >= 0) & (early <= 8)).sum(),
                f"{early.min():.1f} to {early.max():.1f}",
            ]

    print_table(["attack", "found of 100", "cut 0 to 8 ms before", "ms before"], rows())


def time(options: argparse.Namespace) -> None:
    def rows() -> Iterator[list[object]]:
        soundfile.write(audio := options.work / "time.flac", np.tile(synthesise_phrase()[0], 20), RATE)
        for method in ("learned", "fusion", "superflux"):
            calls = [partial(call, audio, method=method) for call in (detect, detect_notes)]
            plain, notes = np.min([list(map(cpu_seconds, calls)) for _ in range(4)], 0)
            yield [method, plain, notes, f"{notes / plain:.2f}"]

    print_table(["method", "detect, s", "with notes, s", "ratio"], rows())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clean, noise, precise, phrases, cuts, time)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--banks", type=Path, help="single notes, in the folders that solo_phrases.py names")
    parser.add_argument("--data", type=Path, help="a manifest of annotated recordings")
    parser.add_argument("--work", type=Path, help="keep files, and basic-pitch's results, in this folder")
    arguments = parser.parse_args()
    with TemporaryDirectory() as temporary:
        arguments.work = arguments.work or Path(temporary)
        arguments.work.mkdir(parents=True, exist_ok=True)
        for name in arguments.only:
            parts[name](arguments)
