"""A generator function in a child process, whose death harms nobody else.

The process pools of the standard library give up all work when one process dies, and they either
always fork, which is not always safe, or run the caller's main script again.
"""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, Union

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PIPE_BYTES = 1 << 20
_ITEM, _END, _RAISED = range(3)


class WorkerDied(Exception):
    """The message says how: "signal SIGSEGV" or "exit code 1"."""


def can_fork() -> bool:
    """Whether no other thread can be holding a lock. torch bears a fork, if the child keeps to one thread."""
    alone = len(sys._current_frames()) == 1
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


class _Fork:
    """A copy of this process that serves requests, with the part of `Popen` that a worker needs."""

    def __init__(self) -> None:
        (requests, sending), (receiving, replies) = os.pipe(), os.pipe()
        self.stdin, self.stdout = os.fdopen(sending, "wb"), os.fdopen(receiving, "rb")
        context = multiprocessing.get_context("fork")
        self._child = context.Process(target=self._serve, args=(requests, replies), daemon=True)
        try:
            self._child.start()
        finally:
            os.close(requests)
            os.close(replies)

    def _serve(self, requests: int, replies: int) -> None:
        os.setsid()
        self.stdin.close()
        self.stdout.close()
        _serve(os.fdopen(requests, "rb"), os.fdopen(replies, "wb"))

    def wait(self, timeout: float | None = None) -> int:
        self._child.join(timeout)
        return self._child.exitcode or 0

    def kill(self) -> None:
        self._child.kill()


_Process = Union["subprocess.Popen[bytes]", _Fork]


class Worker:
    """Runs a pickled generator function. The process starts on first use, and again after a death."""

    def __init__(self, function: bytes) -> None:
        self._function = function
        self._process: _Process | None = None
        self._ready = False
        self._closed = False
        self._lock = threading.Lock()

    def fork(self) -> None:
        """Start as a copy of this process, if `can_fork`: it has nothing to import, and shares memory."""
        self._process = _Fork()

    def start(self) -> _Process:
        """Wait until the process is ready for work."""
        with self._lock:
            if self._closed:
                raise RuntimeError("the worker is closed")
            process = self._process = self._process or subprocess.Popen(
                [sys.executable, "-c", _START, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
            ready, self._ready = self._ready, True
        if not ready:
            list(self._exchange(process, self._function))
        return process

    def run(self, *arguments: Any) -> Iterator[Any]:
        """What the function yields. Its exceptions are raised here."""
        return self._exchange(self.start(), arguments)

    def close(self) -> None:
        """End the process for good. Another thread may be waiting in `run`."""
        with self._lock:
            self._closed = True
        self._stop()

    def _exchange(self, process: _Process, request: object) -> Iterator[Any]:
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, request)
            while (reply := pickle.load(process.stdout))[0] == _ITEM:
                yield reply[1]
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._stop()
            raise WorkerDied(_manner_of_death(process.wait())) from error
        if reply[0] == _RAISED:
            raise reply[1]

    def _stop(self) -> None:
        with self._lock:
            process, self._process, self._ready = self._process, None, False
        if process:
            process.kill()
            for pipe in filter(None, (process.stdout, process.stdin)):
                with suppress(OSError):
                    pipe.close()
            process.wait()


def _manner_of_death(code: int) -> str:
    names = {-number: f"signal {number.name}" for number in signal.Signals}
    return names.get(code, f"exit code {code}")


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> None:
    _serve(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"))


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """The child's side. It ends when the parent does, as the pipes then close."""
    os.dup2(2, 1)  # what a library prints must not land among the replies
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(replies, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    function = None
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            request = pickle.load(requests)
            try:
                if function is None:
                    function = pickle.loads(request)
                else:
                    for item in function(*request):
                        _send(replies, (_ITEM, item))
            except Exception as error:
                error.__notes__ = [f"In the worker:\n{traceback.format_exc()}"]
                _send(replies, (_RAISED, error))
            else:
                _send(replies, (_END, None))
    os._exit(0)
