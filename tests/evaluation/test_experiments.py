"""Checkpoints beside methods, intervals, matched pairs and mirdata datasets."""

import csv
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from torchonset import TorchonsetError
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.core.resources import shipped_checkpoint
from torchonset.evaluation import Score, evaluate, f_interval

PHRASE, TRUTH = synthesise_phrase()
TRUTH = TRUTH[TRUTH < 1.9]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Four takes in two sets. The labels of take N lack their first N onsets."""
    monkeypatch.chdir(tmp_path)
    for number in range(4):
        soundfile.write(f"{number}.wav", PHRASE[: 2 * SAMPLE_RATE], SAMPLE_RATE)
        np.savetxt(f"{number}.onsets", TRUTH[number:] + 0.01, "%.4f")
    Path("all.csv").write_text("audio,set\n" + "".join(f"{n}.wav,{'ab'[n % 2]}\n" for n in range(4)))
    return tmp_path


def simulated(rng, files):
    """Two detectors' scores on files that differ in length and in how hard they are."""
    onsets, ease = 1 + rng.lognormal(3.5, 0.6, files).astype(int), rng.normal(2, 0.7, files)

    def scores(skill):
        chance = 1 / (1 + np.exp(-(ease + skill + rng.normal(0, 0.3, files))))
        hits, false_alarms = rng.binomial(onsets, chance), rng.poisson(onsets * (1 - chance))
        return list(map(Score, hits.tolist(), false_alarms.tolist(), (onsets - hits).tolist()))

    return scores(0.3), scores(0)


@pytest.mark.slow
@pytest.mark.parametrize("files", [12, 40])
def test_intervals_cover_the_true_value_about_95_times_in_100(files):
    rng = np.random.default_rng(files)
    better, worse = (sum(scores).f_measure for scores in simulated(rng, 100_000))
    covered = []
    for _ in range(400):
        scores, baseline = simulated(rng, files)
        ends = f_interval(scores), f_interval(scores, baseline)
        covered.append(
            [low <= true <= high for (low, high), true in zip(ends, [better, better - worse], strict=True)]
        )
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.04)


def test_an_interval_is_repeatable_paired_and_absent_for_one_file():
    scores, baseline = simulated(np.random.default_rng(0), 30)
    assert f_interval(scores) == f_interval(scores)
    assert np.ptp(f_interval(scores, baseline)) < np.ptp(f_interval(scores, baseline[::-1])) / 1.3
    assert f_interval(scores, scores) == (0, 0) and f_interval([Score(), Score()]) == (0, 0)
    assert f_interval(scores[:1]) is None
    with pytest.raises(TorchonsetError, match="same files"):
        f_interval(scores, baseline[1:])


@pytest.mark.slow
def test_checkpoints_stand_beside_methods_with_intervals_and_differences(folder, capsys):
    shutil.copy(shipped_checkpoint("learned-open"), "own.safetensors")
    words = ["evaluate", "all.csv", "-m", "learned-open,own.safetensors,energy", "--intervals", "--by", "set"]
    assert main([*words, "--json"]) == 0
    first, own, energy = json.loads(capsys.readouterr().out)["results"]
    assert own["name"] == "own.safetensors" and own["files"] == first["files"]
    assert own["pooled"]["f_difference_interval"] == [0, 0] and "f_difference" not in first["pooled"]
    for part, baseline in zip(
        [energy["pooled"], *energy["groups"]], [first["pooled"], *first["groups"]], strict=True
    ):
        assert part["f_interval"][0] < part["f_measure"] < part["f_interval"][1]
        assert part["f_difference"] == pytest.approx(part["f_measure"] - baseline["f_measure"])
    assert main(words) == 0
    table = capsys.readouterr().out
    assert "[{:.3f}, {:.3f}]".format(*energy["pooled"]["f_interval"]) in table
    assert "[{:+.3f}, {:+.3f}]".format(*energy["pooled"]["f_difference_interval"]) in table
    assert main(["evaluate", ".", "-m", "hfc,lost.safetensors"]) == 1
    assert "lost.safetensors: no such checkpoint" in capsys.readouterr().err


def test_pairs_hold_each_hit_with_its_deviation(folder, capsys):
    Path("truth.txt").write_text("1.0\n2.0\n3.0\n")
    Path("found.txt").write_text("1.01\n1.5\n2.98\n")
    assert main(["evaluate", "truth.txt", "found.txt", "--pairs", "pairs.csv", "--intervals"]) == 0
    rows = list(csv.DictReader(Path("pairs.csv").read_text().splitlines()))
    assert [[float(row[key]) for key in ("reference", "estimate", "deviation")] for row in rows] == [
        [1.0, 1.01, 0.01],
        [3.0, 2.98, -0.02],
    ]
    assert main(["evaluate", "truth.txt", "found.txt", "--pairs", "truth.txt"]) == 2
    assert "is an input" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["audacity", "times", "csv"])
def test_redirected_output_as_the_reference_gets_a_message(folder, capsys, form):
    assert main(["evaluate", "0.wav", "-m", "superflux"]) == 0 and not capsys.readouterr().err
    Path("0.onsets").unlink()
    assert main(["detect", "0.wav", "-m", "superflux", "--format", form]) == 0
    Path("0.txt").write_text(capsys.readouterr().out)
    shutil.copy("0.txt", "found.txt")
    for rest in (["0.wav", "-m", "hfc,superflux"], ["0.txt", "found.txt"]):
        assert main(["evaluate", *rest]) == 0
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith("0.txt: ") and "unedited detector output" in line


def notes(times, unit="s"):
    return SimpleNamespace(intervals=np.stack([times, times + 1], 1), interval_unit=unit)


def dataset(**tracks):
    """Shaped like one of mirdata's."""
    named = {name: SimpleNamespace(track_id=name, **track) for name, track in tracks.items()}
    return SimpleNamespace(name="own", load_tracks=lambda: named)


def test_a_mirdata_dataset_scores_as_its_files_would(folder, caplog):
    times = np.loadtxt("0.onsets")
    strings = {"E": notes(times[::2]), "A": notes(times[1::2]), "D": None}
    tracks = dataset(
        piano={"audio_path": "0.wav", "notes": notes(np.r_[times, times]), "split": "test"},
        guitar={"audio_mic_path": "1.wav", "notes": strings},
        drums={"audio_path": "2.wav", "drum_events": notes(1000 * times, "ms")},
        unrecorded={"audio_path": None, "notes": notes(times)},
    )
    (found,), (expected,) = evaluate(tracks, "superflux"), evaluate("0.wav", "superflux")
    assert [score.f_measure for _, score in found.files] == [expected.pooled.f_measure] * 3
    assert set(found.grouped("split")) == {"test", "unknown"} and "unrecorded" in caplog.text
    other = dataset(a={"audio_mix_path": "0.wav", "beats": SimpleNamespace(times=times, time_unit="s")})
    with pytest.raises(TorchonsetError, match="pass audio= one of audio_mix_path"):
        evaluate(other, "superflux")
    (found,) = evaluate(other.load_tracks(), "superflux", audio="audio_mix_path", annotation="beats")
    assert found.pooled == expected.pooled
    with pytest.raises(TorchonsetError, match="in ticks"):
        evaluate(dataset(a={"audio_path": "0.wav", "notes": notes(times, "ticks")}), "superflux")
