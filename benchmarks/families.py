"""The classifier and `adaptive` on recordings that they were not fitted on."""

import csv
import re
from argparse import Namespace
from pathlib import Path

import support

# isort: split
import numpy as np
import torch

from torchonset import create_detector, load_classifier
from torchonset.evaluation.pairing import Pair, pair_with_audio
from torchonset.families.classifier import FAMILIES, SURE_ABOVE, FamilyClassifier
from torchonset.io.files.paths import find_audio
from torchonset.methods import METHODS
from torchonset.train.synthesis.acoustics import hum, shaped_noise

# Three instruments that no soundfont has, and two whole sets.
LEFT_OUT = re.compile("_ney_|_kemence_|_tanburpluck_|^modal/|^drums/")


def with_family(manifest: Path) -> list[Pair]:
    return [pair for pair in pair_with_audio(manifest, None, {}).pairs if pair.tags["family"]]


def conditions(given: Namespace) -> dict[str, Path]:
    """The unfamiliar recordings as they are, and each subfolder of --rough."""
    folders = sorted(given.rough.iterdir()) if given.rough else []
    return {"whole": given.unfamiliar} | {folder.name: folder for folder in folders}


@torch.inference_mode()
def probabilities(classifier: FamilyClassifier, paths: list[Path]) -> np.ndarray:
    return np.stack([classifier(torch.from_numpy(support.samples_of(path))) for path in paths])


def print_accuracy(classifier: FamilyClassifier, tests: dict[str, dict[Path, str]]) -> None:
    """`tests` give each recording's true family."""

    def row(name: str) -> list[object]:
        found = probabilities(classifier, list(tests[name]))
        truth = np.array([FAMILIES.index(family) for family in tests[name].values()])
        right, sureness = found.argmax(1) == truth, found.max(1)
        families = [f"{sum(right[truth == n])}/{sum(truth == n)}" for n in range(len(FAMILIES))]
        return [
            name,
            len(truth),
            right.mean(),
            float(sureness.mean()),
            sum(sureness <= SURE_ABOVE),
            *families,
        ]

    headings = ["test", "recordings", "accuracy", "mean probability", "unsure", *FAMILIES]
    support.print_table(headings, map(row, tests))


def accuracy(given: Namespace) -> None:
    """On the unfamiliar recordings in each condition, and on fold 5."""
    families = {
        pair.partner.stem: pair.tags["family"] for pair in with_family(given.unfamiliar / "manifest.csv")
    }
    tests = {
        name: {path: families[path.stem] for path in find_audio(folder) if path.stem in families}
        for name, folder in conditions(given).items()
    }
    fold = (pair for pair in with_family(given.data / "wider.csv") if pair.tags["fold"] == "5")
    tests["fold 5"] = {pair.partner: pair.tags["family"] for pair in fold}
    print_accuracy(load_classifier(given.checkpoint), tests)


def left_out(given: Namespace) -> None:
    """Train the shipped recipe without `LEFT_OUT`, and test on just that.

    It starts from random weights and takes longer, as the recipe's own start was trained on those recordings.
    """
    pairs, output = with_family(given.data / "wider.csv"), given.folder / "left-out.safetensors"
    test = {pair.partner: pair.tags["family"] for pair in pairs if LEFT_OUT.search(pair.tags["audio"])}
    if not output.exists():
        given.folder.mkdir(exist_ok=True)
        with (manifest := given.folder / "kept.csv").open("w", newline="") as file:
            kept = (pair for pair in pairs if pair.partner not in test)
            rows = ([pair.partner.resolve(), *map(pair.tags.get, ("set", "fold", "family"))] for pair in kept)
            csv.writer(file).writerows([["audio", "set", "fold", "family"], *rows])
        places = f"synthetic.banks={given.banks}", f"unknown.path={given.speech}"
        afresh = "init=null", "model.attacks=8", "optimiser.steps=5000", f"cache={given.folder / 'cache'}"
        support.train("classifier", "remake-classifier", manifest, output, *places, *afresh)
    print_accuracy(load_classifier(output), {"left out": test})


def unsure(given: Namespace) -> None:
    """Noises, the birdsong, and each subfolder of --others."""
    classifier, rng, size = load_classifier(given.checkpoint), np.random.default_rng(0), 4 * support.RATE
    noises = [shaped_noise(rng, size, slope, 0) for slope in range(-3, 9)]
    noises += [hum(rng, size) for _ in range(8)]
    found = {"noise and hum": classifier(0.1 * torch.from_numpy(np.stack(noises))).detach().numpy()}
    for folder in (given.unfamiliar / "birdsong", *sorted(given.others.iterdir())):
        found[folder.name] = probabilities(classifier, find_audio(folder))
    rows = [[name, len(each), sum(each.max(1) <= SURE_ABOVE)] for name, each in found.items()]
    support.print_table(["", "recordings", "unsure"], rows)


def adaptive(given: Namespace) -> None:
    """Against each of --singles: in each condition the mean F of the sets, and all of fold 5 pooled."""
    detectors = {"`adaptive`": create_detector("adaptive", checkpoint=given.checkpoint, table=given.table)}
    detectors |= {f"`{name}`": create_detector(name) for name in given.singles}
    sets = sorted({pair.tags["set"] for pair in support.recordings(given.unfamiliar)})
    folders = conditions(given)

    def row(name: str) -> list[object]:
        means = [
            np.mean([support.pooled_f(detectors[name], support.recordings(folder, [each])) for each in sets])
            for folder in folders.values()
        ]
        fold = support.pooled_f(detectors[name], support.recordings(given.data, folds="5"))
        return [name, *means, np.mean(means[1:] or means), fold]

    support.print_table(["", *folders, "mean of --rough", "fold 5"], map(row, detectors))


if __name__ == "__main__":
    chosen = {part.__name__: part for part in (accuracy, left_out, unsure, adaptive)}
    parser = support.parser(__doc__, chosen)
    for flag, meaning in {
        "--unfamiliar": "the folder of recordings that are for scoring alone",
        "--rough": "a subfolder of their excerpts for each condition, with a manifest",
        "--others": "a subfolder for each kind of sound that is no instrument",
        "--banks": "single notes, to train on",
        "--speech": "to train on",
        "--checkpoint": "a classifier in place of the shipped one",
        "--table": "a table in place of the shipped one",
    }.items():
        parser.add_argument(flag, type=Path, help=meaning)
    parser.add_argument("--folder", type=Path, default=Path("runs"), help="for checkpoints and their cache")
    rule_based = [name for name, each in METHODS.items() if each.rule_based]
    parser.add_argument("--singles", nargs="*", default=rule_based)
    arguments = parser.parse_args()
    for part in arguments.only:
        chosen[part](arguments)
