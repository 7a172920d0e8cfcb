"""checkpoints/remake.sh, with stand-ins for torchonset and git that only note what they are asked to do."""

import os
import subprocess
from itertools import pairwise
from pathlib import Path

import pytest
import yaml

from torchonset.core.resources import shipped_checkpoint
from torchonset.train import ClassifierConfig, FusionConfig, load_config

FOLDER = shipped_checkpoint("learned").parent
SHIPPED = {path.name for path in FOLDER.glob("*.safetensors")}
STAGES = {"learned-start.safetensors", "learned-middle.safetensors"}
RECIPES = sorted((FOLDER.parent / "configs").glob("remake-*.yaml"))
NOTING = '#!/bin/sh\necho "$@" >> asked\nfor last; do :; done\ntouch "$last"\n'


@pytest.fixture
def remake(tmp_path):
    """Runs the script, and gives the words of every command so far."""
    for name, script in {"torchonset": NOTING, "git": "#!/bin/sh\n"}.items():
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    for folder in ("data", "classes"):
        (tmp_path / folder).mkdir()
    (tmp_path / "classes" / "drums.csv").write_text("audio,annotation,set,fold\na,b,enst,0\nc,d,drums,0\n")
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}

    def run(*names):
        words = ["sh", FOLDER / "remake.sh", "data", ".", ".", "out", *names]
        subprocess.run(words, cwd=tmp_path, env=environment, check=True)
        return [line.split() for line in (tmp_path / "out" / "asked").read_text().splitlines()]

    return run


def parents(words):
    """The checkpoints that a command reads."""
    if words[1] == "ica":
        return set()
    flags = list(pairwise(words))
    settings = [value for flag, value in flags if flag == "--set"]
    config = load_config(
        FusionConfig if words[1] == "fusion" else ClassifierConfig, dict(flags)["--config"], settings
    )
    teacher = getattr(config, "teacher", None)
    return set(filter(None, [config.init, *(teacher.weights() if teacher else ())]))


def test_each_checkpoint_takes_one_command_whose_inputs_exist_by_then(remake, tmp_path):
    commands = remake()
    assert sorted(words[-1] for words in commands) == sorted(SHIPPED | STAGES)
    made = {f"{path.parent.name}/{path.name}" for path in tmp_path.glob("out/*/*.safetensors")}
    for words in commands:
        assert parents(words) <= made, words
        made.add(words[-1])


def test_the_open_network_learns_from_no_research_recordings(remake):
    (words,) = remake("learned-open")
    assert "--data" not in words
    assert {Path(name).stem for name in parents(words)} == {"learned-open"}


def test_drums_is_trained_without_the_set_that_it_is_scored_on(remake, tmp_path):
    (words,) = remake("drums")
    rows = (tmp_path / "out" / dict(pairwise(words))["--data"]).read_text().splitlines()
    assert [row.split(",")[2] for row in rows] == ["set", "enst"]


def test_a_second_run_makes_only_what_is_missing(remake):
    remake("classifier")
    assert [words[-1] for words in remake()].count("classifier.safetensors") == 1


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.stem)
def test_a_recipe_extends_no_other(path):
    assert "extends" not in yaml.safe_load(path.read_text())
