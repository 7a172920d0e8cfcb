import os
from pathlib import Path

# The tests run side by side, and their tensors are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of annotated recordings, which is not part of the project."""
    if "TORCHONSET_DATA" not in os.environ:
        pytest.skip("TORCHONSET_DATA is not set")
    return Path(os.environ["TORCHONSET_DATA"])
