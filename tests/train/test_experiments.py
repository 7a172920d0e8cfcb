"""Validating and testing under a user's trainer, public data sets and cross-validation."""

import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import lightning
import numpy as np
import pytest
from sounds import RATE
from torch.utils.data import DataLoader
from training_support import FEW_CLIPS, PHRASE, TRUTH, command, write

from torchonset import create_detector
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.errors import ConfigError
from torchonset.evaluation import evaluate
from torchonset.train import (
    ClassifierConfig,
    FusionConfig,
    Recording,
    classifier_task,
    cross_validate,
    fusion_task,
    load_config,
    read_recordings,
)
from torchonset.train.cross_validation import assign_folds
from torchonset.train.fusion import FusionTask

QUIET = {"accelerator": "cpu", "enable_checkpointing": False, "enable_progress_bar": False}


def names(recordings):
    return [recording.audio.stem for recording in recordings]


@pytest.mark.slow
def test_a_trainer_validates_and_tests_the_head_and_logs_its_settings(folder):
    np.savetxt("data/3.onsets", TRUTH[:4], "%.4f")
    Path("all.csv").write_text("audio,fold\ndata/0.wav,0\ndata/1.wav,0\ndata/2.wav,4\ndata/3.wav,5\n")
    brief = ["data.path=all.csv", "optimiser.steps=2", *FEW_CLIPS]
    task = fusion_task(load_config(FusionConfig, "finetune", brief), "cache")
    trainer = lightning.Trainer(max_steps=2, logger=lightning.pytorch.loggers.CSVLogger("."), **QUIET)
    assert trainer.validate(task, verbose=False)[0]["validation_threshold"] == pytest.approx(
        create_detector().threshold
    )
    trainer.fit(task)
    task.save("own.safetensors")
    (validated,), (tested,) = trainer.validate(task, verbose=False), trainer.test(task, verbose=False)
    assert validated["validation_score"] == pytest.approx(task.best["validation"]["score"])
    (expected,) = evaluate("data/3.wav", "own.safetensors", window=task.config.data.settings_of("").window)
    assert tested["test_score"] == pytest.approx(expected.pooled.f_measure) != validated["validation_score"]
    own = DataLoader(read_recordings("data/3.wav"), batch_size=None)
    assert trainer.test(task, own, verbose=False) == [tested]
    assert task.hparams.optimiser["steps"] == 2
    assert "steps: 2" in next(folder.rglob("hparams.yaml")).read_text()


@pytest.mark.slow
def test_a_trainer_validates_and_tests_the_classifier(folder):
    for number in range(6):
        write(folder / "own" / "ab"[number % 2] / f"{number}.wav", PHRASE[: 2 * RATE][:: 1 + number % 2])
    brief = ["data.path=own", "data.hours=0.02", "unknown=null"]
    task = classifier_task(load_config(ClassifierConfig, "classifier-custom", brief), "cache")
    trainer, temperature = lightning.Trainer(logger=False, **QUIET), task.model.temperature
    (validated,) = trainer.validate(task, verbose=False)
    with pytest.warns(UserWarning, match="the validation data is used"):
        (tested,) = trainer.test(task, verbose=False)
    assert tested["test_score"] == validated["validation_score"] and 0 < tested["test_score"] < 1
    assert task.model.temperature == temperature and task.hparams.init == "classifier"
    task.validation = []
    with pytest.raises(ConfigError, match="no recordings are held out"):
        trainer.validate(task)


def test_training_takes_a_manifests_annotations_and_splits_and_public_layouts(folder):
    for name in ("audio", "annotations"):
        (folder / "set" / name).mkdir(parents=True)
    rows = ["split,midi_filename,audio_filename"]
    for number, part in enumerate(["train", "train", "validation", "test"]):
        shutil.copy(f"data/{number}.wav", "set/audio")
        np.savetxt(f"set/annotations/{number}.txt", TRUTH[: 1 + number], "%.4f")
        np.savetxt(f"set/other-{number}.txt", TRUTH[: 5 + number], "%.4f")
        rows.append(f"{part},other-{number}.txt,audio/{number}.wav")
    Path("set/all.csv").write_text("\n".join(rows))
    assert [len(each.onsets) for each in read_recordings("set")] == [1, 2, 3, 4]
    assert [len(each.onsets) for each in read_recordings("set/all.csv")] == [5, 6, 7, 8]
    task = fusion_task(load_config(FusionConfig, "tiny.yaml", ["data.path=set/all.csv"]), "cache")
    assert (names(task.validation), names(task.test)) == (["2"], ["3"])


def test_a_mirdata_dataset_trains_by_its_own_splits(folder):
    notes = SimpleNamespace(intervals=np.stack([TRUTH[:8], TRUTH[:8] + 0.1], 1), interval_unit="s")
    tracks = {
        n: SimpleNamespace(track_id=n, audio_path=f"data/{n}.wav", notes=notes, split=part)
        for n, part in enumerate(["train", "test", "validation", "train"])
    }
    dataset = SimpleNamespace(name="own", load_tracks=lambda: tracks)
    task = fusion_task(load_config(FusionConfig, "tiny.yaml"), "cache", recordings=dataset)
    assert (names(task.validation), names(task.test)) == (["2"], ["1"])
    np.testing.assert_allclose(task.test[0].onsets, TRUTH[:8])
    assert {recording.set for recording in task.recordings} == {"own"}


def test_folds_keep_files_and_a_manifests_folds_whole_and_spread_the_sets():
    def recordings(**columns):
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return [
            Recording(Path(f"{n // 2}.wav"), 1.0, np.zeros(0), **rows[n // 2]) for n in range(2 * len(rows))
        ]

    assert list(assign_folds(recordings(fold=[3, 1, 1, 8, 9]), 2, 0).values()) == [1, 0, 0, 0, 1]
    folds = list(assign_folds(recordings(set="aaabbb"), 3, 0).values())
    assert sorted(folds[:3]) == sorted(folds[3:]) == [0, 1, 2]
    with pytest.raises(ConfigError, match="only 2 folds"):
        assign_folds(recordings(fold=[0, 1, 1]), 3, 0)
    with pytest.raises(ConfigError, match="only 2"):
        assign_folds(recordings(set="ab"), 3, 0)


@pytest.mark.slow
def test_cross_validation_scores_each_file_once_by_a_model_that_never_saw_it_and_resumes(
    folder, monkeypatch, capsys
):
    words = [*command("unused", "data.validation_share=0.4"), "-o", "folds", "--cross-validate", "2"]
    steps, step = [], FusionTask.training_step

    def counted(task, batch):
        steps.append(task.global_step)
        if len(steps) == 18:
            raise KeyboardInterrupt
        return step(task, batch)

    monkeypatch.setattr(FusionTask, "training_step", counted)
    assert main(words) == 130 and "--resume" in capsys.readouterr().err
    assert main([*words, "--resume", "--cross-validate=3"]) == 1 and "other data" in capsys.readouterr().err
    assert main([*words, "--resume", "--set", "seed=1"]) == 0
    assert steps == [*range(12), *range(6), *range(4, 12)]
    table, said = capsys.readouterr()
    config = load_config(FusionConfig, "tiny.yaml", ["data.path=data", "data.validation_share=0.4"])
    scores = cross_validate(config, "folds", 2, resume=True)
    assert len(steps) == 26 and f"{scores.pooled.f_measure:.3f}" in table.splitlines()[-1]
    assert sorted(pair.partner.stem for pair, _ in scores.files) == list("0123")
    used = "".join(line for line in said.splitlines() if line.startswith(("training on", "holding out")))
    for pair, score in scores.files:
        assert (pair.partner.name in used) == (pair.tags["fold"] == "0")
        (alone,) = evaluate(pair.partner, f"folds/fold-{pair.tags['fold']}.safetensors")
        assert alone.pooled.f_measure == score.f_measure
    assert read_checkpoint("folds/fold-1.safetensors").training["cross_validation"]["fold"] == 1


@pytest.mark.slow
def test_the_example_prints_a_table_with_intervals(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cross_validate.py"))["main"]()
    table = capsys.readouterr().out
    difference, low, _ = table.splitlines()[-1].split()[1:]
    assert "95% of F" in table and table.splitlines()[-1].startswith("cross-validated")
    assert float(difference) > float(low.strip("[,")) > 0
