"""A whole pipeline in a child process, which is replaced if it dies."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import cloudpickle

from torchonset.corpus.results import Outcome
from torchonset.errors import TorchonsetError
from torchonset.inference.decoders import Decoders
from torchonset.inference.inputs import Group
from torchonset.inference.settings import Settings
from torchonset.parallel.worker import Worker, WorkerDied

if TYPE_CHECKING:
    from torchonset.core.framewise import Framewise
    from torchonset.inference.pipeline import Pipeline

# A group's number, and an outcome for each of its recordings.
GroupOutcomes = tuple[int, Sequence[Outcome]]


class _Served:
    """The child's side. The model is sent whole, so the child needs none of the files that built it."""

    def __init__(self, model: "Framewise", settings: Settings, decoders: int) -> None:
        self._model, self._settings, self._decoders = model, settings, decoders
        self._pipeline: Pipeline | None = None

    def __call__(self, groups: Sequence[Group]) -> Iterator[GroupOutcomes | None]:
        if self._pipeline is None:
            import torch

            from torchonset.inference.models import placed
            from torchonset.inference.pipeline import Pipeline

            torch.set_num_threads(self._settings.threads)
            model = placed(self._model, self._settings.device)
            self._pipeline = Pipeline(model, self._settings, Decoders(self._decoders))
        return self._pipeline.run(groups)


def pack_pipeline(model: "Framewise", settings: Settings, decoders: int) -> bytes:
    """What a ChildPipeline is made from, here or on another machine. A class from a notebook goes with it."""
    return cloudpickle.dumps(_Served(model, settings, decoders))


class ChildPipeline(Worker):
    def __init__(self, packed: bytes) -> None:
        super().__init__(packed)
        # Taken by whichever comes first: the end of the start-up, or `close_if_starting`.
        self._decided = threading.Lock()

    def try_to_start(self) -> bool:
        try:
            self.start()
        except Exception:
            return False
        return self._decided.acquire(blocking=False)

    def close_if_starting(self) -> None:
        """For when no work is left, so that nobody waits for this process to import torch."""
        if self._decided.acquire(blocking=False):
            self.close()

    def outcomes(self, groups: Iterable[Group]) -> Iterator[GroupOutcomes]:
        """After a crash, each unfinished group gets one more try, by itself."""
        unfinished = dict(groups)
        try:
            for number, outcomes in filter(None, self.run(list(unfinished.items()))):
                del unfinished[number]
                yield number, outcomes
        except WorkerDied:
            yield from map(self._last_try, unfinished.items())

    def _last_try(self, group: Group) -> GroupOutcomes:
        try:
            (done,) = filter(None, self.run([group]))
        except WorkerDied as death:
            cause = f"its worker died twice ({death}), perhaps for lack of memory"
            return group[0], [TorchonsetError(f"{audio}: {cause}") for audio in group[1]]
        return done
