"""The example programs of the loss and of a user's cue run, and do what they say."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from torchonset.methods import METHODS

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = pytest.mark.slow


def test_training_through_the_loss_improves_the_onsets(capsys):
    runpy.run_path(str(EXAMPLES / "train_with_loss.py"), run_name="__main__")
    before, after = map(float, re.findall(r"training: (\S+)", capsys.readouterr().out))
    assert after >= 0.85 and after >= before + 0.3


def test_a_head_is_trained_on_a_cue_and_exported(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["own_cue.py", str(tmp_path)])
    monkeypatch.setitem(METHODS, "band-rise", None)  # so that it is removed afterwards
    runpy.run_path(str(EXAMPLES / "own_cue.py"), run_name="__main__")
    found = np.array(capsys.readouterr().out.split("found at:")[1].split(), float)
    np.testing.assert_allclose(found, [0.25, 0.75, 1.25, 1.75], rtol=0, atol=0.025)
