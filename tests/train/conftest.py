import pytest
from training_support import lay_out


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with four labelled takes in data/ and the config tiny.yaml."""
    return lay_out(tmp_path, monkeypatch)
