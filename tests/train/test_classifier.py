"""Training a classifier on a user's own classes, and fitting a table."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
from sounds import CLICKS, RATE, held_note, placed
from training_support import command, write

from torchonset import classify, create_detector, detect
from torchonset.cli import main
from torchonset.core.checkpoint import read_checkpoint
from torchonset.families.classifier import answer
from torchonset.families.table import Route, read_table
from torchonset.train import Recording
from torchonset.train.adaptive import Trial, fit_table, rough_excerpts
from torchonset.train.data.recordings import read_recordings
from torchonset.train.synthesis.acoustics import shaped_noise


def advised(said, recording):
    """The command that a `train` command printed, with a recording added."""
    return [*shlex.split(re.search("`torchonset (.*)`", said)[1]), str(recording)]


def write_tones_and_taps(folder, tones, count):
    """`count` recordings of each of two classes, of which the first is named `tones`. Gives their onsets."""
    times = np.arange(0.2, 2.9, 0.15)
    for number in range(count):
        for name, sound in (
            (tones, held_note(200 + 70 * number, 0.14)),
            ("taps", CLICKS["burst"][number * 40 :]),
        ):
            write(folder / name / f"{number}.wav", placed(sound, times, 3), times)
    return times


@pytest.mark.slow
def test_a_classifier_with_own_class_names_and_its_adaptive_table(folder, capsys):
    times = write_tones_and_taps(folder / "own", "töne", 4)
    words = command("out", "optimiser.steps=40", "data.hours=0.04", kind="classifier", config=None)
    assert main([*words, "--data", "own"]) == 0
    found = classify(placed(held_note(333, 0.14), times, 3), RATE, checkpoint="out.safetensors")
    assert list(found) == ["töne", "taps"] and found["töne"] > 0.7
    rng, glide = np.random.default_rng(0), np.cumsum(np.geomspace(3000, 4500, 3000)) / RATE
    birdsong = placed(np.hanning(3000) * np.sin(2 * np.pi * glide), times, 3)
    for sound in (0.1 * shaped_noise(rng, 3 * RATE, 3, 0), birdsong):
        assert answer(classify(sound, RATE, checkpoint="out.safetensors")) == "unsure"

    fit = ["train", "adaptive", "--data", "own", "-o", "table.yaml", "--checkpoint", "out.safetensors"]
    assert main([*fit, "--method", "hfc,superflux"]) == 0
    assert set(read_table("table.yaml").families) == {"töne", "taps"}
    assert main(advised(capsys.readouterr().err, "own/taps/0.wav")) == 0
    adaptive = create_detector("adaptive", table="table.yaml", checkpoint="out.safetensors")
    assert adaptive.pick(adaptive(torch.from_numpy(placed(CLICKS["burst"], times, 3)))).sum() == len(times)


@pytest.mark.slow
def test_a_classifier_learns_to_be_unsure_of_sounds_of_no_class(folder):
    times, rng = write_tones_and_taps(folder / "own", "tones", 3), np.random.default_rng(0)
    write(folder / "hiss" / "0.wav", 0.1 * rng.standard_normal(3 * RATE), times)
    unknown = "unknown={path: hiss, hours: 0.02, share: 0.3}"
    words = command(
        "out",
        "optimiser.steps=40",
        "data.hours=0.04",
        unknown,
        "temperature=1.25",
        kind="classifier",
        config=None,
    )
    assert main([*words, "--data", "own"]) == 0
    stored = read_checkpoint("out.safetensors")
    assert stored.settings["temperature"] == 1.25 and "path" not in stored.training["config"]["unknown"]
    tones, hiss = placed(held_note(333, 0.14), times, 3), 0.1 * rng.standard_normal(3 * RATE)
    found = [classify(each, RATE, checkpoint="out.safetensors")["tones"] for each in (tones, hiss)]
    assert found[0] > 0.7 and found[1] == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_a_table_of_a_network_sets_the_gap_that_the_labels_call_for(folder):
    times = np.arange(0.2, 5.8, 0.35)
    for number in range(2):
        flams = placed(CLICKS["burst"], times, 6) + 0.7 * placed(CLICKS["burst"], times + 0.085, 6)
        write(folder / "flams" / f"{number}.wav", flams, times)
    assert main(["train", "adaptive", "--data", "flams", "-o", "table.yaml", "--method", "learned"]) == 0
    route = read_table("table.yaml").fallback
    assert (route.method, route.min_gap) == ("learned", 0.12)
    assert len(detect("flams/0.wav", method=create_detector("adaptive", table="table.yaml"))) == len(times)


def test_a_resumed_run_takes_the_temperature_that_is_asked_for_now(folder):
    write_tones_and_taps(folder / "own", "tones", 2)
    brief = ["optimiser.steps=2", "data.hours=0.01", "data.validation_share=0"]
    for temperature, flags in ((2, []), (0.5, ["--resume"])):
        words = command("out", *brief, f"temperature={temperature}", kind="classifier", config=None)
        assert main([*words, "--data", "own", *flags]) == 0
        assert read_checkpoint("out.safetensors").settings["temperature"] == temperature


def test_a_classifier_needs_two_classes(folder, capsys):
    assert main(command(kind="classifier", config=None)) == 1
    assert "two classes" in capsys.readouterr().err


@pytest.mark.slow
def test_every_command_that_is_printed_runs(folder, capsys):
    runs = [
        ["merge", "learned", "learned", "-o", "my model.safetensors"],
        ["ica", "--data", "data/0.wav", "--steps", "1", "-o", "it's ica.safetensors"],
        ["adaptive", "--data", "data/0.wav", "-m", "hfc,my model.safetensors", "-o", "tables/my.yaml"],
    ]
    for words in runs:
        assert main(["train", *words]) == 0
        assert main(advised(capsys.readouterr().err, "data/0.wav")) == 0
        assert len(capsys.readouterr().out.splitlines()) > 3


@pytest.mark.slow
def test_a_fitted_table_names_a_checkpoint_from_its_own_folder(folder):
    assert main(command("head", "optimiser.steps=1")) == 0
    assert (
        main(["train", "adaptive", "--data", "data/0.wav", "-m", "head.safetensors", "-o", "sub/t.yaml"]) == 0
    )
    assert "checkpoint: ../head.safetensors" in Path("sub/t.yaml").read_text()
    assert (
        main(["detect", "data", "-m", "adaptive", "--table", "sub/t.yaml", "-o", "out", "--workers", "0"])
        == 0
    )


def test_a_family_keeps_its_own_choice_only_if_that_holds_on_a_set_that_was_left_out():
    def trial(family, name, *errors):
        counts = np.array([[[100, each]] for each in errors])
        return Trial(Recording(Path(f"{family}{name}"), 9.0, np.zeros(0), set=name), family, 100, counts)

    grid = [[Route(method, 1.0)] for method in ("general", "first", "second")]
    trials = [trial("unsure", name, 0, 90, 90) for name in "abc"]
    trials += [trial("steady", "a", 20, 5, 40), trial("steady", "b", 20, 10, 40)]
    trials += [trial("lucky", "a", 20, 0, 40), trial("lucky", "b", 20, 30, 10)]
    table = fit_table(grid, trials)
    assert table.fallback.method == "general" and table.families == {"steady": Route("first", 1.0)}


def test_rough_excerpts_keep_their_onsets_in_place(folder):
    times = np.arange(0.2, 11.8, 0.37)
    write(folder / "long.wav", placed(CLICKS["burst"], times, 12), times)
    clean, *rough = (example for _, example in rough_excerpts(read_recordings("long.wav"), 1))
    found = detect(clean.audio.samples, RATE, method="superflux").numpy()
    assert len(clean.labels.times) > 19 and np.abs(found[:, None] - clean.labels.times).min(0).max() < 0.02
    assert len(rough) == 3 and not any(np.allclose(each.audio.samples, clean.audio.samples) for each in rough)
