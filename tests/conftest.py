import inspect
import os
from functools import cache
from pathlib import Path

# The tests run side by side, and their tensors are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# They expect the CPU's bytes and its processes, also on a machine with a GPU. `make gpu` checks that.
os.environ.setdefault("CUDA_VISIBLE_DEVICES", "")

import s3_server

# For the whole run and every process that it starts, before fsspec or Ray reads its settings.
s3_server.keep_clients_on_loopback()

import loky
import pytest
import standin_runner


@cache
def _standin_process():
    return loky.ProcessPoolExecutor(max_workers=1)


def pytest_pyfunc_call(pyfuncitem):
    """Tests marked `standin` share one process. They take `monkeypatch`, and whatever can be pickled."""
    if not pyfuncitem.get_closest_marker("standin"):
        return None
    names = inspect.signature(pyfuncitem.function).parameters
    arguments = {name: None if name == "monkeypatch" else pyfuncitem.funcargs[name] for name in names}
    run = _standin_process().submit(
        standin_runner.run_test, str(pyfuncitem.path), pyfuncitem.originalname, arguments
    )
    if failure := run.result():
        pytest.fail(failure, pytrace=False)
    return True


def pytest_sessionfinish():
    if _standin_process.cache_info().currsize:
        _standin_process().shutdown(kill_workers=True)


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    """A running S3 server. Each folder in its `root` is a bucket."""
    if not s3_server.find_rclone():
        pytest.skip("needs rclone 1.70 or later, which .ci/run installs")
    pytest.importorskip("s3fs")
    with s3_server.Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture(scope="session")
def data():
    """The folder of annotated recordings, which is not part of the project."""
    if "TORCHONSET_DATA" not in os.environ:
        pytest.skip("TORCHONSET_DATA is not set")
    return Path(os.environ["TORCHONSET_DATA"])
