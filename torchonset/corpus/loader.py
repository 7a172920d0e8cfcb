"""The engine for an accelerator: `DataLoader` workers read and decode, and this process runs the model."""

import gc
import pickle
import shutil
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job, Report, Skipped, Task
from torchonset.corpus.workers import Reports, Worker
from torchonset.inference.inputs import AudioInput

# Each worker has up to three batches of 16 rows of 20 seconds on their way.
_SHARED_BYTES_OF_A_WORKER = 200 << 20


@dataclass
class _Reading(IterableDataset[Any]):
    """Batches of samples. A worker reads every Nth task, and ends each with the count of what it passed over.

    Attributes:
        as_bytes: Send the batches through a pipe, where shared memory is small, as in a container.
    """

    tasks: list[tuple[int, Task]]
    settings: Settings
    packer: Any
    as_bytes: bool

    def __iter__(self) -> Iterator[Any]:
        parcels = self.packer.pack(self._inputs())
        return map(pickle.dumps, parcels) if self.as_bytes else parcels

    def _inputs(self) -> Iterator[Any]:
        worker: Any = get_worker_info()
        for number, task in self.tasks[worker.id :: worker.num_workers]:
            for group in task.groups(self.settings, passed := Counter[str]()):
                yield from ([replace(each, key=(number, each.key)) for each in bundle] for bundle in group)
            yield AudioInput(Skipped(), key=(number, passed))


def run_with_loader(job: Job, tasks: dict[int, Task], workers: int) -> Reports:
    """Do the tasks, and take each out of `tasks` when it is done."""
    while tasks:
        # Collecting garbage would pass over all of torch's objects, and make each fork copy their memory.
        gc.freeze()
        try:
            yield from _load(job, tasks, min(workers, len(tasks)))
        except RuntimeError as error:
            if "DataLoader worker (pid" not in str(error):
                raise
            # The fault is likely in one of the next tasks. A process that does them alone can find it.
            with closing(Worker(job)) as worker:
                yield from ((number, worker.run(tasks.pop(number))) for number in list(tasks)[:workers])
        finally:
            gc.unfreeze()


def _load(job: Job, tasks: dict[int, Task], workers: int) -> Reports:
    as_bytes, outcomes = False, defaultdict[int, list[Any]](list)
    with suppress(OSError):
        as_bytes = shutil.disk_usage("/dev/shm").free < workers * _SHARED_BYTES_OF_A_WORKER
    reading = _Reading(list(tasks.items()), job.settings, job.analyser.packer, as_bytes)
    # Within a worker of joblib or loky, the default way to start a process is one that torch cannot use.
    options: dict[str, Any] = {"multiprocessing_context": "fork" if sys.platform == "linux" else "spawn"}
    options |= {"num_workers": workers, "pin_memory": job.settings.device.startswith("cuda")}
    loader = DataLoader(reading, None, in_order=False, **options)
    for outcome in job.analyser.outcomes(map(pickle.loads, loader) if as_bytes else loader):
        number, key = outcome.key
        if isinstance(key, Counter):
            # A task stays listed until it is written, as a reader's crash is raised wherever this process is.
            tasks[number].output.write(outcomes.pop(number), report := Report(passed=key))
            del tasks[number]
            yield number, report
        else:
            outcomes[number].append(outcome._replace(key=key))
