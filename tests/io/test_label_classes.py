"""The class and end of each label, in every format that holds them."""

import csv
import io
import json
from pathlib import Path

import jams
import mido
import numpy as np
import pretty_midi
import pytest
from praatio import textgrid

from torchonset.errors import AnnotationError, ConfigError
from torchonset.io.annotations import Labels, read_labels, read_onsets, write_labels
from torchonset.io.annotations.manifest import split_manifest
from torchonset.io.formats import TABLE, render_onsets
from torchonset.onsets import Onsets

STORED = Path(__file__).parents[1] / "stored" / "v4"
WITH_CLASSES = ["csv", "json", "audacity", "reaper", "textgrid", "jams", "sonic-visualiser", "svl"]
TEXTS = [
    *("kick", "007", "1e3", "1.50", "NA", "true", "C#4 # low", "# checked: 0 to 1", "%", "a;b|c", "a,b"),
    *("=1+1", "+", "-", "@home", "'=x", "'tis", '"', '"quoted"', 'say "a", then', "a\\nb\\", "<a&b>"),
    *("a\tb", "a\nb", "a\n\n# b\n", "a\r\nb", " edge ", "\0\x1b[2J", "\u2028", "½ ﬁ é 鳥 🐦", "a level_db=3"),
]
TIMES, ENDS = [0.25, 0.25, 1.5], [0.75, 0.5, 1.625]


def onsets(labels, times=TIMES, **columns):
    columns = {name: np.array(values) for name, values in {"label": labels, **columns}.items()}
    return Onsets(np.array(times), np.ones(len(times), np.float32), "own", 0.5, 48_000, 2.0, columns=columns)


@pytest.fixture
def save(tmp_path):
    def save(content, name="take"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(tmp_path / name)

    return save


def rows(labels):
    ends = [np.nan] * len(labels.times) if labels.ends is None else labels.ends
    classes = [None] * len(ends) if labels.classes is None else labels.classes
    found = zip(labels.times, ends, classes, strict=True)
    return [(round(time, 4), None if np.isnan(end) else round(end, 4), name) for time, end, name in found]


@pytest.mark.parametrize("format", WITH_CLASSES)
def test_any_text_reads_back_the_same(save, format):
    for text in TEXTS:
        for names in ([text, "other", text], ["other", text, "other"]):
            for ends in (None, ENDS) if TABLE[format].notes else (None,):
                path = save(render_onsets(onsets(names, **{"end": ends} if ends else {}), format))
                assert rows(read_labels(path)) == list(zip(TIMES, ends or [None] * 3, names, strict=True))
    assert read_onsets(path).tolist() == [0.25, 1.5]


def test_saved_labels_keep_any_text(tmp_path):
    for text in [*TEXTS, "sil", "onset"]:
        labels = Labels(TIMES, [[0, 2]], [text, "", text], [np.nan, 0.5, 1.75])
        write_labels(tmp_path / "a.onsets", labels)
        read = read_labels(tmp_path / "a.onsets")
        assert rows(read) == [(0.25, None, text), (0.25, 0.5, ""), (1.5, 1.75, text)]
        assert read.checked.tolist() == [[0, 2]]


@pytest.mark.parametrize("format", WITH_CLASSES)
def test_a_model_with_classes_may_find_nothing(save, format):
    nothing = onsets(["a"] * 3, end=ENDS).take(np.zeros(3, bool))
    assert rows(read_labels(save(render_onsets(nothing, format)))) == []


def test_other_programs_read_the_text(save):
    names = ['a\t"b",\nc', "007", "=1+1"]
    found = onsets(names, end=ENDS)
    text = render_onsets(found, "csv").decode()
    assert '"007"' in text
    for table in (text, TABLE["csv"].add_channel(text, 1)):
        assert [row["label"] for row in csv.DictReader(io.StringIO(table))] == [*names[:2], "'=1+1"]
    assert [each["label"] for each in json.loads(render_onsets(found, "json"))["onsets"]] == names
    jam = jams.load(io.BytesIO(render_onsets(found, "jams")), validate=True)
    assert [each.value for each in jam.annotations[0].data] == names
    assert [line.count("\t") for line in render_onsets(found, "audacity").decode().splitlines()] == [2] * 3
    assert "'=1+1" in render_onsets(found, "reaper").decode().splitlines()[3]
    path = save(render_onsets(onsets(["b", "a", "b"], end=ENDS), "textgrid"))
    grid = textgrid.openTextgrid(path, includeEmptyIntervals=False, reportingMode="error")
    points = grid.getTier("onsets").entries
    assert [point.label for point in points] == ["b", "a", "b"] and points[0].time < points[1].time
    assert [each.end for each in grid.getTier("notes: b").entries] == [0.75, 1.625]


def test_columns_of_any_name_are_written(save):
    found = onsets(
        ["a", "b", "a"], precise=[True, False, True], width=[0.123456789, np.nan, 2], hand=[1, 2, 1]
    )
    assert render_onsets(found, "csv").decode().splitlines()[:3] == [
        "time_seconds,strength,label,precise,width,hand",
        "0.250000,1,a,true,0.123457,1",
        "0.250000,1,b,false,,2",
    ]
    columns = {"label": "b", "precise": False, "width": None, "hand": 2}
    assert json.loads(render_onsets(found, "json"))["onsets"][1] == {"time": 0.25, "strength": 1, **columns}
    assert json.loads(render_onsets(found, "jams"))["annotations"][0]["data"][1]["value"] == columns
    assert read_labels(save(render_onsets(found, "jams"))).class_names == ["a", "b"]


@pytest.mark.parametrize("format", TABLE)
@pytest.mark.parametrize("columns", [{}, {"precise": np.ones(3, bool)}, {"level": np.zeros(3)}])
def test_output_without_classes_reads_back_without_any(save, format, columns):
    found = Onsets(np.array([0.25, 1, 1.5]), np.ones(3, np.float32), "own", 0.5, 48_000, 2.0, columns=columns)
    labels = read_labels(save(render_onsets(found, format)))
    assert labels.classes is None and labels.times == pytest.approx(found.times)


@pytest.mark.parametrize(
    "content",
    [
        "0.500000\t0.750000\topen hat\n\\\t100\t900\n1.500000\t1.500000\t7\n",
        "0,5 s;0,75 s;open hat\n1,5 s;1,5 s;7\n",
        "1.5\t1.5\t7\n0.5\t0.75\topen hat\n",
        "0.5 0.75 open hat\n0.75 1.5 sil\n1.5 1.5 7 # faint\n",
        "Take 2\n\nClass;Start (ms);End (ms)\nopen hat;500;750\n;;\n7;1500;\n",
        "onset,duration_ms,label\n0.5,250,open hat\n1.5,,7\n",
        "name,time,end,LABEL\nx,0:00.5,0:00.75,open hat\ny,0:01.5,,7\n",
        "Selection\tBegin Time (s)\tEnd Time (s)\tBegin File\tFile Offset (s)\tAnnotation\n"
        "1\t1\t2\tother.wav\t1\tx\n2\t60.5\t60.75\ttake.wav\t0.5\topen hat\n"
        "3\t61.5\t61.5\ttake.wav\t1.5\t7\n",
        '[{"time": 0.5, "end": 0.75, "class": "open hat"}, {"time": 1.5, "label": 7}]',
        '"ooTextFile" "TextGrid" 0 2 <exists> 1 "IntervalTier" "x" 0 2 3 '
        '0 .5 "" .5 .75 "open hat" 1.5 1.5 "7"',
    ],
)
def test_classes_and_ends_as_people_save_them(save, content):
    assert rows(read_labels(save(content))) == [(0.5, 0.75, "open hat"), (1.5, None, "7")]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0.5\tKD\n1.5\tSD\n", [(0.5, None, "KD"), (1.5, None, "SD")]),
        ('view\tchannel\ttime\tlabel\n"a\tb"\t1\t0.5\t"c\td"\n', [(0.5, None, "c\td")]),
        ("0.500000000,60\n1.500000000,62\n", [(0.5, None, None), (1.5, None, None)]),
        ("0.5,60\n1.5,62\n", [(0.5, None, None), (1.5, None, None)]),
        ("0.5,0.9\n1.5,0.8\n", [(0.5, None, None), (1.5, None, None)]),
        ("time,end\n0.5,soon\n1.5,2\n", [(0.5, None, None), (1.5, None, None)]),
        ("time,label\n0.5,1\n1,2\n1.5,3\n", [(0.5, None, "1"), (1, None, "2"), (1.5, None, "3")]),
        ("0.5 0.5 2\n1 1 1\n1.5 1.5 2\n", [(0.5, None, "2"), (1, None, "1"), (1.5, None, "2")]),
    ],
)
def test_other_columns_are_not_taken_for_classes_or_ends(save, content, expected):
    assert rows(read_labels(save(content))) == expected


def test_each_label_needs_its_own_class():
    with pytest.raises(AnnotationError, match="one entry for each"):
        Labels([0.5, 1.0], classes=["kick"])


def test_the_keys_of_a_drum_track_are_its_classes(tmp_path):
    strokes = [(0, 35), (0, 42), (0, 46), (480, 37), (480, 50), (0, 51), (480, 56), (0, 100)]
    track = [mido.Message("note_on", channel=9, time=time, note=key) for time, key in strokes]
    track += [mido.Message("note_on", note=36, time=480), mido.Message("note_off", note=36, time=240)]
    mido.MidiFile(tracks=[mido.MidiTrack(track)]).save(tmp_path / "a.mid")
    names = ["kick", "hihat", "snare", "tom", "cymbal", "cowbell", "key 100"]
    drums = zip([0, 0, 0.5, 1, 1, 1.5, 1.5], [None] * 7, names, strict=True)
    assert sorted(rows(read_labels(tmp_path / "a.mid")), key=str) == sorted([*drums, (2, 2.25, "")], key=str)
    assert read_onsets(tmp_path / "a.mid").tolist() == [0, 0.5, 1, 1.5, 2]


@pytest.mark.parametrize("start", [0, 3 * 3600])
def test_drums_are_written_as_general_midi(save, start):
    names = ["kick", "Hi-Hat", "snare", "tom", "cymbal", "kick"]
    times = start + np.array([0.5, 0.5, 1, 1.02, 1.5, 1.75])
    path = save(render_onsets(onsets(names, times, level=[0.0, -12, -6, -6, -6, -24]), "midi"))
    (kit,) = pretty_midi.PrettyMIDI(path).instruments
    notes = sorted(kit.notes, key=lambda note: (round(note.start, 3), note.pitch))
    assert kit.is_drum and [note.pitch for note in notes] == [36, 42, 38, 45, 49, 36]
    assert [note.start for note in notes] == pytest.approx(times, abs=3e-4)
    assert [note.velocity for note in notes] == [127, 64, 90, 90, 90, 32]
    assert sorted(read_labels(path).classes) == ["cymbal", "hihat", "kick", "kick", "snare", "tom"]


def test_other_classes_get_a_midi_track_each(save):
    names = [f"é {number}" for number in range(20)]
    times = np.arange(20) // 2 / 8
    path = save(render_onsets(onsets(names, times, end=times + 1), "midi"))
    instruments = pretty_midi.PrettyMIDI(path).instruments
    assert len(instruments) == 20 and not any(each.is_drum for each in instruments)
    assert sorted(rows(read_labels(path))) == sorted(zip(times, times + 1, names, strict=True))


@pytest.mark.parametrize("format", [*WITH_CLASSES, "midi"])
def test_stored_outputs_with_classes_open(format):
    ends = [None, *ENDS[1:]] if format == "midi" else ENDS if TABLE[format].notes else [None] * 3
    expected = zip(TIMES, ends, ["kick", 'hi\t"hat"', "007"], strict=True)
    assert set(rows(read_labels(STORED / f"classes{TABLE[format].suffix}"))) == set(expected)


def test_stored_labels_with_classes_open(tmp_path):
    labels = read_labels(STORED / "classes.onsets")
    assert rows(labels) == [(0.25, 0.75, "kick"), (0.25, 0.5, 'hi\t"hat"'), (1.5, 1.625, "007")]
    assert labels.checked.tolist() == [[0, 2]]
    write_labels(tmp_path / "a.onsets", labels)
    assert (tmp_path / "a.onsets").read_bytes() == (STORED / "classes.onsets").read_bytes()


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize(
    "sentences",
    [
        ['"Play it once more.', "Plain.", 'That was the last."', "Plain."],
        ['"Play it', 'again"', '"Never closed', "Plain."],
        ['"Now" she said', 'A 12" ride', 'A 14" hat', "Plain."],
    ],
)
def test_a_table_that_quotes_nothing_loses_no_row(delimiter, sentences):
    expected = [[f"{number}.mp3", sentence, "2"] for number, sentence in enumerate(sentences)]
    text = "".join(delimiter.join(row) + "\n" for row in [["Path", "Sentence", "votes"], *expected])
    assert split_manifest(text.encode(), "a") == (["Path", "Sentence", "votes"], 0, expected)


@pytest.mark.parametrize("delimiter", "\t,;")
def test_a_table_that_a_spreadsheet_quoted(delimiter):
    expected = [["a; b, c.wav", 'say "hi"'], ["d.wav", "two\n\n# lines"], ["e.wav", ""]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=csv.QUOTE_ALL).writerows([["audio", "text"], *expected])
    assert split_manifest(text.getvalue().encode(), "a").rows == expected
    with pytest.raises(ConfigError, match="a: has no header with an 'clip' column"):
        split_manifest(text.getvalue().encode(), "a", "clip")
