"""The train commands, on a few seconds of audio."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from sounds import CLICKS, RATE, placed
from training_support import PHRASE, TINY, TRUTH, command, write

from torchonset import create_detector, detect
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.core.resources import shipped_config
from torchonset.evaluation.scoring import score_onsets
from torchonset.networks.gradient import ProductGradient
from torchonset.networks.layers import ConvLayer
from torchonset.train.config import ClassifierConfig, Data, FusionConfig, load_config
from torchonset.train.data.recordings import read_recordings
from torchonset.train.data.splits import split
from torchonset.train.fusion import FusionTask
from torchonset.train.loop import read_state

pytestmark = pytest.mark.slow


def test_it_learns_calibrates_and_logs(folder, capsys):
    assert (
        main(
            command("out", "optimiser.steps=150", "trainer.validate_every=50", "optimiser.learning_rate=0.03")
        )
        == 0
    )
    stored = read_checkpoint("out.safetensors")
    assert stored.settings["threshold"] == stored.training["validation"]["threshold"]
    assert score_onsets(TRUTH[:8], detect("data/0.wav", checkpoint="out.safetensors")).f_measure > 0.8
    assert "validation_score" in next(folder.glob("out.run/logs/*/metrics.csv")).read_text()
    assert capsys.readouterr().out == ""


def test_a_run_resumes_with_its_own_settings_and_ends_where_an_unbroken_one_does(folder, monkeypatch, capsys):
    settings = ["data.validation_share=0", "trainer.logger=tensorboard"]
    assert main(command("whole", *settings)) == 0
    step = FusionTask.training_step
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            FusionTask,
            "training_step",
            lambda task, batch: 1 / 0 if task.global_step == 6 else step(task, batch),
        )
        main(command("broken", *settings))
    assert read_state(folder / "broken.safetensors")["step"] == 4
    assert not (folder / "broken.safetensors").exists()
    changed = ["seed=5", "optimiser.learning_rate=0.5", "data.augmentation.room=1", "model.width=3"]
    assert main([*command("broken", *settings, *changed), "--resume"]) == 0
    stored = "seed=0, data.augmentation.room=0.15, optimiser.learning_rate=0.008, model.width=8"
    assert f"the settings that it began with: {stored}" in capsys.readouterr().err
    whole, resumed = (read_checkpoint(f"{name}.safetensors").weights for name in ("whole", "broken"))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert any(folder.glob("whole.run/logs/*/events.*"))


def test_a_resumed_run_takes_the_threshold_that_is_asked_for_now(folder):
    assert main(command("out", "threshold=0.6")) == 0
    assert main([*command("out", "threshold=0.3"), "--resume"]) == 0
    assert read_checkpoint("out.safetensors").settings["threshold"] == 0.3


@pytest.mark.parametrize(
    ("settings", "expected"),
    [([], 0.111), (["threshold=0.6"], 0.6), (["data.validation_share=0.2"], None)],
)
def test_the_fallback_threshold_serves_only_where_none_is_set_or_calibrated(folder, settings, expected):
    brief = ["optimiser.steps=1", "data.validation_share=0", "fallback_threshold=0.111"]
    assert main(command("out", *brief, *settings)) == 0
    stored = read_checkpoint("out.safetensors")
    assert stored.settings["threshold"] == (expected or stored.training["validation"]["threshold"])


def test_it_stops_when_validation_no_longer_improves(folder, monkeypatch):
    scores = iter([0.5, 0.7, 0.6, 0.65])
    monkeypatch.setattr(FusionTask, "scores", lambda *_: {"score": next(scores)})
    assert main(command("out", "optimiser.steps=1000", "trainer.patience=2")) == 0
    assert read_checkpoint("out.safetensors").training["step"] == 8


def test_two_devices_train_together_also_in_a_slurm_job_of_one_task(folder):
    words = [sys.executable, "-m", "torchonset", *command("out", "trainer.devices=2", "trainer.strategy=ddp")]
    slurm = {"SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0", "SLURM_NODEID": "0"}
    run = subprocess.run(words, capture_output=True, text=True, timeout=600, env=os.environ | slurm)
    assert run.returncode == 0, run.stderr
    assert main(command("single")) == 0
    two, one = (read_checkpoint(f"{name}.safetensors").weights for name in ("out", "single"))
    assert not torch.equal(two["network.trunk.output.weight"], one["network.trunk.output.weight"])


def test_fine_tuning_learns_the_users_idea_of_an_onset(folder):
    """Here the pings count and the bursts do not."""

    def take(pings):
        return placed(CLICKS["ping"], pings, 5) + placed(CLICKS["burst"], pings + 0.2, 5)

    write(folder / "own" / "take.wav", take(np.arange(0.3, 4.5, 0.47)), np.arange(0.3, 4.5, 0.47))
    brief = ["optimiser.steps=60", "optimiser.crop=1.5", "data.hours=0.02", "synthetic.hours=0.005"]
    assert main([*command("out", *brief, config=None), "--data", "own"]) == 0
    other = np.arange(0.2, 4.5, 0.61)
    before, after = (
        score_onsets(other, detect(take(other), RATE, checkpoint=path)).f_measure
        for path in (None, "out.safetensors")
    )
    assert before < 0.7 and after > 0.9


def test_a_teacher_overrules_the_labels_by_its_share(folder):
    for path in folder.glob("data/*.onsets"):
        np.savetxt(path, TRUTH[:8] + 0.1, "%.4f")
    settings = ["optimiser.steps=150", "optimiser.learning_rate=0.03", "data.validation_share=0"]
    settings += ["trainer.validate_every=150", "teacher={checkpoint: learned, share: 1}"]
    assert main(command("out", *settings)) == 0
    assert score_onsets(TRUTH[:8], detect("data/0.wav", checkpoint="out.safetensors")).f_measure > 0.8
    assert read_checkpoint("out.safetensors").training["config"]["teacher"] == {
        "share": 1,
        "synthetic_share": None,
    }


def test_a_merged_head_gives_the_mean_of_its_parts_logits(folder, capsys):
    inputs, shipped = "model.inputs=[{module: flux, pool: 5}, {module: hfc}]", create_detector().settings
    alike = [f"model.dilations={list(shipped.dilations)}", f"model.stride={shipped.stride}"]
    assert main(command("own", inputs, *alike, "threshold=0.25")) == 0
    merge = ["train", "merge", "own.safetensors", "-o", "both.safetensors"]
    assert main([*merge, "learned"]) == 0
    both, *parts = (
        create_detector(checkpoint=path) for path in ("both.safetensors", "own.safetensors", None)
    )
    waveform = torch.from_numpy(PHRASE[: 2 * RATE])[None]
    merged, *logits = (head.logits(head.prepare(waveform)) for head in (both, *parts))
    torch.testing.assert_close(merged, sum(logits) / 2, rtol=0, atol=1e-3)
    assert both.threshold == pytest.approx((0.25 + parts[1].threshold) / 2, abs=1e-3)
    assert main([*merge, "learned-online"]) != 0
    assert "`dilations` differs" in capsys.readouterr().err
    assert main(merge) != 0
    assert "two checkpoints" in capsys.readouterr().err


def test_synthetic_audio_alone_and_whole_detectors_as_inputs(folder):
    settings = ["data.hours=0", "synthetic.hours=0.01", "synthetic.kinds={voice: 1, tones: 1, hits: 1}"]
    settings += ["model.inputs=[{module: superflux}, {module: flux, summed: true}]"]
    assert main([word for word in command("out", *settings) if word not in ("--data", "data")]) == 0
    waveform = torch.from_numpy(PHRASE[:RATE]).requires_grad_()
    create_detector(checkpoint="out.safetensors")(waveform).sum().backward()
    assert waveform.grad.isfinite().all() and waveform.grad.any()


@pytest.mark.parametrize(
    ("path", "content", "setting", "message"),
    [
        ("data/1.onsets", None, "seed=0", "1.wav: no annotation"),
        ("data/1.onsets", "0.5\nsoon\n1.0\n", "seed=0", "1.onsets: line 2"),
        ("data/1.onsets", "0.5\n3.7\n", "seed=0", "1.onsets: line 2"),
        ("data/1.wav", "not audio", "seed=0", "1.wav"),
        ("tiny.yaml", TINY + "optimizer: {}", "seed=0", "tiny.yaml: optimizer: unknown key"),
        ("tiny.yaml", TINY + "version: 2", "seed=0", "tiny.yaml: version 2"),
        ("tiny.yaml", TINY + "data: {}", "seed=0", "duplicate key data"),
        ("tiny.yaml", TINY, "model.architecture=unknown", "call register_network"),
        ("tiny.yaml", TINY, "unlabelled.path=data", "needs a `teacher`"),
        ("tiny.yaml", TINY, "model.depth=3", "tiny.yaml: model.depth: unknown key"),
        ("tiny.yaml", TINY, "optimiser.steps=0", "tiny.yaml: optimiser.steps"),
        ("tiny.yaml", TINY, "model.width=0", "width"),
        ("tiny.yaml", TINY, "model.inputs=[{module: flux, options: {band: 3}}]", "band"),
        ("tiny.yaml", TINY, "model.inputs=[{module: cqt}]", "cqt"),
        ("tiny.yaml", TINY, "model.inputs=[{module: flux, pool: 0}]", "pool must be"),
        ("tiny.yaml", TINY, "teacher.checkpoint=lost.safetensors", "lost.safetensors: no such"),
        (
            "tiny.yaml",
            TINY.replace("width", "frame_rate: 50\n  width"),
            "teacher.checkpoint=learned",
            "frame_rate",
        ),
        ("tiny.yaml", TINY, "trainer.accelerator=abacus", "abacus"),
        ("old.safetensors", "damaged", "init=old.safetensors", "old.safetensors: damaged"),
    ],
)
def test_bad_input_stops_before_any_training(folder, capsys, path, content, setting, message):
    (folder / path).write_text(content) if content else (folder / path).unlink()
    assert main(command("out", setting)) in (1, 2)
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert not list(folder.glob("out*"))


def test_splits_are_by_recording_and_follow_a_manifests_folds(folder):
    training, validation, _ = split(read_recordings(folder / "data"), Data(), seed=0)
    assert len(training) == 3 and len(validation) == 1 and validation[0] not in training
    (folder / "all.csv").write_text("audio,fold\ndata/0.wav,0\ndata/1.wav,4\ndata/2.wav,5\n")
    parts = split(read_recordings(folder / "all.csv"), Data(), seed=0)
    assert [[recording.audio.name for recording in part] for part in parts] == [
        ["0.wav"],
        ["1.wav"],
        ["2.wav"],
    ]


def test_every_shipped_config_is_valid():
    paths = [path for path in shipped_config("learned").parent.rglob("*.yaml") if "adaptive" not in path.name]
    for path in paths:
        kind = ClassifierConfig if "classifier" in path.name else FusionConfig
        assert load_config(kind, path.stem) == load_config(kind, path)
    assert {"learned", "classes", "fusion-head", "remake-learned"} <= {p.stem for p in paths}


def test_a_stored_config_may_extend_a_retired_one(tmp_path):
    (tmp_path / "own.yaml").write_text("extends: learned-open\nseed: 5\n")
    own, retired = (load_config(FusionConfig, each) for each in (tmp_path / "own.yaml", "learned-open"))
    assert own.seed == 5 and own.model == retired.model and own.synthetic.hours > 0


def test_fitted_ica_bases_find_notes(folder):
    assert main(["train", "ica", "--data", "data", "-o", "ica.safetensors", "--steps", "10"]) == 0
    assert (
        score_onsets(TRUTH[:8], detect("data/0.wav", method="ica", checkpoint="ica.safetensors")).recall == 1
    )


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("kernel", [1, 3, 5])
def test_the_fast_gradient_of_a_layer_is_torchs(causal, kernel):
    layer, image = ConvLayer(8, 5, 4, kernel, causal), torch.randn(2, 8, 31, 7, requires_grad=True)

    def trainable(image):
        return ProductGradient.apply(image, layer.conv.weight, layer.conv)

    fast, plain = (
        torch.autograd.grad(convolve(image).square().mean(), [image, layer.conv.weight])
        for convolve in (trainable, layer.conv)
    )
    torch.testing.assert_close(fast, plain)
