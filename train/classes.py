"""Choosing the classes that a head learns from the labels' texts, and saying what it was given."""

from collections import Counter
from collections.abc import Iterable, Sequence

from torchonset.errors import ConfigError

from .config import Report
from .data.recordings import Recording

_MOST_CLASSES = 100
_LEAST_EXAMPLES = 2


def _count(recordings: Iterable[Recording]) -> Counter[str]:
    """Count the labels that have each text. Those without one count under the empty text."""
    counts: Counter[str] = Counter()
    for labels in (recording.checked_labels() for recording in recordings):
        counts.update([""] * len(labels.times) if labels.classes is None else labels.classes)
    return counts


def _listed(names: Iterable[str]) -> str:
    """Quote the first few names, for a message."""
    first = [repr(name[:40]) for name in sorted(names)]
    return ", ".join(first[:5]) + (", ..." if len(first) > 5 else "")


def learnable_classes(recordings: Sequence[Recording]) -> set[str]:
    """Give the texts that have enough examples to be learnt."""
    return {name for name, count in _count(recordings).items() if name and count >= _LEAST_EXAMPLES}


def classes_to_learn(recordings: Sequence[Recording]) -> tuple[str, ...]:
    """Give the labels' texts as classes, or say why they cannot be learnt."""
    names = _count(recordings).keys() - {""}
    if not names:
        raise ConfigError("the labels have no classes to learn: give each a text, such as kick or snare")
    if len(names) > _MOST_CLASSES:
        raise ConfigError(
            f"the labels have {len(names)} different texts ({_listed(names)}), and at most {_MOST_CLASSES}"
            " classes can be learnt: give all sounds of one kind the same text"
        )
    if rare := names - learnable_classes(recordings):
        raise ConfigError(f"there is only one example of {_listed(rare)}: mark more, or correct that label")
    return tuple(sorted(names))


def report_classes(classes: Sequence[str], recordings: Sequence[Recording], report: Report) -> None:
    """Say how many examples each of a head's classes has, and what becomes of the other labels."""
    counts = _count(recordings)
    if counts.keys() == {""}:
        raise ConfigError(f"the model has the classes {_listed(classes)}, but the labels have none")
    report("examples to train on: " + ", ".join(f"{name} {counts[name]}" for name in classes))
    if others := counts.keys() - {"", *classes}:
        report(f"labels of {_listed(others)} count as none of the classes; --classes would learn them")
    if counts[""]:
        report(f"{counts['']} labels have no class, and are left out of the training")
    spellings = Counter(name.casefold() for name in classes)
    if alike := [name for name in classes if spellings[name.casefold()] > 1]:
        report(f"{_listed(alike)} differ only in their letter case, and are learnt as separate classes")
