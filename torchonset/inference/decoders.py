"""Decoding ahead of the model, in processes that a bad file may crash. They need no torch."""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from torchonset.errors import AudioError, TorchonsetError
from torchonset.inference.inputs import AudioInput
from torchonset.inference.packing import GroupEnd, Layout, Opening, PackedRow, pack_rows
from torchonset.inference.pieces import Piece
from torchonset.parallel.threads import Merged, Shared
from torchonset.parallel.worker import Worker, WorkerDied, can_fork

if TYPE_CHECKING:
    from torchonset.inference.frames import LocalStage

_ROWS_AHEAD = 2


class Restart:
    """The job starts again, and its rows so far are to be dropped."""


# The caller's key for a job, and what to pack for it.
Job = tuple[Any, Sequence[AudioInput | Piece]]
Event = tuple[Any, PackedRow | Restart | GroupEnd]


class Decoders:
    """`count` decoding processes, each started when it first gets work. With none, this process decodes.

    With `compute`, they also run the local stage, which spreads one long file over several CPU cores.
    """

    def __init__(self, count: int, *, compute: bool = False) -> None:
        self.groups_in_flight = 4 * count if count > 1 else 1
        self._compute = compute
        self._workers = [Worker(pickle.dumps(_work), share_memory=not compute) for _ in range(count)]

    def events(self, jobs: Iterable[Job], stage: "LocalStage") -> Iterator[Event]:
        """The rows and the end of each job, in order, but interleaved if there are several processes."""
        if not self._workers:
            for key, inputs in jobs:
                items = pack_rows(inputs, stage.layouts)
                yield from ((key, item) for item in items if not isinstance(item, Opening))
            return
        shared, models = Shared(jobs), self._prepare_to_compute(stage) if self._compute else None
        streams = [_supervise(worker, shared, stage.layouts, models) for worker in self._workers]
        with closing(Merged(streams, _ROWS_AHEAD * len(streams))) as merged:
            yield from merged.items()

    def close(self) -> None:
        for worker in self._workers:
            worker.close()

    def _prepare_to_compute(self, stage: "LocalStage") -> bytes | None:
        """The pickled models, or None if they cannot be sent; this process then runs them."""
        try:
            models = pickle.dumps((stage.model, stage.settings, stage.notes))
        except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
            return None
        if stage.settings.threads == 1 and not stage.settings.compile and can_fork():
            with suppress(OSError):  # the others start afresh
                for worker in self._workers:
                    worker.fork()
        return models


def _supervise(
    worker: Worker, jobs: Iterable[Job], layouts: Sequence[Layout], models: bytes | None
) -> Iterator[Event]:
    """Retry a job after one crash, which may have come from outside. After the next, fail the open file."""
    for key, inputs in jobs:
        crashed: dict[int, AudioError] | None = None
        while True:
            opened = None
            try:
                for item in worker.run(inputs, layouts, crashed, models):
                    if isinstance(item, Opening):
                        opened = item.input
                    elif isinstance(item, GroupEnd):
                        end = item
                    else:
                        yield key, item
                yield key, end
                break
            except WorkerDied as crash:
                if crashed is None:
                    crashed = {}
                elif opened is None:
                    raise TorchonsetError(f"a decoding process cannot be started ({crash})") from crash
                else:
                    crashed[opened] = AudioError(f"{inputs[opened]}: crashed its decoder ({crash})")
                yield key, Restart()


def _work(
    inputs: Sequence[AudioInput | Piece],
    layouts: Sequence[Layout],
    crashed: Mapping[int, AudioError] | None,
    models: bytes | None,
) -> Iterator[PackedRow | Opening | GroupEnd]:
    stage = models and _unpickled_stage(models)
    for item in pack_rows(inputs, layouts, crashed):
        if stage and isinstance(item, PackedRow):
            (transfer,) = stage.runners[item.model].submit([item.values])
            item = item._replace(values=transfer.wait()[0])
        yield item


@lru_cache(maxsize=8)
def _unpickled_stage(models: bytes) -> "LocalStage | None":
    import torch

    from torchonset.inference.frames import LocalStage

    try:
        model, settings, notes = pickle.loads(models)
    except (AttributeError, ImportError):  # a class from the caller's main script, so the caller runs it
        return None
    torch.set_num_threads(settings.threads)
    return LocalStage(model, settings, notes=notes)
