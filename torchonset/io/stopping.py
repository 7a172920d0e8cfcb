"""Stopping cleanly on a signal. By default SIGTERM ends Python at once, and leaves temporary files behind."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[int] = []


class Stopped(KeyboardInterrupt):
    """A signal asked the process to end. It unwinds as Ctrl-C does."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


def exit_code(stop: KeyboardInterrupt) -> int:
    """Give the status that a shell reports for a process that this signal ended."""
    return 128 + (stop.number if isinstance(stop, Stopped) else signal.SIGINT)


def raise_if_stopped() -> None:
    """Raise `Stopped` again if a signal has come.

    A decoder's callback can swallow the first one, and what was read so far would then pass for the whole.
    """
    if _received:
        raise Stopped(_received[0])


@contextmanager
def stopping_cleanly() -> Iterator[None]:
    """Make SIGTERM and SIGHUP raise `Stopped` in the block, unless they are handled or ignored (nohup)."""
    owner = os.getpid()

    def stop(number: int, _: object) -> None:
        if os.getpid() != owner:
            # A forked worker must not unwind its copy of the parent's stack.
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        _received.append(number)
        raise Stopped(number)

    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in numbers if in_main and signal.getsignal(number) == signal.SIG_DFL]
    for number in taken:
        signal.signal(number, stop)
    try:
        yield
        raise_if_stopped()
    finally:
        if taken:
            _received.clear()
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
