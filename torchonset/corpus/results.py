"""What a run gives for each recording."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar, Union

from torchonset.errors import TorchonsetError
from torchonset.onsets import Onsets

if TYPE_CHECKING:
    from torchonset.inference.classification import Classification

Value = TypeVar("Value")
Outcome = Union[Onsets, "Classification", TorchonsetError]


class Item(NamedTuple):
    """Which recording is meant: a file, a member of an archive, or one channel of either.

    Attributes:
        input: The position of its file or archive among the inputs of its task.
        path: That of a local file.
        member: For a member of an archive, the relative path of its output, without a suffix.
    """

    input: int
    key: str
    source: str
    path: Path | None = None
    member: str | None = None
    channel: int | None = None


class Result(NamedTuple):
    """`outcome` is None for a recording that was passed over, as its output is there already."""

    item: Item
    outcome: Outcome | None

    @property
    def cause(self) -> str | None:
        """The error, without the name that it starts with."""
        if not isinstance(self.outcome, TorchonsetError):
            return None
        item, message = self.item, str(self.outcome)
        for name in (item.key, item.path, item.source, f"{item.source}/{item.key}"):
            message = message.removeprefix(f"{name}: ")
        return message


@dataclass(frozen=True, eq=False)
class FileResult:
    """One recording's onsets, or the error that stopped it. Exactly one of the two is None.

    Attributes:
        path: That of a local file, and None for any other recording.
        channel: Set when each channel was asked for.
        key: The one that was given; or else the path or URL, with a member's name after that of its archive.
        source: The file or archive that holds the recording.
    """

    path: Path | None
    onsets: Onsets | None = None
    error: TorchonsetError | None = None
    channel: int | None = None
    key: str = ""
    source: str = ""


def in_order(numbered: Iterable[tuple[int, Value]]) -> Iterator[Value]:
    """Values 0, 1, 2 and so on, each as soon as all before it have come."""
    early: dict[int, Value] = {}
    due = 0
    for number, value in numbered:
        early[number] = value
        while due in early:
            yield early.pop(due)
            due += 1
