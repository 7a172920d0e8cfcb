"""Heads that learn a class, and an end, for each onset."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import CLICKS, RATE, faded, harmonic, placed
from training_support import command, write

from torchonset import create_detector
from torchonset.cli import main
from torchonset.evaluation import score_classes
from torchonset.inference.analysis import analyse
from torchonset.io.annotations import Labels, write_labels
from torchonset.train import FusionConfig, load_config, read_recordings, train_fusion
from torchonset.train.data.augment import change_speed
from torchonset.train.growth import initial_head
from torchonset.train.synthesis.clips import IGNORED, NO_CLASS, Clip, marks, mix
from torchonset.train.targets import frame_targets

STORED = Path(__file__).parents[1] / "stored" / "v4"
LENGTHS = {"low": 0.2, "=hoch 高": 0.12}
TONES = {
    name: faded(harmonic(np.full(round(seconds * RATE), hertz), 2), 0.003, 0.005)
    for (name, seconds), hertz in zip(LENGTHS.items(), (220.0, 3000.0), strict=True)
}
pytestmark = pytest.mark.slow


def take(seed):
    """Make six seconds of two tones, which sometimes start at once, and of bursts that have no label."""
    rng = np.random.default_rng(seed)
    beats = np.arange(0.3, 5.6, 0.45) + rng.uniform(0, 0.05)
    kinds = rng.permutation(np.arange(len(beats)) % 4)
    starts = dict(
        zip(LENGTHS, (beats[(kinds == 0) | (kinds == 2)], beats[(kinds == 1) | (kinds == 2)]), strict=True)
    )
    samples = sum(placed(TONES[name], times, 6) for name, times in starts.items())
    rows = [(time, name, time + LENGTHS[name]) for name, times in starts.items() for time in times]
    times, classes, ends = zip(*rows, strict=True)
    return 0.5 * (samples + placed(CLICKS["burst"], beats[kinds == 3], 6)), Labels(times, None, classes, ends)


def write_takes(folder, count):
    for seed in range(count):
        samples, labels = take(seed)
        write(folder / f"{seed}.wav", samples)
        rows = map("{:.4f}\t{:.4f}\t{}\n".format, labels.times, labels.ends, labels.classes)
        (folder / f"{seed}.txt").write_text("".join(rows), "utf-8")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A head that `learned` has grown into on four takes, and what the run said."""
    folder, said = tmp_path_factory.mktemp("classes"), []
    write_takes(folder / "takes", 4)
    brief = ["data.hours=0.04", "synthetic.hours=0", "optimiser.steps=120", "optimiser.crop=1.5"]
    config = load_config(FusionConfig, "classes", [*brief, "optimiser.batch_size=6"])
    config.data.path = folder / "takes"
    train_fusion(config, folder / "own.safetensors", report=said.append)
    return folder / "own.safetensors", "\n".join(said)


def test_it_finds_each_class_with_its_end_and_nothing_else(trained):
    samples, labels = take(99)
    found = analyse(create_detector(checkpoint=trained[0]), samples, RATE, notes=True).onsets()
    assert {name: score.f_measure for name, score in score_classes(labels, found).items()} == dict.fromkeys(
        LENGTHS, 1
    )
    np.testing.assert_allclose(found.ends - found.times, [LENGTHS[name] for name in found.labels], atol=0.02)


def test_it_says_how_many_examples_each_class_has_and_its_f(trained):
    head, said = create_detector(checkpoint=trained[0]), trained[1]
    assert "examples to train on: =hoch 高 18, low 18" in said
    for name, threshold in zip(head.classes, head.class_thresholds, strict=True):
        assert f"{name}: F 1.000, threshold {threshold:g}" in said


def test_fine_tuning_keeps_all_classes_and_their_thresholds(trained, folder):
    samples, labels = take(5)
    write(folder / "few" / "take.wav", samples)
    low = labels.times[labels.classes == "low"][:1]
    write_labels("few/take.onsets", Labels(low, [[low[0] - 0.1, low[0] + 0.3]], ["low"]))
    config = load_config(
        FusionConfig, "review", [f"init={trained[0]}", "optimiser.steps=2", "data.hours=0.005"]
    )
    train_fusion(config, "tuned.safetensors", recordings=(read_recordings("few"), []))
    before, after = (create_detector(checkpoint=path) for path in (trained[0], "tuned.safetensors"))
    assert (after.settings, after.class_thresholds) == (before.settings, before.class_thresholds)
    assert main(command("plain", f"init={trained[0]}", config=None)) == 1


@torch.no_grad()
def test_a_class_that_a_head_has_keeps_its_output_among_new_ones(trained):
    start, waveform = (
        create_detector(checkpoint=trained[0]),
        torch.from_numpy(take(7)[0][None, :RATE]).float(),
    )
    head = initial_head(FusionConfig(init=str(trained[0])), ("a", "low", "z")).eval()
    old, new = (each.logits(each.prepare(waveform)) for each in (start, head))
    torch.testing.assert_close(new[..., [1, 4]], old[..., [1, 3]], atol=1e-4, rtol=0)
    assert head.class_thresholds[1] == start.class_thresholds[1]


def test_heads_with_the_same_classes_merge_and_teach(trained, folder, capsys):
    assert main(["train", "merge", str(trained[0]), str(trained[0]), "-o", "both.safetensors"]) == 0
    one, both = (
        analyse(create_detector(checkpoint=path), take(3)[0], RATE).outputs
        for path in (trained[0], "both.safetensors")
    )
    torch.testing.assert_close(both, one, atol=1e-3, rtol=0)
    assert main(["train", "merge", str(trained[0]), "learned", "-o", "no.safetensors"]) == 2
    assert "`classes` differs" in capsys.readouterr().err
    write_takes(folder / "takes", 1)
    words = ["--classes", "--data", "takes"]
    assert main([*command("out", "optimiser.steps=1", f"teacher.checkpoint={trained[0]}"), *words]) == 0
    assert main([*command("out", "teacher.checkpoint=learned"), *words]) == 1
    assert "the classes of the model" in capsys.readouterr().err


def test_each_class_gets_its_own_threshold_in_each_fold(folder, capsys):
    write_takes(folder / "takes", 4)
    words = [*command("unused", "data.validation_share=0.4"), "--classes", "--data", "takes", "-o", "folds"]
    assert main([*words, "--cross-validate", "2"]) == 0
    assert "low" in capsys.readouterr().out
    assert len(create_detector(checkpoint="folds/fold-1.safetensors").class_thresholds) == 2


def test_a_config_can_fix_the_threshold_of_a_class(folder, capsys):
    write_takes(folder / "takes", 1)
    words = [*command("out", "optimiser.steps=1", "threshold=0.4"), "--classes", "--data", "takes"]
    assert main([*words, "--set=class_thresholds={low: 0.2}"]) == 0
    assert create_detector(checkpoint="out.safetensors").class_thresholds == [0.4, 0.2]
    assert main([*words, "--set=class_thresholds={lo: 0.2}"]) == 1
    assert "no class 'lo'" in capsys.readouterr().err


def test_a_model_without_classes_ignores_those_of_the_labels(folder, capsys):
    write_takes(folder / "takes", 1)
    assert main([*command("out", "optimiser.steps=1"), "--data", "takes"]) == 0
    assert "6.0 s, 9 onsets" in capsys.readouterr().err
    assert not create_detector(checkpoint="out.safetensors").classes


def test_nothing_is_held_out_if_that_would_take_a_classs_only_examples(folder, capsys):
    for number in range(4):
        write_labels(f"data/{number}.onsets", Labels([0.5, 1.0], classes=[f"call-{number}"] * 2))
    assert main([*command("out", "optimiser.steps=1"), "--classes"]) == 0
    assert "holding out nothing" in capsys.readouterr().err
    assert len(create_detector(checkpoint="out.safetensors").classes) == 4


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([""] * 4, "the labels have no classes"),
        (["snare", "snare", "snar", "kick", "kick"], "only one example of 'snar'"),
        ([f"word {chr(97 + n % 26)}{chr(97 + n // 26)}" for n in range(300)], "300 different texts"),
    ],
)
def test_labels_that_cannot_be_learnt_get_a_message(folder, capsys, texts, message):
    write_labels("data/0.onsets", Labels(np.linspace(0.1, 2.9, len(texts)), classes=texts))
    assert main(["train", "fusion", "--data", "data/0.wav", "--classes", "-o", "out.safetensors"]) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not list(folder.glob("out*"))


def test_classes_and_ends_follow_a_change_of_speed_and_survive_a_mix():
    kick, hihat = (Clip(np.ones(RATE, np.float32), marks([0.5], classes=n, lengths=0.2)) for n in (0, 1))
    onsets = change_speed(mix([kick, hihat, kick], [0, 0, 0]), 2).onsets
    np.testing.assert_allclose(sorted(onsets[:, [0, 3, 4]].tolist()), [[0.25, 0, 0.1], [0.25, 1, 0.1]])


def test_targets_have_a_channel_for_each_class_and_unknown_ends_cost_nothing():
    onsets = marks([0.1, 0.1, 0.4, 0.7], classes=[0, 1, NO_CLASS, IGNORED], lengths=[0.1, 0, 0, 0.1])
    targets, weights = frame_targets(torch.from_numpy(onsets[None]).float(), torch.zeros(1, 100, 4), 100, 2)
    assert (targets[0] > 0.9).nonzero().tolist() == [[10, 0], [10, 1], [20, 2]]
    assert (
        weights[0, 40].tolist() == pytest.approx([1, 1, 1, 0], abs=1e-6) and weights[0, 70, :2].max() < 1e-6
    )


def test_a_stored_checkpoint_with_classes_gives_what_it_gave():
    head = create_detector(checkpoint=STORED / "classes.safetensors")
    assert head.classes == sorted(LENGTHS) and head.class_thresholds == [0.25, 0.5]
    outputs = analyse(head, take(0)[0][: RATE // 2], RATE).outputs
    found = torch.cat([outputs["classes"], outputs["ends"]], -1)
    np.testing.assert_allclose(found, np.loadtxt(STORED / "classes-strengths.txt"), atol=2e-3)


def test_a_stored_run_with_classes_resumes(folder):
    write_takes(folder / "takes", 1)
    (folder / "out.run").mkdir()
    shutil.copy(STORED / "resume-classes.ckpt", "out.run/resume.ckpt")
    assert main([*command(config=str(STORED / "classes.yaml")), "--data", "takes", "--resume"]) == 0
    assert len(next(folder.glob("out.run/logs/*/metrics.csv")).read_text().splitlines()) == 2
    head = create_detector(checkpoint="out.safetensors")
    assert head.classes == sorted(LENGTHS) and head.settings.width == 8
