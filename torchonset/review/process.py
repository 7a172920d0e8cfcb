"""Training in a process of its own, so that the server keeps answering and can stop it."""

import importlib
import pickle
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import torch

from torchonset.parallel.worker import Worker
from torchonset.review.tuning import Stretch, fine_tune
from torchonset.train.config import FusionConfig


class TrainingProcess:
    """It starts at once, as importing Lightning takes about as long as the training itself."""

    def __init__(self) -> None:
        self._worker = Worker(pickle.dumps(_serve))
        self._starting = threading.Thread(target=self._start, daemon=True)
        self._starting.start()

    def run(self, config: FusionConfig, stretches: Sequence[Stretch], output: Path) -> Iterator[float]:
        """`fine_tune`, as the shares of it that are done."""
        self._starting.join()
        return self._worker.run(torch.get_num_threads(), config, stretches, output)

    def close(self) -> None:
        self._worker.close()
        self._starting.join()

    def _start(self) -> None:
        with suppress(Exception):  # `run` meets the same fault, and reports it
            list(self._worker.run(1))


def _serve(threads: int, *arguments: Any) -> Iterator[float]:
    importlib.import_module("torchonset.train.fusion")
    if not arguments:
        return
    config, stretches, output = arguments
    shares: SimpleQueue[float | None] = SimpleQueue()
    # Not as a context: if the server is gone, the worker must end without waiting for the training.
    pool = ThreadPoolExecutor(1, initializer=torch.set_num_threads, initargs=(threads,))
    training = pool.submit(fine_tune, config, stretches, output, shares.put)
    training.add_done_callback(lambda _: shares.put(None))
    yield from iter(shares.get, None)
    training.result()
