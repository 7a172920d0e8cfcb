"""What reaches the terminal is inert, and says what went wrong where."""

import logging
from pathlib import Path

import pytest

from torchonset.cli import main
from torchonset.cli.messages import reporting

NAMES = {
    "a\x1b[2Jb": r"a\x1b[2Jb",
    "a\tb\nc\rd": r"a\tb\nc\rd",
    "\x07\x7f\x9b": r"\x07\x7f\x9b",
    "a\u202evaw": r"a\u202evaw",
    "été 太鼓\xa0🥁": "été 太鼓\xa0🥁",
}


@pytest.mark.parametrize(("name", "shown"), NAMES.items())
def test_control_characters_are_spelt_out_in_errors_and_warnings(tmp_path, capsys, name, shown):
    assert main(["detect", str(tmp_path / f"{name}.wav"), "-m", "energy"]) != 0
    with reporting():
        logging.getLogger("torchonset.training").warning("class %s is rare", name)
    error, warning, _ = capsys.readouterr().err.split("\n")
    assert f"{shown}.wav" in error and warning == f"class {shown} is rare"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["demo.wav", "demo.onsets"])
def test_a_full_disk_is_reported_with_the_outputs_name(tmp_path, capsys, name):
    (tmp_path / name).symlink_to("/dev/full")
    assert main(["demo", "-m", "energy", "-o", str(tmp_path)]) == 1
    assert f"{tmp_path / name}: No space left on device" in capsys.readouterr().err
