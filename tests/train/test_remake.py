"""checkpoints/remake.sh, with a command that only notes what it is asked to do."""

import os
import subprocess
from itertools import pairwise
from pathlib import Path

from torchonset.core.resources import shipped_checkpoint
from torchonset.train import ClassifierConfig, FusionConfig, load_config

FOLDER = shipped_checkpoint("learned").parent
NOTING = '#!/bin/sh\necho "$@" >> asked\nfor last; do :; done\ntouch "$last"\n'


def test_every_checkpoint_is_made_from_the_data_and_earlier_stages_alone(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "torchonset").write_text(NOTING)
    (tmp_path / "torchonset").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    for _ in range(2):
        words = ["sh", FOLDER / "remake.sh", "data", "banks", "speech", "out"]
        subprocess.run(words, cwd=tmp_path, env=environment, check=True)
    is_open = {}
    for line in (tmp_path / "asked").read_text().splitlines():
        _, kind, *words, _, output = line.split()
        parents = words if kind == "merge" else []
        if kind in ("fusion", "classifier"):
            settings = [value for flag, value in pairwise(words) if flag == "--set"]
            config = load_config(FusionConfig if kind == "fusion" else ClassifierConfig, words[1], settings)
            teacher = getattr(config, "teacher", None)
            parents = list(filter(None, [config.init, teacher and teacher.checkpoint]))
        assert output not in is_open and set(parents) <= set(is_open), line
        is_open[output] = "--data" not in words and all(is_open[parent] for parent in parents)
    assert {path.name for path in FOLDER.glob("*.safetensors")} <= {Path(name).name for name in is_open}
    assert is_open["out/learned-open.safetensors"] and not is_open["out/learned.safetensors"]
