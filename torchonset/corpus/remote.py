"""A whole pipeline in a child process, which is replaced if it dies."""

import pickle
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from torchonset.errors import TorchonsetError
from torchonset.inference.decoders import Decoders
from torchonset.inference.groups import Group
from torchonset.inference.results import GroupOutcomes
from torchonset.inference.settings import Settings
from torchonset.parallel.worker import Worker, WorkerDied

if TYPE_CHECKING:
    from torchonset.detector import Detector
    from torchonset.inference.pipeline import Pipeline


class _Served:
    """The child's side. The detector travels whole, so the child needs none of the files that built it."""

    def __init__(self, detector: "Detector", settings: Settings, decoders: int) -> None:
        self._detector, self._settings, self._decoders = detector, settings, decoders
        self._pipeline: Pipeline | None = None

    def __call__(self, groups: Sequence[Group]) -> Iterator[GroupOutcomes | None]:
        if self._pipeline is None:
            import torch

            from torchonset.inference.models import placed
            from torchonset.inference.pipeline import Pipeline

            torch.set_num_threads(self._settings.threads)
            detector = placed(self._detector, self._settings.device)
            self._pipeline = Pipeline(detector, self._settings, Decoders(self._decoders))
        return self._pipeline.run(groups)


def pack_pipeline(detector: "Detector", settings: Settings, decoders: int) -> bytes:
    """What a RemotePipeline is made from, here or on another machine."""
    return pickle.dumps(_Served(detector, settings, decoders))


class RemotePipeline(Worker):
    def outcomes(self, groups: Iterable[Group]) -> Iterator[GroupOutcomes]:
        """After a death, each unfinished group gets one more try, by itself."""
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
            return group[0], [TorchonsetError(f"{path}: {cause}") for path in group[1]]
        return done
