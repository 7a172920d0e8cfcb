"""A different output name for every input."""

import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from pathlib import Path

from torchonset.corpus.inputs import Input
from torchonset.io.files.urls import digest, is_url


def output_names(
    inputs: Sequence[Input], suffix: str, is_taken: Callable[[str, Input], bool], *, ignore_case: bool
) -> list[str]:
    """Give paths relative to the output folder. Inputs that would share one all move on to a longer one.

    Args:
        is_taken: Tells whether a name holds an earlier output of another input than this.
    """

    def key(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold() if ignore_case else name

    def next_free(at: int) -> str:
        return next(name + suffix for name in candidates[at] if not is_taken(name + suffix, inputs[at]))

    candidates = [_candidates(item) for item in inputs]
    names = [next_free(at) for at in range(len(inputs))]
    while len(uses := Counter(map(key, names))) < len(names):
        names = [next_free(at) if uses[key(name)] > 1 else name for at, name in enumerate(names)]
    return names


def belongs_to_another(owner: str | None, item: Input) -> bool:
    """Tell whether the input of an earlier output still exists, and is not just another path to `item`."""
    if owner in (None, item.identity) or is_url(owner):
        return owner not in (None, item.identity)
    return os.path.lexists(str(owner)) and os.path.realpath(str(owner)) != os.path.realpath(item.path)


def _candidates(item: Input) -> Iterator[str]:
    """Yield take, take.wav, the same under more and more of the folders above it, and then with a digest."""
    full = Path(item.identity.replace(":", "_") if is_url(item.identity) else item.identity)
    depths = range(len(item.name.parts) + 1, 0 if ".." in full.parts else len(full.parts))
    for name in (item.name, *(Path(*full.parts[-depth:]) for depth in depths)):
        yield from (name.as_posix().removesuffix(name.suffix), name.as_posix())
    yield from (f"{item.name.as_posix()}.{digest(f'{attempt}{full}', 8)}" for attempt in count())
