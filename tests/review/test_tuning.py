from pathlib import Path

import numpy as np
import pytest
import soundfile

from torchonset import create_detector
from torchonset.io.annotations import Labels, read_labels
from torchonset.io.audio import Selection, load_audio
from torchonset.review.model import Model
from torchonset.review.stretches import Stretch, f_measure, hold_out, write_manifest
from torchonset.review.tuner import Tuner
from torchonset.train import read_recordings

REAL = {name: getattr(Tuner, name) for name in ("prepare", "_train")}


@pytest.fixture
def real_training(training, monkeypatch):
    for name, method in REAL.items():
        monkeypatch.setattr(Tuner, name, method)


def ended(page):
    running = ("preparing", "training", "scoring")
    return page.status_when(lambda status: status["tuning"]["state"] not in running)


@pytest.mark.parametrize("counts", [[5], [60], [3, 0, 4], [200, 1, 150], [1] * 30])
def test_a_fifth_is_held_out_and_nothing_is_on_both_sides(counts):
    stretches = [
        Stretch(Path(f"{number}.wav"), Selection(2, 12), Labels(np.linspace(2.1, 11.9, count)))
        for number, count in enumerate(counts)
    ]
    training, held = hold_out(stretches)
    assert sum(len(each.onsets) for each in held) == pytest.approx(sum(counts) / 5, abs=2) and held
    for whole in stretches:
        own = sorted(
            (each for each in training + held if each.audio == whole.audio), key=lambda s: s.part.start
        )
        assert [each.part.start for each in own] + [12] == [2] + [each.part.end for each in own]
        assert np.concatenate([each.onsets for each in own]).tolist() == whole.onsets.tolist()


def test_training_reads_only_what_is_not_held_out(folder, tmp_path):
    labels, audio = Labels(np.arange(1, 12) / 2), folder / "take.wav"
    training, _ = hold_out([Stretch(audio, Selection(*span), labels) for span in ((0, 1.2), (1.8, 5.9))])
    recordings = read_recordings(write_manifest(training, tmp_path))
    assert [(each.start, each.start + each.duration) for each in recordings] == [(0, 1.2), (1.8, 4.75)]
    assert [len(each.onsets) for each in recordings] == [2, 6]


def test_too_few_onsets_are_named_as_the_cause(review):
    page = review()
    page.edit("check", start=0, end=0.7)
    page.request("/token/tuning/start", {})
    assert "5 or more checked onsets, and there are 2" in ended(page)["tuning"]["message"]


def test_a_stopped_run_leaves_the_model_and_the_folder_alone(review, folder, real_training):
    page = review()
    model = page.edit("check", start=0, end=5)["model"]
    page.request("/token/tuning/start", {})
    assert "running already" in page.request("/token/tuning/start", {}).json["error"]
    status = page.request("/token/tuning/stop", {}).json
    assert (status["tuning"]["state"], status["model"]) == ("stopped", model)
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["take.onsets", "take.wav"]


@pytest.mark.slow
def test_a_model_keeps_all_its_classes_through_real_training(review, folder, drum_model, real_training):
    rows = (
        f"{time}\t{time}\t{'snare' if time == 0.9 else 'kick'}\n" for time in (0.3, 0.6, 0.9, 1.2, 1.5, 5.8)
    )
    (folder / "take.lab").write_text("".join(rows))
    page = review(method="learned", checkpoint=drum_model)
    page.request("/token/tuning/start", {})
    tuning = ended(page)["tuning"]
    assert tuning["state"] in ("idle", "worse"), tuning
    tuned = create_detector(checkpoint=folder / "tuned-1.safetensors")
    assert tuned.classes == create_detector(checkpoint=drum_model).classes


def test_an_onset_of_the_wrong_class_is_scored_as_wrong(folder, peaks, drum_model):
    peaks.clear()
    peaks.update({(1.0, "kick"): 2, (2.0, "kick"): 2})
    stretch = Stretch(folder / "take.wav", Selection(0, 3), Labels([1, 2], classes=["kick", "snare"]))
    assert f_measure(Model(create_detector(checkpoint=drum_model)), [stretch], bool) == 0.5


def test_a_slowed_channel_is_trained_and_scored_as_it_is_detected(tmp_path):
    rate, times, samples = 176_400, np.array([0.3, 0.34, 0.6]), np.zeros((176_400, 2))
    for first in (times * rate).round().astype(int):
        samples[first : first + 2000, 1] = np.sin(np.arange(2000) / 3) * np.exp(-np.arange(2000) / 300) / 2
    samples[rate // 2, 0] = 0.9
    soundfile.write(audio := tmp_path / "bat.wav", samples, rate)
    labels = Labels(times, classes=["a", "b", "a"], ends=times + 0.01)
    stretch = Stretch(audio, Selection(0.25, 0.75, channel=2, slow=4), labels)
    assert f_measure(Model(create_detector("superflux")), [stretch], bool) == 1
    (recording,) = read_recordings(write_manifest([stretch], tmp_path))
    assert recording.onsets == pytest.approx([0.2, 0.36, 1.4]) and recording.duration == 2
    assert load_audio(recording.audio, 44_100).samples == pytest.approx(samples[44_100:132_300, 1], abs=1e-4)
    copied = read_labels(tmp_path / "labels-1.onsets")
    assert copied.classes.tolist() == ["a", "b", "a"] and copied.ends == pytest.approx([0.24, 0.4, 1.44])
