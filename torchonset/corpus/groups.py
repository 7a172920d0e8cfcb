"""Dividing a run into tasks, which one machine reads, and those into groups, which one pipeline analyses.

Rounding depends a little on which recordings share a row and a batch. That is settled by the group, and
the groups by the inputs alone. So on a CPU the results are the same to the last bit with any number of
workers, with either engine, and after a restart.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple

from torchonset.corpus.inputs.locations import Input, InputOptions
from torchonset.corpus.inputs.reading import Read, read_archive, read_files
from torchonset.corpus.results import Item, Outcome, Result, Value
from torchonset.errors import AudioError
from torchonset.inference.inputs import AudioInput, select
from torchonset.io.selection import Selection

if TYPE_CHECKING:
    from torchonset.corpus.outputs.part import TablePart

MAX_FILES = 256
MAX_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class CorpusTask:
    """An archive, or some files.

    Attributes:
        kept: The `input`, `member` and `channel` of the items whose outputs are there already.
        part: The Parquet file for its rows, if whoever analyses them is to write it too.
    """

    inputs: Sequence[Input]
    kept: frozenset[tuple[int, str | None, int | None]] = frozenset()
    part: "TablePart | None" = None

    @property
    def is_finished(self) -> bool:
        """Whether it is known, without reading anything, that all is kept."""
        return all((at, None, None) in self.kept for at in range(len(self.inputs)))


class TaskResults(NamedTuple):
    """Results that follow each other in a task. The batches of a run are numbered in the inputs' order."""

    number: int
    task: CorpusTask
    results: list[Result]
    is_last: bool


class PlannedGroup(NamedTuple):
    """The recordings of a group. `settled` has the outcomes that need no analysis, by position."""

    items: list[Item]
    settled: Mapping[int, Outcome | None]
    is_last: bool

    def results(self, analysed: Iterable[Outcome]) -> list[Result]:
        rest = iter(analysed)
        outcomes = (self.settled[at] if at in self.settled else next(rest) for at in range(len(self.items)))
        return list(map(Result, self.items, outcomes))


def divide(values: Iterable[Value], size: Callable[[Value], int]) -> Iterator[tuple[list[Value], bool]]:
    """Groups of a bounded count and size, and whether each is the last. A large value stands alone."""
    group: list[Value] = []
    filled = 0
    for value in values:
        filled += size(value)
        if group and (filled > MAX_BYTES or len(group) == MAX_FILES):
            yield group, False
            group, filled = [], size(value)
        group.append(value)
    if group:
        yield group, True


def divide_inputs(inputs: Iterable[Input]) -> Iterator[list[Input]]:
    """Each archive by itself, and the files between them in groups."""
    for are_archives, some in groupby(inputs, lambda item: item.is_archive):
        if are_archives:
            yield from ([archive] for archive in some)
        else:
            yield from (group for group, _ in divide(some, lambda item: item.size))


def read_groups(
    task: CorpusTask, options: InputOptions, selection: Selection
) -> Iterator[tuple[PlannedGroup, list[AudioInput]]]:
    """Each group of a task, with the audio that is to be analysed for it."""
    channel = "each" if options.each_channel else selection.channel
    for group, is_last in _read(task, options):
        items: list[Item] = []
        audio: list[AudioInput] = []
        settled: dict[int, Outcome | None] = {}
        for item, found in group:
            if isinstance(found, AudioError):
                settled[len(items)] = found
                items.append(item)
                continue
            for each in select(found, selection.start, selection.end, channel, selection.slow):  # type: ignore[arg-type]
                items.append(item._replace(channel=each.selection.channel) if options.each_channel else item)
                audio.append(each)
        # A group that is partly done is analysed whole again: only then is the rest what it would have been.
        open_items = [at for at in range(len(items)) if at not in settled]
        if all((items[at].input, items[at].member, items[at].channel) in task.kept for at in open_items):
            settled, audio = settled | dict.fromkeys(open_items), []
        yield PlannedGroup(items, settled, is_last), audio


def _read(task: CorpusTask, options: InputOptions) -> Iterator[tuple[list[Read], bool]]:
    first = 0
    for inputs in divide_inputs(task.inputs):
        ends_task = first + len(inputs) == len(task.inputs)
        if inputs[0].is_archive:
            members = read_archive(inputs[0], first, options)
            for group, is_last in divide(
                members, lambda read: read[1].size() if isinstance(read[1], AudioInput) else 0
            ):
                yield group, is_last and ends_task
        else:
            yield read_files(inputs, first, options), ends_task
        first += len(inputs)
