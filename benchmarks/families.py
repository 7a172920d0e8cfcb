"""The classifier and `adaptive` on recordings that they were not fitted on."""

import csv
import re
from argparse import Namespace
from collections import defaultdict
from functools import cache
from pathlib import Path

import support

# isort: split
import numpy as np
import torch

from torchonset import create_detector, load_classifier
from torchonset.evaluation import Score
from torchonset.families.classifier import FAMILIES, SURE_ABOVE, FamilyClassifier
from torchonset.io.annotations.pairing import Pair, pair_with_audio
from torchonset.io.files.paths import find_audio
from torchonset.methods import METHODS
from torchonset.train.adaptive import fit_table, trials
from torchonset.train.data.augment import hum, shaped_noise
from torchonset.train.data.recordings import read_recordings

# Three instruments that no soundfont has, and two whole sets.
LEFT_OUT = re.compile("_ney_|_kemence_|_tanburpluck_|^modal/|^drums/")
TEMPERATURES = np.geomspace(0.4, 4, 41)
CANDIDATES = {
    "80 bands": ["model.attacks=0"],
    "24 MFCCs": ["model.attacks=0", "model.mfccs=24"],
    "80 bands and the attacks": [],
}


def wider(data: Path) -> list[Pair]:
    return [pair for pair in pair_with_audio(data / "wider.csv", None, {}).pairs if pair.tags["family"]]


@torch.inference_mode()
def evidence(classifier: FamilyClassifier, paths: list[Path]) -> torch.Tensor:
    return torch.stack([classifier.frames(support.samples_of(path)).sum(0) for path in paths])


def truth_of(pairs: list[Pair]) -> np.ndarray:
    return np.array([FAMILIES.index(pair.tags["family"]) for pair in pairs])


def report(found: np.ndarray, pairs: list[Pair]) -> None:
    confusion = np.zeros([len(FAMILIES)] * 2, int)
    np.add.at(confusion, (truth_of(pairs), found.argmax(1)), 1)
    rows = [[name, *(count or "" for count in row)] for name, row in zip(FAMILIES, confusion, strict=True)]
    support.print_table(["true, down; found, across", *FAMILIES], [row for row in rows if any(row[1:])])
    recall = (confusion.diagonal() / confusion.sum(1).clip(1))[confusion.any(1)].mean()
    sureness = found.max(1)
    print(
        f"{len(pairs)} recordings: accuracy {confusion.trace() / len(pairs):.3f}, mean recall {recall:.3f},"
        f" mean probability of the answer {sureness.mean():.3f}, unsure {sum(sureness <= SURE_ABOVE)}\n"
    )


def shipped(paths: list[Path]) -> np.ndarray:
    classifier = load_classifier()
    return classifier.logits(evidence(classifier, paths)).softmax(-1).numpy()


def heard(given: Namespace) -> None:
    pairs = [pair for pair in wider(given.data) if pair.tags["fold"] == "5"]
    report(shipped([pair.partner for pair in pairs]), pairs)


def unfamiliar(given: Namespace) -> None:
    pairs = [pair for pair in support.recordings(given.unfamiliar) if pair.tags["family"]]
    report(shipped([pair.partner for pair in pairs]), pairs)


def trained_without_left_out(given: Namespace, name: str, config: str, *settings: str) -> FamilyClassifier:
    if not (output := given.folder / f"{name}.safetensors").exists():
        given.folder.mkdir(exist_ok=True)
        with (manifest := given.folder / "heard.csv").open("w", newline="") as file:
            kept = (pair for pair in wider(given.data) if not LEFT_OUT.search(pair.tags["audio"]))
            rows = ([pair.partner.resolve(), *map(pair.tags.get, ("set", "fold", "family"))] for pair in kept)
            csv.writer(file).writerows([["audio", "set", "fold", "family"], *rows])
        places = (
            f"cache={given.folder / 'cache'}",
            f"synthetic.banks={given.banks}",
            f"unknown.path={given.speech}",
        )
        support.train("classifier", config, manifest, output, *places, *settings)
    return load_classifier(output)


def unheard(given: Namespace) -> None:
    """Train the same config again without `LEFT_OUT`, and test on just that.

    Each of its five parts gets the temperature at which the other four are as sure as they are right.
    """
    trained_without_left_out(given, "start", "wide-classifier-start")
    classifier = trained_without_left_out(
        given, "unheard", "wide-classifier", f"init={given.folder / 'start.safetensors'}"
    )
    pairs = [pair for pair in wider(given.data) if LEFT_OUT.search(pair.tags["audio"])]
    parts = np.array([LEFT_OUT.search(pair.tags["audio"])[0] for pair in pairs])
    totals = evidence(classifier, [pair.partner for pair in pairs])
    found = np.stack([classifier.logits(totals, each).softmax(-1) for each in TEMPERATURES])
    excess = found.max(-1) - (found.argmax(-1) == truth_of(pairs))
    own = [found[np.abs(excess[:, parts != part].mean(1)).argmin(), at] for at, part in enumerate(parts)]
    report(np.stack(own), pairs)
    print(f"the temperature for all five is {TEMPERATURES[np.abs(excess.mean(1)).argmin()]:.2f}\n")


def candidates(given: Namespace) -> None:
    """Short runs that also leave out the sets of piano and violin."""
    pairs = wider(given.data)
    tests = [[pair for pair in pairs if LEFT_OUT.search(pair.tags["audio"])]]
    tests += [[pair for pair in pairs if pair.tags["set"] == name] for name in ("maps", "violin")]

    def row(name: str) -> list[object]:
        brief = "optimiser.steps=800", "trainer.validate_every=800", "data.left_out=[maps, violin]"
        classifier = trained_without_left_out(
            given, name.replace(" ", "-"), "wide-classifier-start", *brief, *CANDIDATES[name]
        )
        found = (classifier.logits(evidence(classifier, [pair.partner for pair in test])) for test in tests)
        return [
            name,
            *(
                np.mean(each.argmax(1).numpy() == truth_of(test))
                for each, test in zip(found, tests, strict=True)
            ),
        ]

    support.print_table(["input", "the left-out test", "maps", "violin"], map(row, CANDIDATES))


def unsure(given: Namespace) -> None:
    """Noises, the birdsong, and each subfolder of --others."""
    rng, size = np.random.default_rng(0), 4 * support.RATE
    noises = [shaped_noise(rng, size, slope, 0) for slope in range(-3, 9)] + [
        hum(rng, size) for _ in range(8)
    ]
    found = {"noise and hum": load_classifier()(0.1 * torch.from_numpy(np.stack(noises))).detach().numpy()}
    found["birdsong"] = shipped([pair.partner for pair in support.recordings(given.unfamiliar, ["birdsong"])])
    found |= {folder.name: shipped(find_audio(folder)) for folder in sorted(given.others.iterdir())}
    rows = [[name, len(each), sum(each.max(1) <= SURE_ABOVE)] for name, each in found.items()]
    support.print_table(["", "recordings", "unsure"], rows)


def adaptive(given: Namespace) -> None:
    """Against each of --singles: the mean of the unfamiliar sets, and all of fold 5 pooled."""
    new, fold = support.recordings(given.unfamiliar), support.recordings(given.data, folds="5")
    detectors = {"`adaptive`": create_detector("adaptive")}
    detectors |= {"with the paper's table": create_detector("adaptive", paper=True)}
    detectors |= {f"`{name}`": create_detector(name) for name in given.singles}

    def row(name: str) -> list[object]:
        scores = [score.f_measure for score in support.evaluate(detectors[name], new).grouped("set").values()]
        return [name, *scores, np.mean(scores), support.evaluate(detectors[name], fold).pooled.f_measure]

    sets = sorted({pair.tags["set"] for pair in new})
    support.print_table(["", *sets, "their mean", "fold 5"], map(row, detectors))


def learned_table(given: Namespace) -> None:
    """Fit on fold 5, which the network has not heard: each set is scored by a table from the other sets."""
    tried = list(trials(read_recordings(given.data / "wider.csv", folds=[5]), ["learned"]))
    threshold, scores = create_detector().threshold, defaultdict(lambda: [Score(), Score()])
    table_without = cache(lambda name: fit_table([each for each in tried if each.recording.set != name]))
    for trial in tried:
        own = scores[trial.recording.set]
        own[0] += next(iter(trial.curves.values()))[threshold]
        own[1] += trial.score(table_without(trial.recording.set))
    measures = np.array([[score.f_measure for score in pair] for pair in scores.values()]).T
    rows = [[name, *row, row.mean()] for name, row in zip(("`learned`", "by family"), measures, strict=True)]
    support.print_table(["", *scores, "mean"], rows)
    print(fit_table(tried))


if __name__ == "__main__":
    chosen = {
        part.__name__: part
        for part in (unheard, unfamiliar, heard, candidates, unsure, adaptive, learned_table)
    }
    parser = support.parser(__doc__, chosen)
    parser.add_argument("--folder", type=Path, default=Path("runs"), help="for checkpoints and their cache")
    parser.add_argument("--unfamiliar", type=Path, help="the folder of recordings that are for scoring alone")
    parser.add_argument("--banks", type=Path, help="single notes, to train on")
    parser.add_argument("--speech", type=Path, help="to train on")
    parser.add_argument(
        "--others", type=Path, help="a subfolder for each kind of sound that is no instrument"
    )
    parser.add_argument(
        "--singles", nargs="*", default=[name for name, each in METHODS.items() if each.rule_based]
    )
    arguments = parser.parse_args()
    for part in arguments.only:
        chosen[part](arguments)
