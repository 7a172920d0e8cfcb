import shlex
from pathlib import Path

import pytest
from web_server import WebServer

from torchonset.cli import main
from torchonset.io.files import remote


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder and in this process, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        command, *words = shlex.split(line)
        found = main([command, "--workers", "0", *["-m", "hfc"] * (command == "detect"), *words])
        printed = capsys.readouterr()
        assert found == code, printed.err
        return printed

    return run


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(remote, "RETRY_SECONDS", 2.0)
    monkeypatch.setattr(remote, "_silent_since", {})
    monkeypatch.setattr(remote, "_public_buckets", set())


@pytest.fixture
def bucket(s3, tmp_path):
    """The folder of a new bucket, whose name is the bucket's."""
    folder = Path(s3.root, f"bucket-{len(list(s3.root.iterdir()))}")
    folder.mkdir()
    return folder


@pytest.fixture
def web(tmp_path):
    pytest.importorskip("aiohttp")
    with WebServer(tmp_path / "web") as server:
        yield server
