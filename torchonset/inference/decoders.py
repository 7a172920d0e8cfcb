"""Decoding ahead of the device, in processes that a bad file may kill."""

import pickle
from collections.abc import Iterable, Iterator
from contextlib import closing

from torchonset.errors import AudioError, TorchonsetError
from torchonset.inference.groups import Group
from torchonset.inference.tape import Layout, Opening, Row, TapeEnd, record
from torchonset.parallel.threads import Merged, Shared
from torchonset.parallel.worker import Worker, WorkerDied

_ROWS_AHEAD = 2


class Rewind:
    """The group starts again, and its rows so far are void."""


# A group's number, and the next thing on its tape.
Event = tuple[int, Row | Rewind | TapeEnd]


class Decoders:
    """`count` decoding processes. With none, files are decoded in this one."""

    def __init__(self, count: int) -> None:
        # Enough groups in hand to keep them all busy.
        self.appetite = 4 * count if count > 1 else 1
        self._workers = [Worker(pickle.dumps(record)) for _ in range(count)]

    def events(self, groups: Iterable[Group], layout: Layout) -> Iterator[Event]:
        """The tapes of `groups`, each in its order, but interleaved if there are several processes."""
        if not self._workers:
            for number, paths in groups:
                yield from ((number, item) for item in record(paths, layout) if not isinstance(item, Opening))
            return
        shared = Shared(groups)
        lanes = [_decode(worker, shared, layout) for worker in self._workers]
        with closing(Merged(lanes, _ROWS_AHEAD * len(lanes))) as merged:
            yield from merged.items()

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


def _decode(worker: Worker, groups: Iterable[Group], layout: Layout) -> Iterator[Event]:
    """A group's first death may come from outside, and blames nobody. Later ones blame the open file."""
    for number, paths in groups:
        refused: dict[int, AudioError] | None = None
        while True:
            opened = None
            try:
                for item in worker.run(paths, layout, refused):
                    if isinstance(item, Opening):
                        opened = item.file
                    elif isinstance(item, TapeEnd):
                        end = item
                    else:
                        yield number, item
                yield number, end
                break
            except WorkerDied as death:
                if refused is None:
                    refused = {}
                elif opened is None:
                    raise TorchonsetError(f"a decoding process cannot be started ({death})") from death
                else:
                    refused[opened] = AudioError(f"{paths[opened]}: crashed its decoder ({death})")
                yield number, Rewind()
