"""Detection in a background thread: first in the file that the page waits for, then in all the others."""

import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence

from torchonset.detector import Detector
from torchonset.errors import AudioError, TorchonsetError
from torchonset.inference.analysis import Analysis
from torchonset.inference.decoders import Decoders
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.settings import Settings
from torchonset.review.files import ReviewFile

# Frames of strength that are kept: 40 MB, or 28 hours at 100 frames a second.
_KEPT_FRAMES = 10_000_000

Outcome = Analysis | TorchonsetError


class BackgroundDetection:
    """Runs one detector over `files`, and calls `on_done` with the number and the outcome of each.

    A file that is asked for goes first, once the current batch is done. The interrupted one resumes later.
    """

    def __init__(
        self, detector: Detector, files: Sequence[ReviewFile], on_done: Callable[[int, Outcome], None]
    ) -> None:
        self._detector, self._files, self._on_done = detector, files, on_done
        self._waiting = OrderedDict.fromkeys(range(len(files)))
        self._wanted: set[int] = set()
        self.done: set[int] = set()
        self._kept: OrderedDict[int, Outcome] = OrderedDict()
        self._changed = threading.Condition()
        self._closed = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        if self._thread.is_alive():
            self._thread.join()

    def analysis(self, number: int, timeout: float) -> Analysis | None:
        """None if it is not ready within `timeout` seconds. A file that failed is tried again next time."""
        with self._changed:
            if number not in self._kept:
                self._wanted.add(number)
                self._waiting[number] = None
                self._waiting.move_to_end(number, last=False)
                self._changed.notify_all()
                self._changed.wait_for(lambda: number in self._kept or self._closed, timeout)
            outcome = self._kept.pop(number, None)
            if isinstance(outcome, TorchonsetError):
                raise outcome
            if outcome is not None:
                self._kept[number] = outcome
            return outcome

    def _run(self) -> None:
        begun: dict[int, Iterator[Outcome | None]] = {}
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                number = next(iter(self._waiting))
            if number not in begun:
                begun[number] = self._batches(self._files[number])
            if (outcome := next(begun[number])) is not None:
                del begun[number]
                self._on_done(number, outcome)
                self._keep(number, outcome)

    def _batches(self, file: ReviewFile) -> Iterator[Outcome | None]:
        try:
            pipeline = Pipeline(self._detector, Settings(selection=file.selection), Decoders(0))
            for done in pipeline.analyse([(0, [file.audio])]):
                yield done[1][0] if done else None
        except Exception as error:  # whatever one file does, the others go on
            logging.getLogger("torchonset").exception("%s: detection failed", file.audio)
            yield AudioError(f"{file.audio}: {error}")

    def _keep(self, number: int, outcome: Outcome) -> None:
        with self._changed:
            del self._waiting[number]
            self.done.add(number)
            self._kept[number] = outcome
            # Results that nobody has asked for are dropped first.
            self._kept.move_to_end(number, last=number in self._wanted)
            self._wanted.discard(number)
            frames = sum(map(_frames, self._kept.values()))
            while frames > _KEPT_FRAMES and len(self._kept) > 1:
                frames -= _frames(self._kept.popitem(last=False)[1])
            self._changed.notify_all()


def _frames(outcome: Outcome) -> int:
    """Each result counts 5000 frames extra, which limits how many short files are kept."""
    return 5000 + (len(outcome.strength) if isinstance(outcome, Analysis) else 0)
