"""Passing large arrays from a child process to its parent through memory that both map, and not a pipe."""

import mmap
import os
import weakref
from collections import defaultdict
from collections.abc import Iterable
from pickle import PickleBuffer

import numpy as np
from numpy.typing import NDArray

# Address space only: a page takes memory once it is written.
_BYTES = 256 << 20
_SMALLEST_SLOT = 1 << 16

# An offset and a length, in bytes.
Slot = tuple[int, int]


def _capacity(length: int) -> int:
    return 1 << (length - 1).bit_length()


class ParentSide:
    """Owns the memory. Unlike a file in /dev/shm, it is not limited in containers, or left behind."""

    def __init__(self) -> None:
        self.descriptor = os.memfd_create("torchonset")  # type: ignore[attr-defined,unused-ignore]
        try:
            os.ftruncate(self.descriptor, _BYTES)
            self._memory = mmap.mmap(self.descriptor, _BYTES)
        except OSError:
            os.close(self.descriptor)
            raise
        self._released: list[Slot] = []

    def view(self, slot: Slot) -> NDArray[np.uint8]:
        """The slot's bytes. The child may write there again once nothing refers to them."""
        view = np.frombuffer(self._memory, np.uint8, slot[1], slot[0])
        weakref.finalize(view, self._released.append, slot)
        return view

    def take_released(self) -> list[Slot]:
        return [self._released.pop() for _ in range(len(self._released))]


class ChildSide:
    def __init__(self, descriptor: int) -> None:
        self._memory, self._used = mmap.mmap(descriptor, _BYTES), 0
        self._free: dict[int, list[int]] = defaultdict(list)

    def store(self, buffer: PickleBuffer) -> Slot | None:
        """None if the buffer is small or there is no room, and so should go through the pipe."""
        data = buffer.raw()
        if len(data) < _SMALLEST_SLOT:
            return None
        capacity = _capacity(len(data))
        if self._free[capacity]:
            offset = self._free[capacity].pop()
        elif self._used + capacity <= _BYTES:
            offset, self._used = self._used, self._used + capacity
        else:
            return None
        self._memory[offset : offset + len(data)] = data
        return offset, len(data)

    def release(self, slots: Iterable[Slot]) -> None:
        for offset, length in slots:
            self._free[_capacity(length)].append(offset)
