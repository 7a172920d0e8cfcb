"""Many recordings through several models: each gets what a call of its own would give."""

import io
import itertools
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import PHRASE, SAMPLE_RATE, write_clip, write_clips
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from torchonset import classify, create_detector, detect, detect_notes, load_classifier
from torchonset.errors import AudioError
from torchonset.inference import local_stage, stretches
from torchonset.inference.analysis import analyse
from torchonset.inference.inputs import AudioInput
from torchonset.inference.many import Analyser
from torchonset.inference.settings import PickOptions
from torchonset.io.selection import Selection

SUPERFLUX = create_detector("superflux")


class Counted:
    """A file elsewhere, which counts how often it is opened."""

    def __init__(self, path):
        self.contents, self.opened = path.read_bytes(), 0

    def __str__(self):
        return "far://take"

    @contextmanager
    def open(self):
        self.opened += 1
        yield io.BytesIO(self.contents)


def assert_same(onsets, expected):
    np.testing.assert_allclose(onsets.times, expected.times, atol=1e-5)
    assert (onsets.duration, onsets.selected_method) == (expected.duration, expected.selected_method)
    for name, values in expected.columns.items():
        np.testing.assert_allclose(onsets.columns[name], values, atol=1e-2)


def test_every_kind_of_input_gives_the_same_onsets_with_its_key(tmp_path):
    path = write_clip(tmp_path / "a.wav")
    samples = soundfile.read(path, dtype="float32")[0]
    inputs = [AudioInput(each, key=at) for at, each in enumerate([path, path.read_bytes(), Counted(path)])]
    inputs += [
        AudioInput(each, sample_rate=SAMPLE_RATE, key="x") for each in (samples, torch.tensor(samples))
    ]
    outcomes = list(Analyser(SUPERFLUX).run(inputs))
    assert [each.key for each in outcomes] == [each.onsets.key for each in outcomes] == [0, 1, 2, "x", "x"]
    for outcome in outcomes:
        assert outcome.onsets.times == pytest.approx(detect(path, method=SUPERFLUX).numpy(), abs=1e-5)
    assert list(Analyser(SUPERFLUX).run([])) == []


def test_a_bad_input_costs_only_itself_and_names_itself(tmp_path):
    class Strange(Counted):
        def open(self):
            raise KeyError("odd")

    good, broken = write_clip(tmp_path / "a.wav"), np.concatenate([PHRASE, [np.nan]])
    soundfile.write(tmp_path / "nan.wav", broken, SAMPLE_RATE, "FLOAT")
    bad = {
        r"gone.wav: no such file": AudioInput(tmp_path / "gone.wav"),
        "nan.wav: samples are NaN": AudioInput(tmp_path / "nan.wav"),
        "mine: ": AudioInput(b"no audio at all", name="mine"),
        "yours: samples are NaN": AudioInput(broken, sample_rate=SAMPLE_RATE, name="yours"),
        "far://take: cannot be decoded (KeyError": AudioInput(Strange(good)),
        "never fetched": AudioInput(AudioError("never fetched")),
    }
    outcomes = list(Analyser(SUPERFLUX).run(each for one in bad.values() for each in (one, AudioInput(good))))
    for cause, failed, fine in zip(bad, outcomes[::2], outcomes[1::2], strict=True):
        assert cause in str(failed.error) and failed.onsets is None and fine.error is None
        assert fine.onsets.times == pytest.approx(detect(good, method=SUPERFLUX).numpy(), abs=1e-5)


def test_inputs_that_are_errors_already_cost_no_work():
    analyser = Analyser(SUPERFLUX)
    inputs = [AudioInput(AudioError("skipped"), key=number) for number in range(600)]
    assert all(parcel.chunk is None for parcel in analyser.packer.pack(inputs))
    assert [outcome.key for outcome in analyser.run(inputs)] == list(range(600))


def test_onsets_notes_family_and_curve_come_from_one_decoding(tmp_path):
    path = write_clip(tmp_path / "a.flac", 1.5, rate=48_000)
    analyser = Analyser(SUPERFLUX, PickOptions(notes=True), classifier=load_classifier(), curve_rate=75)
    (outcome,) = analyser.run([AudioInput(source := Counted(path))])
    assert source.opened == 1 and list(outcome.onsets.columns) == ["end", "level", "pitch"]
    assert_same(outcome.onsets, detect_notes(path, method=SUPERFLUX))
    assert outcome.classification.stretches == [pytest.approx(classify(path), abs=1e-4)]
    assert outcome.curve.shape == (113,)


@pytest.mark.parametrize("rate", [12.5, 50, 75, 441])
@pytest.mark.parametrize("selection", [Selection(), Selection(0.45, 2.0), Selection(0.45, 2.0, slow=2)])
def test_a_curve_loses_no_peak(rate, selection):
    analysis = analyse(SUPERFLUX, PHRASE[:100_000], SAMPLE_RATE, selection=selection)
    onsets, curve = analysis.onsets(), analysis.curve(rate)
    assert len(curve) == int((onsets.duration - selection.start) * rate) + 1 and len(onsets.times) > 3
    for time, strength in zip(onsets.times - selection.start, onsets.strengths, strict=True):
        near = np.abs(np.arange(len(curve)) / rate - time) <= 0.5 / rate + 0.5 / SUPERFLUX.frame_rate
        assert curve[near].max() == pytest.approx(strength)


@pytest.mark.slow
@pytest.mark.parametrize("kept", [1 << 23, 1])
def test_the_stretches_of_a_file_share_one_decoding(tmp_path, monkeypatch, kept):
    monkeypatch.setattr(stretches, "_KEPT_SAMPLES", kept)
    sound = np.resize(PHRASE, 12 * 48_000)
    soundfile.write(path := tmp_path / "a.wav", np.stack([sound, np.roll(sound, 9000)], 1), 48_000)
    wrong = {Selection(13.0): "past the recording's end", Selection(1.0, channel=3): "no channel 3"}
    right = [Selection(9.5, 10.5), Selection(0.5, 1.5, channel=2), Selection(1.0, 2.0), Selection(11.0, 99.0)]
    source, analyser = Counted(path), Analyser(SUPERFLUX, classifier=load_classifier())
    outcomes = list(analyser.run([[AudioInput(source, each) for each in [*wrong, *right]]]))
    assert [each.selection for each in outcomes] == [*wrong, *right]
    # With no room to keep what overlaps, the file is read again, and the results are the same.
    assert (source.opened == 1) == (kept > 1)
    for outcome in outcomes[:2]:
        assert str(outcome.error).startswith("far://take: ") and wrong[outcome.selection] in str(
            outcome.error
        )
    for outcome, each in zip(outcomes[2:], right, strict=True):
        assert_same(outcome.onsets, analyse(SUPERFLUX, path, selection=each).onsets())
        alone = classify(path, start=each.start, end=each.end, channel=each.channel)
        assert outcome.classification.stretches == [pytest.approx(alone, abs=1e-4)]


def test_damage_costs_only_the_stretches_that_touch_it(tmp_path):
    sound = np.resize(PHRASE, 60 * 8000)
    sound[30 * 8000] = np.nan
    soundfile.write(path := tmp_path / "a.wav", sound, 8000, "FLOAT")
    parts = [AudioInput(path, Selection(start, start + 1)) for start in (1.0, 29.5, 55.0)]
    assert [each.error is None for each in Analyser(SUPERFLUX).run([parts])] == [True, False, True]


@pytest.mark.slow
def test_adaptive_and_precise_read_again_what_they_need(tmp_path):
    drums = np.random.default_rng(0).standard_normal((4, 11_025)) * np.exp(-np.arange(11_025) / 900) / 5
    soundfile.write(tmp_path / "drums.wav", np.pad(drums.ravel(), 4410), SAMPLE_RATE)
    paths = [*write_clips(tmp_path, ["a.wav", "b.flac"]), tmp_path / "drums.wav"]
    detector = create_detector("adaptive")
    analyser = Analyser(detector, PickOptions(notes=True, precise=True))
    parcels = analyser.packer.pack(AudioInput(path) for path in [tmp_path / "gone.wav", *paths])
    gone, *outcomes = analyser.outcomes(pickle.loads(pickle.dumps(each)) for each in parcels)
    assert "no such file" in str(gone.error)
    for outcome, path in zip(outcomes, paths, strict=True):
        assert_same(outcome.onsets, detect_notes(path, method=detector, precise=True))


def test_adaptive_runs_each_detector_on_its_own_files_alone(tmp_path):
    table = tmp_path / "table.yaml"
    table.write_text("version: 1\nfallback: {method: superflux}\nfamilies: {drums: {method: spectral-flux}}")
    adaptive = create_detector("adaptive", table=table)
    families = torch.eye(len(adaptive.classifier.classes))
    drums, voice = map(adaptive.classifier.classes.index, ("drums", "voice"))
    adaptive.classifier.finish = lambda _, lengths: families[torch.where(lengths > SAMPLE_RATE, drums, voice)]
    paths = [write_clip(tmp_path / f"{at}.wav", length) for at, length in enumerate((2, 0.7, 1.5, 0.8))]
    found = [outcome.onsets for outcome in Analyser(adaptive).run(map(AudioInput, paths))]
    choices = [(each.family, each.selected_method) for each in found]
    assert choices == [("drums", "spectral-flux"), ("voice", "superflux")] * 2
    for each, path in zip(found, paths, strict=True):
        alone = detect(path, method=create_detector(each.selected_method, frame_rate=adaptive.frame_rate))
        assert each.times == pytest.approx(alone.numpy(), abs=1e-5)


def test_mixed_precision_is_close_and_leaves_rules_alone():
    def curves(detector):
        inputs = [AudioInput(PHRASE[:SAMPLE_RATE], sample_rate=SAMPLE_RATE)]
        return [
            next(Analyser(detector, curve_rate=100, mixed_precision=on).run(inputs)).curve for on in (0, 1)
        ]

    assert np.array_equal(*curves(SUPERFLUX))
    assert 0 < np.abs(np.subtract(*curves(create_detector()))).max() < 0.1


def test_inputs_are_taken_only_as_they_are_needed():
    numbers = itertools.count()
    inputs = (AudioInput(PHRASE, sample_rate=SAMPLE_RATE, key=number) for number in numbers)
    assert next(Analyser(SUPERFLUX).run(inputs)).key == 0 and next(numbers) < 16


class Shares(IterableDataset):
    def __init__(self, packer, paths):
        self.packer, self.paths = packer, paths

    def __iter__(self):
        return self.packer.pack(AudioInput(path, key=path) for path in self.paths[get_worker_info().id :: 2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:This process .* is multi-threaded")
def test_the_workers_of_a_data_loader_can_do_the_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 0.4)
    paths, analyser = (
        write_clips(tmp_path, [f"{at}.wav" for at in range(6)]),
        Analyser(SUPERFLUX, batch_size=3),
    )
    loader = DataLoader(Shares(analyser.packer, paths), None, num_workers=2, multiprocessing_context="fork")
    found = {outcome.key: outcome.onsets.times for outcome in analyser.outcomes(loader)}
    assert [path for path in found if path in paths[::2]] == paths[::2]
    for path in paths:
        assert found[path] == pytest.approx(detect(path, method=SUPERFLUX).numpy(), abs=1e-5)
