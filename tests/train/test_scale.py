"""Training on another device, from Python, under a user's trainer, and on more audio than memory holds."""

import os
import shutil
import tracemalloc

import lightning
import numpy as np
import pytest
import soundfile
import torch
from sounds import RATE
from training_support import FEW_CLIPS, PHRASE, TRUTH, command, lay_out, write

from torchonset import create_detector
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.errors import ConfigError
from torchonset.train import (
    ClassifierConfig,
    FusionConfig,
    classifier_task,
    fusion_task,
    load_config,
    train_fusion,
)

ON_STANDIN = [
    "trainer.accelerator=standin",
    "trainer.strategy=standin",
    "trainer.workers=0",
    "optimiser.batch_size=1",
    "optimiser.crop=1",
]
pytestmark = pytest.mark.slow


def weights(name):
    return read_checkpoint(f"{name}.safetensors").weights


def two_classes(folder):
    for number in range(6):
        write(folder / "own" / "ab"[number % 2] / f"{number}.wav", PHRASE[: 2 * RATE][:: 1 + number % 2])


@pytest.mark.standin
def test_the_head_trains_and_validates_on_another_device_from_audio(tmp_path, monkeypatch):
    import standin

    standin.register_accelerator()
    lay_out(tmp_path, monkeypatch)
    settings = [
        "optimiser.steps=2",
        "trainer.validate_every=1",
        "model.gate=2",
        "teacher.checkpoint=learned",
        "data.hours=0.004",
    ]
    assert main(command("out", *settings, *ON_STANDIN)) == 0
    assert "score" in read_checkpoint("out.safetensors").training["validation"]
    assert {path.name for path in tmp_path.glob("out.run/cache/*/*/*/*")} == {"audio.npy", "labels.json"}
    assert main(command("tuned", "optimiser.steps=1", *FEW_CLIPS, *ON_STANDIN, config=None)) == 0
    assert read_checkpoint("tuned.safetensors").training["before"] > 0.9


@pytest.mark.standin
def test_the_classifier_trains_and_validates_on_another_device(tmp_path, monkeypatch):
    import standin

    standin.register_accelerator()
    monkeypatch.chdir(tmp_path)
    two_classes(tmp_path)
    words = command(
        "out", "optimiser.steps=2", "data.hours=0.02", *ON_STANDIN, kind="classifier", config=None
    )
    assert main([*words, "--data", "own"]) == 0
    assert "accuracy" in read_checkpoint("out.safetensors").training["validation"]


def test_workers_change_nothing_and_features_computed_on_the_way_little(folder):
    settings = ["data.validation_share=0", "data.hours=0.085", "model.gate=2", "optimiser.steps=8"]
    assert main(command("workers", *settings, "trainer.workers=2")) == 0
    assert main(command("plain", *settings)) == 0
    assert main(command("live", *settings, "trainer.cache_features=false", "cache=plain.run/cache")) == 0
    torch.testing.assert_close(weights("workers"), weights("plain"), rtol=0, atol=0)
    torch.testing.assert_close(weights("live"), weights("plain"), rtol=0.01, atol=0.01)


def test_a_copy_or_touch_of_the_data_keeps_the_cache_and_an_edit_does_not(folder):
    def cached(data):
        assert main([*command("out", "optimiser.steps=1", "data.validation_share=0"), "--data", data]) == 0
        return len(list(folder.glob("out.run/cache/*/*")))

    assert cached("data") == 1
    shutil.copytree("data", "copy")
    os.utime("copy/0.wav", (1, 1))
    assert cached("copy") == 1
    write(folder / "copy" / "0.wav", PHRASE[: 3 * RATE][::-1])
    assert cached("copy") == 2


def test_memory_does_not_grow_with_the_length_of_the_recordings(folder):
    def peak(minutes):
        (folder / str(minutes)).mkdir()
        for name in "abc":
            with soundfile.SoundFile(folder / str(minutes) / f"{name}.wav", "w", RATE, 1) as file:
                for _ in range(10 * minutes):
                    file.write(PHRASE)
            np.savetxt(folder / str(minutes) / f"{name}.onsets", TRUTH)
        config = load_config(FusionConfig, "tiny.yaml", [f"data.path='{minutes}'", "optimiser.steps=1"])
        tracemalloc.start()
        train_fusion(config, f"{minutes}.safetensors")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    # One of the long recordings is 32 MB when decoded.
    assert peak(3) < peak(1) + 10e6


def test_the_modules_train_under_a_users_own_trainer(folder):
    def trained(task):
        options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        lightning.Trainer(accelerator="cpu", max_steps=task.config.optimiser.steps, **options).fit(task)
        task.save("own.safetensors")
        return read_checkpoint("own.safetensors")

    assert main(command()) == 0
    stored = trained(fusion_task(load_config(FusionConfig, "tiny.yaml", ["data.path=data"]), "cache"))
    torch.testing.assert_close(stored.weights, weights("out"), rtol=0, atol=0)
    assert (
        create_detector(checkpoint="own.safetensors").threshold == stored.training["validation"]["threshold"]
    )
    two_classes(folder)
    config = load_config(
        ClassifierConfig, "classifier-custom", ["data.path=own", "data.hours=0.02", "optimiser.steps=2"]
    )
    assert trained(classifier_task(config, "cache")).settings["classes"] == ["a", "b"]


def test_a_set_that_is_left_out_is_the_validation_and_is_not_trained_on(folder):
    (folder / "all.csv").write_text(
        "audio,set\n" + "".join(f"data/{n}.wav,{'ab'[n % 2]}\n" for n in range(4))
    )
    settings = ["data.path=all.csv", "data.validation_share=0"]
    task = fusion_task(load_config(FusionConfig, "tiny.yaml", [*settings, "data.left_out=[b]"]), "cache")
    assert [recording.audio.name for recording in task.recordings] == ["0.wav", "2.wav"]
    assert [recording.audio.name for recording in task.validation] == ["1.wav", "3.wav"]
    with pytest.raises(ConfigError, match="no recording is of the set 'c'"):
        fusion_task(load_config(FusionConfig, "tiny.yaml", [*settings, "data.left_out=[c]"]), "cache")


def test_a_config_extends_another_section_by_section(folder):
    (folder / "own.yaml").write_text("extends: tiny.yaml\noptimiser: {steps: 5}")
    config = load_config(FusionConfig, "own.yaml")
    assert (config.optimiser.steps, config.optimiser.batch_size, config.model.width) == (5, 2, 8)
    (folder / "tiny.yaml").write_text("extends: own.yaml")
    with pytest.raises(ConfigError, match="extends itself"):
        load_config(FusionConfig, "own.yaml")
