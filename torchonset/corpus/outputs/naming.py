"""A different output name for every input."""

import hashlib
import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path

from torchonset.corpus.inputs import Input
from torchonset.io.files.urls import is_url


def output_names(
    inputs: Sequence[Input], suffix: str, owners: Mapping[str, str], *, ignore_case: bool
) -> list[str]:
    """Paths relative to the output folder. Inputs that would share one all move on to a longer one.

    `owners` maps the outputs of earlier runs to their inputs, which keep them as long as they exist.
    """

    def key(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold() if ignore_case else name

    def taken(name: str, item: Input) -> bool:
        return name in owned and belongs_to_another(owned[name], item)

    owned = {key(name): owner for name, owner in owners.items()}
    candidates = [_candidates(item) for item in inputs]
    names = [next(choices) + suffix for choices in candidates]
    while True:
        keys = list(map(key, names))
        uses = Counter(keys)
        clashing = [at for at, name in enumerate(keys) if uses[name] > 1 or taken(name, inputs[at])]
        if not clashing:
            return names
        for at in clashing:
            names[at] = next(candidates[at]) + suffix


def belongs_to_another(owner: str, item: Input) -> bool:
    """Whether the input of an earlier output still exists, and is not just another path to `item`."""
    if owner == item.identity or is_url(owner):
        return owner != item.identity
    return os.path.lexists(owner) and os.path.realpath(owner) != os.path.realpath(item.path)


def _candidates(item: Input) -> Iterator[str]:
    """take, take.wav, then the same under more and more of the folders above it, then with a digest."""
    yield from _with_and_without_suffix(item.name)
    full = Path(item.identity.replace(":", "_") if is_url(item.identity) else item.identity)
    for depth in range(len(item.name.parts) + 1, len(full.parts) * (".." not in full.parts)):
        yield from _with_and_without_suffix(Path(*full.parts[-depth:]))
    for attempt in count():
        yield f"{item.name.as_posix()}.{hashlib.sha256(os.fsencode(f'{attempt}{full}')).hexdigest()[:8]}"


def _with_and_without_suffix(name: Path) -> tuple[str, str]:
    return name.as_posix().removesuffix(name.suffix), name.as_posix()
