"""Picking the onsets of a model that has classes."""

import numpy as np
import pytest
import torch
from two_classes import NOTES, RATE, SAMPLES, TwoTones, tones

from torchonset import TorchonsetError, detect, detect_notes
from torchonset.fusion.head import FusionHead
from torchonset.fusion.settings import HeadSettings, InputSettings
from torchonset.inference import global_stage, local_stage
from torchonset.inference.analysis import analyse


def notes_of(model=None, samples=SAMPLES, **options):
    found = detect_notes(samples, RATE, method=model or TwoTones(), **options)
    assert (np.diff(found.times) >= 0).all()
    rows = zip(
        found.times.round(1).tolist(), found.labels.tolist(), found.ends.round(1).tolist(), strict=True
    )
    return sorted(rows)


EXPECTED = sorted((start, name, end) for name, start, end, _ in NOTES)


def test_each_class_has_its_onsets_and_the_ends_that_the_model_gives():
    assert notes_of() == EXPECTED
    assert notes_of(start=0.4, end=1.1) == [(0.5, "high", 0.6)]
    assert detect(SAMPLES, RATE, method=TwoTones()).numpy() == pytest.approx([0.2, 0.5, 1.2, 1.2], abs=0.005)


def test_without_learnt_ends_a_note_is_measured_in_the_audio():
    apart = tones([("low", 0.2, 0.5, 0.4), ("high", 0.8, 1.0, 0.1)], 1.5)
    assert notes_of(TwoTones(ends=False), apart) == [(0.2, "low", 0.5), (0.8, "high", 1.0)]


def test_each_class_has_its_own_threshold_unless_one_is_given():
    model = TwoTones(thresholds=(0.05, 0.2))
    assert notes_of(model) == [row for row in EXPECTED if row[0] != 0.5]
    assert notes_of(model, threshold=0.05) == EXPECTED
    assert notes_of(model, threshold=0.33) == EXPECTED[:1]


@pytest.mark.parametrize("only", ["high", ["high"], " HIGH ", "high,"])
def test_only_keeps_some_classes(only):
    assert notes_of(only=only) == [row for row in EXPECTED if row[1] == "high"]
    assert notes_of(only=only, count=1) == [(1.2, "high", 1.5)]


def test_only_takes_a_list_with_commas_and_any_name():
    assert notes_of(only="high, low") == EXPECTED
    model = TwoTones(names=("a,b", "=1"))
    assert (
        {row[1] for row in notes_of(model, only='"a,b"')} == {"a,b"} == {notes_of(model, only=["a,b"])[0][1]}
    )


@pytest.mark.parametrize(
    ("method", "only", "cause"),
    [
        (TwoTones(), "low,hihg", "unknown class 'hihg'; choose from low, high"),
        (TwoTones(), "", "names no class"),
        (TwoTones(), [], "names no class"),
        ("superflux", "low", "superflux has no classes"),
    ],
)
def test_a_wrong_class_is_refused_before_any_audio_is_read(method, only, cause):
    with pytest.raises(TorchonsetError, match=cause):
        detect("gone.wav", method=method, only=only)


def test_the_least_gap_is_between_onsets_of_one_class():
    assert notes_of(min_gap=0.8) == [row for row in EXPECTED if row[:2] != (1.2, "high")]


def test_classes_that_start_together_share_their_attack():
    found = detect_notes(SAMPLES, RATE, method=TwoTones(), precise=True)
    assert list(found.columns) == ["label", "end", "level", "pitch", "precise"]
    assert found.columns["precise"].all() and found.times[2] == found.times[3]
    assert found.times == pytest.approx([0.2, 0.5, 1.2, 1.2], abs=5e-4)


def test_silence_has_every_column_and_no_row():
    found = detect_notes(np.zeros(RATE), RATE, method=TwoTones(), precise=True, min_gap=0.1, min_level=-40)
    assert [(len(each), each.dtype.kind) for each in found.columns.values()] == [(0, k) for k in "Ufffb"]


def test_a_model_without_classes_has_no_label():
    assert detect_notes(SAMPLES, RATE, method="superflux").labels is None


def test_a_network_with_classes_gives_its_outputs_however_it_is_cut(monkeypatch):
    torch.manual_seed(0)
    settings = HeadSettings((InputSettings("spectrum"),), classes=("a", "b"), ends=True, dilations=(1, 2))
    head, waveform = FusionHead(settings).eval(), torch.from_numpy(SAMPLES)
    with torch.inference_mode():
        whole = head.outputs(head.frames(waveform[None]), head.unpadded_lengths(waveform[None]))
    monkeypatch.setattr(local_stage, "ROW_SECONDS", 0.3)
    monkeypatch.setattr(global_stage, "HELD_SECONDS", 0.5)
    outputs = analyse(head, waveform, RATE).outputs
    torch.testing.assert_close(outputs, {name: values[0] for name, values in whole.items()})
    assert set(outputs) == {"onset", "classes", "ends"}
