"""Public data sets as they are downloaded, and manifests that name their annotations."""

import json
import shutil
from pathlib import Path

import mido
import pytest

from torchonset.errors import AnnotationError
from torchonset.evaluation.pairing import pair_with_audio, pair_with_estimates
from torchonset.io.annotations import find_annotation, read_onsets
from torchonset.io.annotations.manifest import read_manifest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(*names, text="0.5\n"):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)


def pairs(pairing):
    assert not pairing.lone_references and not pairing.doubts and not pairing.passed_over
    return [(pair.reference.as_posix(), pair.partner.as_posix()) for pair in pairing.pairs]


@pytest.mark.parametrize(
    ("audio", "labels"),
    [
        ("set/audio/a.flac", "set/annotations/a.onsets"),
        ("set/audio/a.flac", "set/annotations/onsets/a.onsets"),
        ("set/Audio/solo/a.1.wav", "set/Labels/solo/a.1.txt"),
        ("set/wavs/a.wav", "set/annotation/a.wav.TextGrid"),
        ("set/audio_mono-mic/00_x_comp_mic.wav", "set/annotation/00_x_comp.jams"),
        ("set/audio_hex-pickup_debleeded/00_x_comp_hex_cln.wav", "set/annotation/00_x_comp.jams"),
        ("set/audio/audio_mix/00_x_solo_mix.wav", "set/annotation/00_x_solo.jams"),
        ("set/all/00_x_solo_mic.wav", "set/all/00_x_solo.jams"),
        ("set/2004/a--1.wav", "set/2004/a--1.midi"),
        ("set/night/a.wav", "set/night/a.Table.1.selections.txt"),
    ],
)
def test_layouts(audio, labels):
    save(audio, labels)
    assert find_annotation(audio) == Path(labels)
    for reference in ("set", Path(audio).parent, Path(labels).parent, audio, labels):
        assert pairs(pair_with_audio(Path(reference), None, {})) == [(labels, audio)], reference
    assert pairs(pair_with_audio(Path(labels).parent, Path(audio).parent, {})) == [(labels, audio)]
    # As `detect set -o found` names it.
    estimate = Path("found", Path(audio).relative_to("set")).with_suffix(".onsets").as_posix()
    save(estimate)
    assert pairs(pair_with_estimates(Path("set"), Path("found"), {})) == [(labels, estimate)]


def test_from_within_the_audio_folder(monkeypatch):
    save("audio/a.wav", "annotations/a.txt")
    monkeypatch.chdir("audio")
    assert find_annotation("a.wav") == Path("../annotations/a.txt")


def test_labels_of_another_recording_are_not_taken():
    save(
        "audio/old/a.wav", "annotations/a.txt", "other/a.wav", "b_mix.wav", "b.txt", "c_mic.wav", "c_mix.jams"
    )
    assert not any(map(find_annotation, ("audio/old/a.wav", "other/a.wav", "b_mix.wav", "c_mic.wav")))
    save("found/c_mic.onsets")
    assert not pair_with_estimates(Path(), Path("found"), {}).pairs


def test_the_strings_of_a_guitar_are_joined():
    strings = [[0.5, 2.0], [0.5], [], [1.25], [0.512], [3.0]]
    annotations = [
        {"namespace": namespace, "data": data}
        for times in strings
        for namespace, data in [
            ("pitch_contour", {"time": [0.1]}),
            ("note_midi", [{"time": time, "duration": 0.2, "value": 60.1} for time in times]),
        ]
    ]
    save("a.jams", text=json.dumps({"annotations": annotations}))
    assert read_onsets("a.jams").tolist() == [0.5, 0.512, 1.25, 2.0, 3.0]
    onsets = {"namespace": "onset", "data": [{"time": 9}]}
    save("a.jams", text=json.dumps({"annotations": [*annotations, onsets]}))
    assert read_onsets("a.jams").tolist() == [9]
    save("a.jams", text=json.dumps({"annotations": [onsets, onsets]}))
    with pytest.raises(AnnotationError, match="holds 2 annotations"):
        read_onsets("a.jams")


def test_maestro():
    conductor = [
        mido.MetaMessage("set_tempo", tempo=500_000),
        mido.MetaMessage("set_tempo", tempo=250_000, time=768),
    ]
    keys = [(384, 60, 50), (0, 64, 50), (10, 60, 0), (758, 62, 70)]
    piano = [mido.Message("note_on", time=time, note=note, velocity=force) for time, note, force in keys]
    save("2004/a.wav", "2006/b.wav")
    mido.MidiFile(ticks_per_beat=384, tracks=[mido.MidiTrack(conductor), mido.MidiTrack(piano)]).save(
        "2004/a.midi"
    )
    shutil.copy("2004/a.midi", "2006/b.midi")
    save(
        "maestro-v3.0.0.csv",
        text="canonical_composer,canonical_title,split,year,midi_filename,audio_filename,duration\n"
        'Frédéric Chopin,"Etudes, Op. 10",train,2004,2004/a.midi,2004/a.wav,2.5\n'
        'Alban Berg,"Sonata ""One""",test,2006,2006/b.midi,2006/b.wav,2.5\n',
    )
    both = [("2004/a.midi", "2004/a.wav"), ("2006/b.midi", "2006/b.wav")]
    for reference in ("maestro-v3.0.0.csv", "."):
        assert pairs(pair_with_audio(Path(reference), None, {})) == both
    assert pairs(pair_with_audio(Path("maestro-v3.0.0.csv"), None, {"set": ["test"]})) == both[1:]
    assert read_onsets("2004/a.midi").tolist() == [0.5, 1.25]


@pytest.mark.parametrize("column", ["annotation", "Annotation file", "labels", "onsets_path"])
def test_a_manifest_names_its_annotations(column):
    save(
        "set/a.wav", "set/a.onsets", "set/b.onsets", "set/truth/first.txt", "found/a.onsets", "found/b.onsets"
    )
    save("set/m.csv", text=f"audio,{column}\na.wav,truth\\first.txt\nb.wav,\n")
    references = ["set/truth/first.txt", "set/b.onsets"]
    for pairing in (
        pair_with_audio(Path("set/m.csv"), None, {}),
        pair_with_estimates(Path("set/m.csv"), Path("found"), {}),
    ):
        assert [reference for reference, _ in pairs(pairing)] == references


def test_a_named_annotation_that_is_missing_is_not_replaced_by_another():
    save("a.onsets")
    save("m.csv", text="audio,annotation\na.wav,gone.txt\n")
    assert pairs(pair_with_audio(Path("m.csv"), None, {})) == [("gone.txt", "a.wav")]


@pytest.mark.parametrize("column", ["annotation", "label"])
def test_a_column_of_remarks_names_no_file(column):
    save("a.onsets")
    save("m.csv", text=f"audio,{column}\na.wav,noisy\n")
    assert not read_manifest(Path("m.csv"))[0].get("annotation")
    assert pairs(pair_with_audio(Path("m.csv"), None, {})) == [("a.onsets", "a.wav")]
