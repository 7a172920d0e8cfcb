from pathlib import Path

import numpy as np
import pytest
import soundfile

from torchonset import create_detector, train
from torchonset.io.audio import Selection
from torchonset.review import session
from torchonset.review.edits import Edits
from torchonset.review.model import Model
from torchonset.review.process import TrainingProcess
from torchonset.review.tuning import Stretch, checked_stretches, fine_tune, hold_out, score_stretch


@pytest.mark.parametrize("counts", [[5], [60], [3, 0, 4], [200, 1, 150], [1] * 30])
def test_a_fifth_is_held_out_and_nothing_is_on_both_sides(counts):
    rng = np.random.default_rng(0)
    stretches = [
        Stretch(Path(f"{number}.wav"), 2.0, 12.0, np.sort(rng.uniform(2, 12, count)))
        for number, count in enumerate(counts)
    ]
    training, held = hold_out(stretches)
    assert sum(len(part.onsets) for part in held) == pytest.approx(sum(counts) / 5, abs=2) and held
    for whole in stretches:
        parts = sorted((part for part in training + held if part.audio == whole.audio), key=lambda p: p.start)
        assert [part.start for part in parts] + [12.0] == [2.0] + [part.end for part in parts]
        assert np.concatenate([part.onsets for part in parts]).tolist() == whole.onsets.tolist()
        assert all(((part.onsets > part.start) & (part.onsets < part.end)).all() for part in parts)


def test_too_few_onsets_are_named_as_the_cause(review):
    page = review()
    page.edit("check", start=0, end=0.7)
    page.request("/token/tuning/start", {})
    tuning = page.status_when(lambda status: status["tuning"]["state"] == "failed")["tuning"]
    assert "5 or more onsets in checked stretches, and there are 2" in tuning["message"]


def test_a_stopped_run_leaves_the_model_and_the_folder_alone(review, folder, monkeypatch):
    monkeypatch.setattr(session, "TrainingProcess", TrainingProcess)
    page = review()
    model = page.edit("check", start=0, end=5)["model"]
    page.request("/token/tuning/start", {})
    assert "running already" in page.request("/token/tuning/start", {}).json["error"]
    status = page.request("/token/tuning/stop", {}).json
    assert (status["tuning"]["state"], status["model"]) == ("stopped", model)
    assert sorted(path.name for path in folder.iterdir()) == ["take.onsets", "take.wav"]


@pytest.mark.slow
def test_a_slowed_channel_is_trained_and_scored_as_it_is_detected(tmp_path, monkeypatch):
    rate, times, samples = 176_400, np.array([0.3, 0.34, 0.6]), np.zeros((176_400, 2))
    for first in (times * rate).round().astype(int):
        samples[first : first + 2000, 1] = np.sin(np.arange(2000) / 3) * np.exp(-np.arange(2000) / 300) / 2
    samples[rate // 2, 0] = 0.9
    soundfile.write(audio := tmp_path / "bat.wav", samples, rate)
    edits = Edits(times, checked=np.array([[0.25, 0.75]]))
    (stretch,) = checked_stretches(audio, Selection(channel=2, slow=4), edits)
    detector = create_detector("superflux")
    assert score_stretch(Model(detector, detector.threshold), stretch).f_measure == 1
    given = []
    monkeypatch.setattr(train, "train_fusion", lambda *_, recordings, callbacks: given.extend(recordings[0]))
    fine_tune(None, [stretch], tmp_path / "tuned.safetensors", print)
    (recording,) = given
    assert recording.onsets == pytest.approx([0.2, 0.36, 1.4]) and recording.duration == 2
    assert recording.samples(0, 88_200) == pytest.approx(samples[44_100:132_300, 1], abs=1e-4)
