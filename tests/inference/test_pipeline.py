"""Groups of inputs through a pipeline."""

import io
import itertools
import pickle
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch
from corpus_support import (
    PHRASE,
    SAMPLE_RATE,
    exact,
    write_clip,
    write_clips,
)

from torchonset import classify_stretches, create_detector, detect_notes, load_classifier
from torchonset.corpus import detect_many
from torchonset.inference.decoders import Decoders
from torchonset.inference.inputs import AudioInput, select
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.settings import Settings


def run(paths, method="superflux", **options):
    return list(detect_many(paths, method=method, **{"workers": 0, "device": "cpu", **options}))


def assert_same_onsets(results, expected, atol=1e-5):
    for result, reference in zip(results, expected, strict=True):
        np.testing.assert_allclose(result.onsets.times, reference.onsets.times, atol=atol)


@pytest.mark.slow
def test_adaptive_runs_each_detector_on_its_own_files_alone(tmp_path, monkeypatch):
    table = tmp_path / "table.yaml"
    table.write_text("version: 1\nfallback: {method: superflux}\nfamilies: {drums: {method: spectral-flux}}")
    adaptive = create_detector("adaptive", table=table)
    families = torch.eye(len(adaptive.classifier.classes))
    drums, voice = map(adaptive.classifier.classes.index, ("drums", "voice"))
    adaptive.classifier.finish = lambda _, lengths: families[torch.where(lengths > SAMPLE_RATE, drums, voice)]
    paths = [write_clip(tmp_path / f"{at}.wav", length) for at, length in enumerate((2, 0.7, 1.5, 0.8))]
    opened, open_input = [], AudioInput.open
    monkeypatch.setattr(
        AudioInput, "open", lambda self, rate: opened.append(self.source) or open_input(self, rate)
    )
    failed, *results = run([tmp_path / "gone.wav", *paths], adaptive)
    assert "no such file" in str(failed.error) and [opened.count(path) for path in paths] == [2] * 4
    choices = [(result.onsets.family, result.onsets.selected_method) for result in results]
    assert choices == [("drums", "spectral-flux"), ("voice", "superflux")] * 2
    singles = [create_detector(method, frame_rate=adaptive.frame_rate) for _, method in choices]
    assert_same_onsets(results, [run([path], each)[0] for path, each in zip(paths, singles, strict=True)])


def test_bad_files_cost_only_themselves(tmp_path, monkeypatch):
    good = write_clips(tmp_path, ["a.wav", "b.flac"])
    (tmp_path / "text.wav").write_text("not audio")
    soundfile.write(tmp_path / "nan.wav", np.append(PHRASE, np.nan), SAMPLE_RATE, "FLOAT")
    soundfile.write(tmp_path / "wide.wav", np.zeros((10, 65)), SAMPLE_RATE)
    causes = {
        "text": "not an audio file",
        "nan": "NaN at 6.000 s",
        "wide": "65 channels",
        "gone": "no such file",
    }
    causes["odd"] = "cannot be decoded (KeyError: 'chunk')"
    open_input = AudioInput.open
    monkeypatch.setattr(
        AudioInput, "open", lambda self, rate: {}["chunk"] if "odd" in str(self) else open_input(self, rate)
    )
    first, *bad, last = run([good[0], *(tmp_path / f"{name}.wav" for name in causes), good[1]])
    for result, cause in zip(bad, causes.values(), strict=True):
        assert result.onsets is None and str(result.error).startswith(f"{result.path}: ")
        assert cause in str(result.error)
    assert_same_onsets([first, last], run(good))


@pytest.mark.slow
def test_decoders_do_not_import_torch():
    code = "import sys; from torchonset.inference import decoders; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_mixed_precision_is_close_and_leaves_rules_alone(tmp_path):
    paths, detector = [write_clip(tmp_path / "a.wav")], create_detector("learned")
    full, mixed = (
        next(
            filter(None, Pipeline(detector, Settings(mixed_precision=on), Decoders(0)).analyse([(0, paths)]))
        )[1][0]
        for on in (False, True)
    )
    assert 0 < (full.strength - mixed.strength).abs().max() < 0.1
    assert exact(run(paths, mixed_precision=True)) == exact(run(paths))


class Remote:
    def __init__(self, contents):
        self.contents = contents

    def __str__(self):
        return "s3://bucket/a.wav"

    def open(self):
        return io.BytesIO(self.contents)


def outcomes(model, inputs, **options):
    ((_, found),) = filter(None, Pipeline(model, Settings(**options), Decoders(0)).run([(0, inputs)]))
    return found


def test_every_kind_of_input_gives_the_same_onsets_and_names_itself_in_errors(tmp_path):
    path, detector = write_clip(tmp_path / "a.wav"), create_detector("superflux")
    contents, (samples, rate) = path.read_bytes(), soundfile.read(path)
    good = [path, AudioInput(contents), AudioInput(Remote(contents)), AudioInput(samples, sample_rate=rate)]
    first, *others = outcomes(detector, pickle.loads(pickle.dumps(good)))
    assert len(first.times) and all(np.allclose(each.times, first.times, atol=1e-5) for each in others)
    assert [len(select(each, channel="each")) for each in good[1:]] == [1, 1, 1]
    bad = [
        AudioInput(b"not audio", name="s3://b/x.tar/a"),
        AudioInput(Remote(b"not audio")),
        AudioInput(np.array([np.nan]), sample_rate=rate, name="row 7"),
    ]
    assert [str(error).partition(",")[0] for error in outcomes(detector, bad)] == [
        "s3://b/x.tar/a: not an audio file",
        "s3://bucket/a.wav: not an audio file",
        "row 7: samples are NaN at 0.000 s",
    ]


def test_the_classifier_runs_in_the_same_pipeline(tmp_path):
    paths = write_clips(tmp_path, ["a.wav", "b.wav"])
    *found, error = outcomes(load_classifier(), [*paths, tmp_path / "gone.wav"], every=0.5)
    for each, path in zip(found, paths, strict=True):
        expected = classify_stretches(path, seconds=0.5)
        assert each.stretches == [pytest.approx(stretch, abs=1e-4) for stretch in expected]
        assert (each.sample_rate, each.duration) == (SAMPLE_RATE, soundfile.info(path).duration)
    assert "no such file" in str(error)


def test_notes_take_one_decoding(tmp_path, monkeypatch):
    path, opened, open_input = write_clip(tmp_path / "a.wav"), [], AudioInput.open
    monkeypatch.setattr(AudioInput, "open", lambda self, rate: opened.append(1) or open_input(self, rate))
    (found,) = outcomes(create_detector("superflux"), [path], notes=True)
    assert found.pitches.round().tolist()[:2] == [57, 60] and len(opened) == 1
    detect_notes(path, method="superflux")
    assert len(opened) == 2


def test_groups_are_taken_only_as_they_are_needed(tmp_path):
    path, numbers = write_clip(tmp_path / "a.wav", 0.2), itertools.count()
    pipeline = Pipeline(create_detector("hfc"), Settings(), Decoders(0))
    completed = filter(None, pipeline.run((number, [path]) for number in numbers))
    assert [next(completed)[0] for _ in range(3)] == [0, 1, 2] and next(numbers) == 3
