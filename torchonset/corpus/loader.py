"""The engine for an accelerator: `DataLoader` workers read and decode, and this process runs the model."""

import pickle
import shutil
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job, Report, Skipped, Task
from torchonset.corpus.workers import NumberedReport, Worker
from torchonset.inference.inputs import AudioInput

# Each worker has up to three batches of 16 rows of 20 seconds on their way.
_SHARED_BYTES_OF_A_WORKER = 200 << 20


@dataclass
class _Reading(IterableDataset[Any]):
    """Batches of samples. A worker reads every Nth task, and ends each with what it passed over."""

    tasks: Sequence[tuple[int, Task]]
    settings: Settings
    packer: Any

    def __iter__(self) -> Iterator[Any]:
        return self.packer.pack(self._inputs())

    def _inputs(self) -> Iterator[Any]:
        worker: Any = get_worker_info()
        for number, task in self.tasks[worker.id :: worker.num_workers]:
            passed = Counter[str]()
            for group in task.groups(self.settings, passed):
                yield from ([replace(each, key=(number, each.key)) for each in bundle] for bundle in group)
            yield AudioInput(Skipped(), key=(number, passed))


def run_with_loader(job: Job, tasks: dict[int, Task], workers: int) -> Iterator[NumberedReport]:
    """Do the tasks, and take each out of `tasks` when it is done."""
    while tasks:
        listed, workers = list(tasks.items()), min(workers, len(tasks))
        try:
            yield from _load(job, tasks, workers)
        except RuntimeError as error:
            if "DataLoader worker (pid" not in str(error):
                raise
            # Each worker was at its first unfinished task. A process of its own finds the fault.
            shares = (
                [number for number, _ in listed[at::workers] if number in tasks] for at in range(workers)
            )
            with closing(Worker(job)) as worker:
                for number in [share[0] for share in shares if share]:
                    yield number, worker.run(tasks.pop(number))


def _load(job: Job, tasks: dict[int, Task], workers: int) -> Iterator[NumberedReport]:
    has_room = True
    with suppress(OSError):
        has_room = shutil.disk_usage("/dev/shm").free > workers * _SHARED_BYTES_OF_A_WORKER
    # Where shared memory is small, as in a container, the batches come through a pipe as bytes.
    reading = _Reading(list(tasks.items()), job.settings, job.analyser.packer)
    pin = has_room and job.settings.device.startswith("cuda")
    loader = DataLoader(
        reading,
        None,
        num_workers=workers,
        collate_fn=_same if has_room else pickle.dumps,
        pin_memory=pin,
        in_order=False,
    )
    outcomes = defaultdict(list)
    for outcome in job.analyser.outcomes(loader if has_room else map(pickle.loads, loader)):
        number, key = outcome.key
        if isinstance(key, Counter):
            report = Report(passed=key)
            tasks[number].output.write(tasks[number].inputs, outcomes.pop(number), report)
            del tasks[number]
            yield number, report
        else:
            outcomes[number].append(outcome._replace(key=key))


def _same(batch: Any) -> Any:
    return batch
