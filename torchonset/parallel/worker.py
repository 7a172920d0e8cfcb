"""A generator function in a child process, which may crash without harming the others.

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

from torchonset.parallel.shared_memory import ChildSide, ParentSide, Slot

_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(int(sys.argv[1]))"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PIPE_BYTES = 1 << 20
_ITEM, _SHARED_ITEM, _END, _RAISED = range(4)


class WorkerDied(Exception):
    """The message says how: "signal SIGSEGV" or "exit code 1"."""


def can_fork() -> bool:
    """Whether no other thread can be holding a lock. torch survives a fork if the child uses one thread."""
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
    """Runs a pickled generator function. The process starts on first use, and again after a crash.

    With `share_memory`, large arrays come back through shared memory, on Linux.
    """

    def __init__(self, function: bytes, *, share_memory: bool = False) -> None:
        self._function, self._share_memory = function, share_memory
        self._process: _Process | None = None
        self._memory: ParentSide | None = None
        self._ready = False
        self._closed = False
        self._lock = threading.Lock()

    def fork(self) -> None:
        """Start as a copy of this process, if `can_fork`. A copy has nothing to import."""
        self._process = self._process or _Fork()

    def start(self) -> _Process:
        """Wait until the process is ready for work."""
        with self._lock:
            if self._closed:
                raise RuntimeError("the worker is closed")
            process = self._process = self._process or self._spawn()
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

    def _spawn(self) -> _Process:
        self._memory = None
        with suppress(AttributeError, OSError):  # the pipe serves where the system cannot share memory
            self._memory = ParentSide() if self._share_memory else None
        descriptors = [self._memory.descriptor] if self._memory else []
        try:
            return subprocess.Popen(
                [sys.executable, "-c", _START, str(max(descriptors, default=-1)), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=descriptors,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,  # Ctrl-C is the parent's to handle
            )
        finally:
            for descriptor in descriptors:
                os.close(descriptor)

    def _exchange(self, process: _Process, request: object) -> Iterator[Any]:
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, request)
            while (reply := pickle.load(process.stdout))[0] in (_ITEM, _SHARED_ITEM):
                if reply[0] == _ITEM:
                    yield reply[1]
                    continue
                assert self._memory
                with suppress(BrokenPipeError):  # what a child sent just before it crashed still counts
                    _send(process.stdin, self._memory.take_released())
                yield pickle.loads(reply[1], buffers=map(self._memory.view, reply[2]))
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self._stop()
            raise WorkerDied(_exit_cause(process.wait())) from error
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


def _exit_cause(code: int) -> str:
    names = {-number: f"signal {number.name}" for number in signal.Signals}
    return names.get(code, f"exit code {code}")


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve(memory: int) -> None:
    """The entry point of a spawned child. `memory` is the descriptor of the shared memory, or -1."""
    _serve(sys.stdin.buffer, os.fdopen(os.dup(1), "wb"), ChildSide(memory) if memory >= 0 else None)


def _serve(requests: IO[bytes], replies: IO[bytes], memory: ChildSide | None = None) -> None:
    """The child's side. It ends when the parent does, as the pipes then close."""
    os.dup2(2, 1)  # what a library prints must not land among the replies
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(replies, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    function, sender = None, _Sender(requests, replies, memory)
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            request = pickle.load(requests)
            try:
                if function is None:
                    function = pickle.loads(request)
                else:
                    for item in function(*request):
                        sender.send(item)
            except Exception as error:
                error.__notes__ = [f"In the worker:\n{traceback.format_exc()}"]
                _send(replies, (_RAISED, error))
            else:
                _send(replies, (_END, None))
            sender.await_answer()
    os._exit(0)


class _Sender:
    """Sends items to the parent, which answers each shared one with the slots that it has released.

    Waiting for that answer keeps the child from running far ahead, as a full pipe otherwise would.
    """

    def __init__(self, requests: IO[bytes], replies: IO[bytes], memory: ChildSide | None) -> None:
        self._requests, self._replies, self._memory = requests, replies, memory
        self._answer_due = False

    def send(self, item: object) -> None:
        if not (memory := self._memory):
            _send(self._replies, (_ITEM, item))
            return
        self.await_answer()
        slots: list[Slot] = []

        def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if slot := memory.store(buffer):
                slots.append(slot)
            return slot is None

        pickled = pickle.dumps(item, 5, buffer_callback=stays_in_pickle)
        _send(self._replies, (_SHARED_ITEM, pickled, slots))
        self._answer_due = True

    def await_answer(self) -> None:
        if self._answer_due and self._memory:
            self._answer_due = False
            self._memory.release(pickle.load(self._requests))
