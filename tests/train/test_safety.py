"""Training learns from a person's labels, says what it uses, and loses no model when it is stopped."""

import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import RATE
from training_support import FEW_CLIPS, PHRASE, TRUTH, command, stopped_run, write

from torchonset import create_detector
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.io.annotations.labels import Labels, write_labels
from torchonset.train import read_recordings
from torchonset.train.config import Data
from torchonset.train.data.sources import RealSource

STORED = Path(__file__).parents[1] / "stored"
pytestmark = pytest.mark.slow


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with SIGINT ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_fails_keeps_the_old_model_and_resumes(folder, monkeypatch, capsys, number):
    assert main(command("out", "seed=9")) == 0
    old, handler = (folder / "out.safetensors").read_bytes(), signal.getsignal(signal.SIGINT)
    assert stopped_run(monkeypatch, command(), number) in (130, 128 + number)
    assert "--resume" in capsys.readouterr().err
    assert (folder / "out.safetensors").read_bytes() == old
    assert {path.name for path in folder.glob("[!.]*")} == {"data", "tiny.yaml", "out.run", "out.safetensors"}
    assert signal.getsignal(signal.SIGINT) is handler
    assert main([*command(), "--resume"]) == 0
    assert read_checkpoint("out.safetensors").training["config"]["seed"] == 0
    assert not list(folder.rglob("*.backup"))


def test_a_fresh_run_keeps_the_state_of_a_stopped_one(folder, monkeypatch):
    stopped_run(monkeypatch, command())
    assert main(command()) == 0
    assert torch.load(folder / "out.run" / "resume.ckpt.backup")["global_step"] == 4


@pytest.mark.parametrize("force", [False, True])
def test_somebody_elses_model_is_moved_aside_unless_forced(folder, force):
    (folder / "out.safetensors").write_text("hours of work")
    assert main([*command(), *["--force"] * force]) == 0
    assert [path.read_text() for path in folder.glob("*.backup")] == ["hours of work"] * (not force)


def test_it_lists_what_it_uses_and_gives_f_before_and_after(folder, capsys):
    for path in folder.glob("data/*.onsets"):
        np.savetxt(path.with_suffix(".txt"), TRUTH[:5], "%.4f")
        path.unlink()
    assert main(["detect", "data", "-o", "data"]) == 0
    assert main(command("out", "optimiser.steps=2", *FEW_CLIPS, config=None)) == 0
    said = capsys.readouterr().err
    assert "training on 3 files, 9.0 s, 15 onsets" in said and "holding out 1 file, 3.0 s, 5 onsets" in said
    assert "0.txt: is used, not 0.onsets" in said
    training = read_checkpoint("out.safetensors").training
    assert training["before"] == pytest.approx(2 * 5 / (5 + np.sum(TRUTH < 3)))
    assert f"{training['before']:.3f} before, {training['after']:.3f} after" in said


def test_a_text_file_that_agrees_with_almost_no_onset_is_named(folder, capsys):
    (folder / "data" / "1.onsets").unlink()
    (folder / "data" / "1.txt").write_text("1.42 m from the mic, windy\n")
    (folder / "data" / "2.onsets").rename("data/2.txt")
    assert main(command("out", "optimiser.steps=1")) == 0
    (doubt,) = [line for line in capsys.readouterr().err.splitlines() if "may not hold labels" in line]
    assert "1.txt" in doubt


def test_only_checked_stretches_are_used(folder):
    loud = np.random.default_rng(0).uniform(-0.9, 0.9, 20 * RATE)
    write(folder / "own" / "take.wav", np.concatenate([loud, PHRASE[: 3 * RATE], loud]))
    write_labels(folder / "own" / "take.onsets", Labels([1.0, *(20 + TRUTH[:8])], [[20.0, 23.0]]))
    write(folder / "own" / "unchecked.wav", PHRASE)
    write_labels(folder / "own" / "unchecked.onsets", Labels(TRUTH, np.zeros((0, 2))))
    said = []
    (stretch,) = read_recordings("own", report=said.append)
    assert "unchecked.wav: is passed over" in said[0]
    np.testing.assert_allclose(stretch.onsets, TRUTH[:8], atol=1e-5)
    np.testing.assert_allclose(stretch.samples(0, 10 * RATE), PHRASE[: 3 * RATE], atol=1e-4)
    plain = dict.fromkeys(["pitch", "tempo", "mix", "room", "noise"], 0)
    clip = RealSource([stretch], Data(augmentation=plain)).clip(np.random.default_rng(1))
    assert np.count_nonzero(clip.samples) <= 3 * RATE and 0 < len(clip.onsets) <= 8


def test_a_run_resumes_after_the_model_that_it_began_from_has_changed(folder, monkeypatch):
    shutil.copy(STORED / "v1" / "fusion.safetensors", "start.safetensors")
    words = command("out", "init=start.safetensors", "model=null")
    stopped_run(monkeypatch, words)
    began = create_detector(checkpoint="start.safetensors").settings
    assert main(command("start")) == 0
    assert main([*words, "--resume"]) == 0
    assert create_detector(checkpoint="out.safetensors").settings == began


def test_a_version_2_run_resumes_with_the_settings_that_it_stored(tmp_path, capsys):
    (tmp_path / "own.run").mkdir()
    shutil.copy(STORED / "v2" / "resume.ckpt", tmp_path / "own.run")
    output, config = tmp_path / "own.safetensors", STORED / "v2" / "fusion.yaml"
    # This stands for a default that has changed since.
    words = ["train", "fusion", "--config", str(config), "--set", "optimiser.learning_rate=0.1"]
    assert main([*words, "-o", str(output), "--resume"]) == 0
    assert "optimiser.learning_rate=0.008" in capsys.readouterr().err
    log = next(tmp_path.glob("own.run/logs/*/metrics.csv")).read_text()
    assert len(log.splitlines()) == 2 and read_checkpoint(output).training["step"] == 8
    assert create_detector(checkpoint=output)(torch.from_numpy(PHRASE)).isfinite().all()


def test_the_manuals_round_trip_learns_from_the_corrected_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "takes" / "take.wav", PHRASE)
    manual = (Path(__file__).parents[2] / "docs" / "training.md").read_text()
    block = manual.split("takes/take.wav`:")[1].split("```")[1]
    first, *rest = (shlex.split(line, comments=True)[1:] for line in block.splitlines()[1:])
    assert main(first) == 0
    labels = tmp_path / "takes" / "take.txt"
    labels.write_text(corrected := "".join(labels.read_text().splitlines(keepends=True)[:7]))
    brief = [f"--set={each}" for each in ["optimiser.steps=2", *FEW_CLIPS]]
    for words in rest:
        assert main(words + brief * (words[0] == "train")) == 0
    assert "training on 1 file, 6.0 s, 7 onsets" in capsys.readouterr().err
    assert (
        labels.read_text() == corrected
        and (tmp_path / "take.mid").exists()
        and any(tmp_path.glob("slices/*"))
    )


def test_the_time_column_and_units_can_be_named(folder, capsys):
    for path in folder.glob("data/*.onsets"):
        path.with_suffix(".csv").write_text("a,b\n0.1,300\n0.2,300\n0.3,900\n")
        path.unlink()
    assert main([*command(), "--time-column", "b", "--time-units", "milliseconds"]) == 0
    assert "training on 3 files, 9.0 s, 6 onsets" in capsys.readouterr().err
