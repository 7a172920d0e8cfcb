import shlex
from pathlib import Path

import pytest

from torchonset.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder and in this process, and give what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, code=0):
        command, *words = shlex.split(line)
        assert main([command, "--workers", "0", *["-m", "hfc"] * (command == "detect"), *words]) == code
        return capsys.readouterr()

    return run


@pytest.fixture
def bucket(s3, tmp_path):
    """The folder of a new bucket, whose name is the bucket's."""
    folder = Path(s3.root, f"bucket-{len(list(s3.root.iterdir()))}")
    folder.mkdir()
    return folder
