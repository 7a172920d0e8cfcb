import pickle
import sys
from contextlib import closing

import numpy as np
import pytest

from torchonset.parallel import shared_memory
from torchonset.parallel.worker import Worker, WorkerDied

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is shared only on Linux")
ROWS = "(__import__('numpy').full({size}, n, 'float32') for n in range({count}))"


@pytest.fixture(scope="module")
def worker():
    with closing(Worker(pickle.dumps(eval), share_memory=True)) as worker:
        yield worker


def offsets(worker, rows):
    start = np.frombuffer(worker._memory._memory, np.uint8).ctypes.data
    return [row.ctypes.data - start for row in rows]


def test_rows_come_through_shared_memory_that_is_used_again(worker):
    used = set()
    for number, row in enumerate(worker.run(ROWS.format(size=100_000, count=50))):
        assert (row == number).all()
        used.update(offsets(worker, [row]))
    assert number == 49 and len(used) <= 4 and all(0 <= offset < shared_memory._BYTES for offset in used)


def test_rows_that_are_kept_are_never_overwritten_even_when_the_memory_is_full(worker):
    views = [row[5:10] for row in worker.run(ROWS.format(size=(4 << 20) + 1, count=10))]
    assert [view.tolist() for view in views] == [[number] * 5 for number in range(10)]
    assert 0 < sum(0 <= offset < shared_memory._BYTES for offset in offsets(worker, views)) < 10


def test_an_error_after_a_shared_row_leaves_the_worker_usable(worker):
    with pytest.raises(ZeroDivisionError):
        list(worker.run("(__import__('numpy').ones(100_000 // n) for n in (1, 0))"))
    assert list(worker.run("[1, 2]")) == [1, 2]


@pytest.mark.slow
def test_what_was_sent_just_before_a_crash_arrives():
    with closing(Worker(pickle.dumps(eval), share_memory=True)) as worker:
        items = worker.run("(n if n < 2 else __import__('os')._exit(3) for n in range(3))")
        assert next(items) == 0
        worker.start().wait()
        assert next(items) == 1
        with pytest.raises(WorkerDied, match="exit code 3"):
            next(items)
