"""Sharing one iterator among threads, and merging what they yield."""

import queue
import threading
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")

_POLL_SECONDS = 0.1


class Shared(Generic[Item]):
    """An iterator that hands each item to whichever thread asks first."""

    def __init__(self, items: Iterable[Item]) -> None:
        self._items = iter(items)
        self._lock = threading.Lock()

    def __iter__(self) -> "Shared[Item]":
        return self

    def __next__(self) -> Item:
        with self._lock:
            return next(self._items)


class Merged(Generic[Item]):
    """Runs each source in a thread, at most `ahead` items ahead of the reader, who gets their exceptions."""

    def __init__(self, sources: Iterable[Iterable[Item]], ahead: int) -> None:
        self._queue: queue.Queue[tuple[bool, Any]] = queue.Queue(ahead)
        self._closed = False
        self._running = 0
        for source in sources:
            threading.Thread(target=self._pump, args=(source,), daemon=True).start()
            self._running += 1

    def items(self, *, wait: bool = True) -> Iterator[Item]:
        """All items still to come or, without `wait`, those that are ready."""
        while self._running and (wait or not self._queue.empty()):
            ended, value = self._queue.get()
            if not ended:
                yield value
                continue
            self._running -= 1
            if value is not None:
                raise value

    def close(self) -> None:
        """Let each thread end at its next item."""
        self._closed = True

    def _pump(self, source: Iterable[Item]) -> None:
        try:
            if all(self._put(False, item) for item in source):
                self._put(True, None)
        except Exception as error:
            self._put(True, error)

    def _put(self, ended: bool, value: object) -> bool:
        while not self._closed:
            with suppress(queue.Full):
                self._queue.put((ended, value), timeout=_POLL_SECONDS)
                return True
        return False
