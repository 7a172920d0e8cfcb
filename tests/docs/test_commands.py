"""The manual's commands exist as it spells them, and those of the tutorial run."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from torchonset.cli import main

ROOT = Path(__file__).parents[2]
REFERENCE = runpy.run_path(Path(__file__).with_name("command_reference.py"))


def commands_on(page):
    """The words after `torchonset` in each shell block, up to any pipe or redirection."""
    for block in re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL):
        for line in re.findall(r"(?m)(?:^|\| )torchonset ([^|>\n]*)", block.replace("\\\n", " ")):
            yield shlex.split(line, comments=True)


def test_the_command_reference_is_current():
    assert (ROOT / "docs" / "commands.md").read_text() == REFERENCE["reference"](), REFERENCE["__doc__"]


def test_every_command_in_the_manual_parses():
    known = dict(REFERENCE["commands"]())
    lines = [words for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for words in commands_on(page)]
    assert len(lines) > 40
    for words in lines:
        (name,) = (name for name in known if tuple(words[: len(name)]) == name)
        known[name].make_context(" ".join(name), words[len(name) :])


@pytest.mark.slow
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(words) for words in commands_on(ROOT / "docs" / "tutorial.md")] == [0] * 8
    made = {path.name for path in tmp_path.iterdir()}
    assert {"onsets.png", "clicks.wav", "notes.csv", "labels.txt", "slices"} <= made
