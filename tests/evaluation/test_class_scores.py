"""Scores by class, confusions, colours by class, and text files that are no labels."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.evaluation import count_confusions, doubt_about_labels, evaluate, render_table, score_classes
from torchonset.fusion.head import FusionHead
from torchonset.fusion.settings import HeadSettings, InputSettings
from torchonset.inference.analysis import analyse
from torchonset.io.annotations import Labels, write_labels
from torchonset.plot import plot_onsets

PHRASE, TRUTH = synthesise_phrase()
STORED = Path(__file__).parents[1] / "stored" / "v4"
REFERENCE = "time,label\n0.5,kick\n0.5,hihat\n1.0,snare\n1.5,snare\n2.0,hihat\n"
ESTIMATE = "time,label\n0.49,kick\n0.51,hihat\n1.0,tom\n1.5,snare\n2.5,kick\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.wav", PHRASE[: 2 * SAMPLE_RATE], SAMPLE_RATE)


@pytest.fixture
def head():
    """An untrained network, whose classes have thresholds at which each finds something."""
    torch.manual_seed(0)
    model = FusionHead(HeadSettings((InputSettings("spectrum"),), classes=("_low", "$high$"))).eval()
    strengths = analyse(model, "take.wav").outputs["classes"]
    model.class_thresholds = strengths.quantile(0.9, 0).tolist()
    return model


def counts(score):
    return score.hits, score.false_alarms, score.misses


def test_a_hit_needs_the_right_class_in_a_checked_stretch():
    truth = Labels([0.5, 0.5, 1.0, 1.01, 9.0], [[0, 2]], ["kick", "hihat", "snare", "snare", "kick"])
    found = Labels([0.53, 1.0, 1.5, 8.0], classes=["kick", "tom", "hihat", "kick"])
    scores = {name: counts(score) for name, score in score_classes(truth, found).items()}
    assert scores == {"hihat": (0, 1, 1), "kick": (1, 0, 0), "snare": (0, 0, 1), "tom": (0, 1, 0)}
    assert score_classes(truth, found, window=0.02)["kick"].hits == 0
    assert count_confusions(truth, found) == {("snare", "tom"): 1}
    assert not count_confusions(truth, truth) and not count_confusions(truth, Labels([]))


def test_the_table_and_the_json_score_each_class(capsys):
    Path("truth.csv").write_text(REFERENCE)
    Path("found.csv").write_text(ESTIMATE)
    assert main(["evaluate", "truth.csv", "found.csv", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    (result,) = report["results"]
    assert [result["pooled"][key] for key in ("hits", "false_alarms", "misses")] == [3, 1, 1]
    by_class = {each["class"]: each["f_measure"] for each in result["classes"]}
    assert by_class == pytest.approx({"hihat": 2 / 3, "kick": 2 / 3, "snare": 2 / 3, "tom": 0})
    assert result["confusions"] == [{"true": "snare", "found": "tom", "count": 1}]
    assert report == json.loads((STORED / "evaluation-of-classes.json").read_text())
    Path("found.csv").write_text(ESTIMATE.replace("tom", '"t\to\nm"'))
    assert main(["evaluate", "truth.csv", "found.csv"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["snare", r"t\to\nm", "1"] in lines and ["mean", "of", "the", "classes", "0.500"] in lines
    assert ["kick", "1", "1", "0", "0.500", "1.000", "0.667", "-10.0", "10.0"] in lines


def test_classes_on_one_side_alone_are_not_scored(capsys):
    Path("truth.csv").write_text(REFERENCE)
    Path("found.onsets").write_text("0.51\n1.0\n")
    for files in (["truth.csv", "found.onsets"], ["found.onsets", "truth.csv"]):
        assert main(["evaluate", *files, "--json"]) == 0
        (result,) = json.loads(capsys.readouterr().out)["results"]
        assert "classes" not in result and result["pooled"]["hits"] == 2


def test_a_file_without_classes_among_others_is_the_stated_reason_for_no_class_scores(capsys):
    for folder, texts in [("truth", [REFERENCE, "0.5\n"]), ("found", [ESTIMATE, ESTIMATE])]:
        Path(folder).mkdir()
        for name, text in zip("ab", texts, strict=True):
            Path(folder, f"{name}.csv").write_text(text)
    assert main(["evaluate", "truth", "found"]) == 0
    out, err = capsys.readouterr()
    assert "kick" not in out and "classes are not scored" in err


def test_a_model_is_scored_at_the_threshold_of_each_class(head):
    found = Labels.from_onsets(analyse(head, "take.wav").onsets())
    write_labels("take.onsets", found)
    (result,) = evaluate("take.wav", head, merge=0)
    assert {name: score.f_measure for name, score in result.by_class.items()} == {"_low": 1, "$high$": 1}
    assert result.pooled.f_measure == 1 and result.threshold is None and "_low" in render_table([result])


@pytest.mark.parametrize("reference", [None, [0.3, 0.6]])
def test_a_plot_gives_each_class_a_colour(head, reference):
    found = analyse(head, "take.wav").onsets()
    waveform, _, panel = plot_onsets("take.wav", methods=head, reference=reference).axes
    named = [text.get_text().strip().replace("\\", "") for text in panel.get_legend().get_texts()]
    lines = panel.lines[1:3]
    for name, line, label in zip(head.classes, lines, named, strict=False):
        times = found.times[found.labels == name]
        assert label == f"{name} ({len(times)})" and np.array_equal(line.get_xdata(), times)
    assert lines[0].get_color() != lines[1].get_color()
    assert len(np.unique(waveform.collections[1].get_colors(), axis=0)) == 2


@pytest.mark.parametrize("note", ["1.35 m from the mic, windy", "0.6 m from the mic", "0:01.4 door\n"])
def test_a_note_beside_a_recording_is_named(capsys, note):
    Path("take.txt").write_text(note)
    assert main(["evaluate", "take.wav", "-m", "superflux,hfc"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("take.txt: ") and "may not hold labels" in line


def test_few_or_late_labels_are_not_taken_for_a_note():
    found = np.arange(1, 100) / 2
    for name, labels in [
        ("a.txt", Labels(found[::20])),
        ("a.txt", Labels(found + 0.03)),
        ("a.txt", Labels([0.7], [[0, 1]])),
        ("a.onsets", Labels([0.7])),
        ("a.selections.txt", Labels([0.7])),
    ]:
        assert doubt_about_labels(Path(name), labels, found) is None
    assert "a.CSV: agrees with 0 of the 99" in doubt_about_labels(Path("a.CSV"), Labels(found + 0.25), found)
