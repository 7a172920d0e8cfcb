"""Tables, manifests and TextGrids as people and their programs save them."""

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from torchonset.errors import AnnotationError, ConfigError, UsageError
from torchonset.io.annotations import read_onsets
from torchonset.io.annotations.manifest import is_manifest, read_manifest
from torchonset.io.annotations.pairing import pair_with_audio
from torchonset.io.files.yaml_files import read_yaml

TIMES = [0.25, 0.75, 1.5, 2.125]


@pytest.fixture
def save(tmp_path):
    def save(content, name="labels.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        'time (ms),label\n250,a\n750,b\n"1,500",c\n"2,125",d\n',
        'time (ms),label\n"2,125",d\n250,a\n"1,500",c\n750,b\n',
        'onset_ms,label\n250.0,a\n750.0,b\n"1,500.0",c\n"2,125.0",d\n',
        "time (ms)\n250\n750\n1,500\n2,125\n",
        "Zeit (ms);Ton\n250;a\n750;b\n1.500;c\n2.125;d\n",
        "Zeit (ms);Ton\n250,000;a\n750,000;b\n1500,000;c\n2125,000;d\n",
        "temps (ms)\n250\n750\n1\u202f500\n2\u202f125\n",
        "time (ms);x\n250;a\n750;b\n1'500;c\n2'125;d\n",
        "250 ms\n750 ms\n1,500 ms\n2,125 ms\n",
        "# units: samples at 48000 Hz\n12,000\n36,000\n72,000\n102,000\n",
        '"a.wav",0.25\n,0.75\n,1.5\n,2.125\n',
        '"01 start.flac",0.25,"x"\n,0.75,"y"\n,1.5,"z"\n,2.125,""\n',
        "Take one;0,25\n;0,75\n;1,5\n;2,125\n",
        "a.wav\t0.25\na.wav\t0.75\na.wav\t1.5\na.wav\t2.125\n",
        "time,onset\n0,0\n0.25,1\n0.5,0\n0.75,1\n1.5,1\n2.125,1\n",
        "t;is_onset\n0;FALSE\n0,25;TRUE\n0,75;TRUE\n1;FALSE\n1,5;TRUE\n2,125;TRUE\n",
        "time (ms),onset\n0,\n250,x\n750,x\n1500,x\n2125,x\n",
        "#,Name,Start,End,Length\nM1,a,0:00.250,,\nM2,b,0:00.750,,\nR1,,0:01.500,0:02.000,0:00.500\nM3,d,0:02.125,,",
        "#,Name,Start\r\nM1,start,0.250\r\nM2,1,0.750\r\nM3,,1.500\r\nM4,,2.125\r\n",
        ",0\n0,0.25\n1,0.75\n2,1.5\n3,2.125\n",
        "```csv\n,0.0,\n0.0,0.25,\n1.0,0.75,\n2.0,1.5,\n3.0,2.125,\n```\n",
        ",attacks\n4,0.25\n7,0.75\n8,1.5\n9,2.125\n",
        "start_tick,start_time\n1,0.25\n3,0.75\n6,1.5\n8,2.125\n",
        "onset_beat,onset_sec\n1,0.25\n3,0.75\n6,1.5\n8,2.125\n",
        "beat onset\n1 0.25\n2 0.75\n3 1.5\n4 2.125\n",
        "beat_time,pitch\n0.25,60\n0.75,60\n1.5,60\n2.125,60\n",
        "0.25 0.5\n0.75 1.0\n1.5 2.0\n2.125 3.0\n",
        'time,remark\n0.25,"late,\n3 ms or so"\n0.75,"stray\n1.5,"b"\n2.125,c\n',
        "onset\tstim_file\n0.25\tlow.wav\n0.75\thigh.wav\n1.5\tlow.wav\n2.125\tlow.wav\n",
        "file,start,end\nt_001.wav,0.25,1\nt_002.wav,0.75,1\nt_003.wav,1.5,2\nt_004.wav,2.125,3\n",
    ],
)
def test_layouts(save, content):
    assert read_onsets(save(content)).tolist() == TIMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.25 0.75 1.5\n2.125 2.5 2.75\n", "line 1: .*several times"),
        ("onsets\n0.25, 0.75, 1.5, 1.6,\n2.125\n", "line 2: .*several times"),
        ("0.25\n0.75;1.5\n2.125\n", "line 2: .*several times"),
        ("file,onset\na.wav,0.25\na.wav,0.75\nb.wav,0.5\n", "line 1: lists 2 recordings"),
        ('"a.wav",0.25\n,0.75\n"b.wav",1.5\n', "line 1: lists 2 recordings"),
        ("start_tick,note\n0,60\n4,62\n", "line 1: .*tick.*--time-units"),
        ("Start Beat,note\n0,60\n4,62\n", "line 1: .*beat"),
        ("start beat\n0\n4\n", "line 1: .*beat"),
        ("time (µs)\n1\n2\n", "line 1: .*in us"),
        ("Take two\nslow start\n", "line 1: expected a time"),
        ("Good take, but a slow start\n", "line 1: expected a time"),
        ("Recorded on time\n", "line 1: expected a time"),
        ("frame,onset\n0,0\n1,0\n2,1\n", "line 1: .*flags"),
        ("time,onset\n0.0,0.1\n0.01,0.9\n0.02,0.3\n", "line 1: .*'onset' or 'time'"),
        ("time,strength\n" + "".join(f"{n / 100},0.1\n" for n in range(30)), "line 1: .*every frame"),
        ('time,label\n250,a\n750,b\n"1,500",c\n', "line 4: .*thousands"),
    ],
)
def test_doubt_gets_a_message(save, content, message):
    with pytest.raises(AnnotationError, match=message):
        read_onsets(save(content), duration=3000)


@pytest.mark.parametrize("content", ["", "time\n", "time_seconds,strength\n", ",0\n", "#,Name,Start\n"])
def test_tables_with_no_onsets(save, content):
    assert len(read_onsets(save(content))) == 0


def test_the_rows_of_the_recording_at_hand(save):
    table = "File name,onset\nx\\a.wav,0.25\n,0.75\ny/a.wav,0.5\nb,1.5\n"
    assert read_onsets(save(table), recording="data/x/a.flac").tolist() == [0.25, 0.75]
    assert read_onsets(save(table, "b.csv")).tolist() == [1.5]
    for recording, message in [("a.wav", "2 of them could be a.wav"), ("c.wav", "none of them")]:
        with pytest.raises(AnnotationError, match=message):
            read_onsets(save(table), recording=recording)
    assert not is_manifest(save(table)) and not is_manifest(save("audio,onset\na.wav,1\na.wav,2\n"))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Session 4\nonset,burst\n9,0.25\n9,0.75\n9,1.5\n9,2.125\n", {"column": "Burst"}),
        ("trial VOT\n1 250\n2 750\n3 1500\n4 2125\n", {"column": "VOT", "units": "ms"}),
        ("n;when (ms)\n1;250\n2;750\n3;1500\n4;2125\n", {"column": 2}),
        ("1,0.25\n2,0.75\n3,1.5\n4,2.125\n", {"column": "2"}),
        ("0.25 0.3 0.4\n0.75 0.8 0.9\n1.5 1.6 1.7\n2.125 2.2 2.3\n", {"column": 1}),
        ("0.25\n0.75\n1.5\n2.125\n", {"column": "burst"}),
        ("start_tick,note\n2,60\n6,62\n12,64\n17,65\n", {"units": 8}),
        ("[250, 750, 1500, 2125]", {"units": "milliseconds"}),
        ("# units: seconds\n0.25\n0.75\n1.5\n2.125\n", {"units": "milliseconds"}),
        ('[{"at": 0.25}, {"at": 0.75}, {"at": 1.5}, {"at": 2.125}]', {"column": "at"}),
        (
            '{"annotations": [{"namespace": "beat", "data": {"time": [0.25, 0.75, 1.5, 2.125]}}]}',
            {"tier": "beat"},
        ),
    ],
)
def test_options_name_the_column_and_the_units(save, content, options):
    assert read_onsets(save(content), **options).tolist() == TIMES


def test_samples_are_those_of_the_recording(save, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.zeros(10), 8000)
    path = save("2000\n6000\n12000\n17000\n")
    assert read_onsets(path, units="samples", recording=tmp_path / "a.wav").tolist() == TIMES
    with pytest.raises(AnnotationError, match="sample rate"):
        read_onsets(path, units="samples")


def test_wrong_options_name_the_cause(save):
    path = save("time,label\n0.5,a\n")
    for options, message in [
        ({"column": "when"}, "no column 'when' in 'time,label'"),
        ({"column": 3}, "column 3"),
    ]:
        with pytest.raises(AnnotationError, match=message):
            read_onsets(path, **options)
    for options in ({"column": 0}, {"units": "beats"}, {"units": -1}, {"units": "nan"}):
        with pytest.raises(UsageError):
            read_onsets(path, **options)


@pytest.mark.parametrize("style", ["short_textgrid", "long_textgrid"])
def test_interval_tiers(tmp_path, style):
    def read(*tiers, **options):
        grid = textgrid.Textgrid()
        for tier in tiers:
            grid.addTier(tier)
        grid.save(str(tmp_path / "a.TextGrid"), style, includeBlankSpaces=True)
        return read_onsets(tmp_path / "a.TextGrid", **options).tolist()

    syllables = textgrid.IntervalTier("syllables", [(0.25, 0.75, "a"), (0.75, 1.5, "b")], 0, 2)
    words = textgrid.IntervalTier("words", [(0.25, 1.5, "ab")], 0, 2)
    assert read(syllables) == read(textgrid.PointTier("bell", [], 0, 2), syllables) == [0.25, 0.75]
    assert read(syllables, words, tier="Words") == [0.25]
    for options in ({}, {"tier": "phones"}):
        with pytest.raises(AnnotationError, match=r"--tier \(it has 'syllables', 'words'\)"):
            read(syllables, words, **options)


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        ("audio,set,fold\nc/a.flac,x,0.0\nc/é.flac,x,4.0\n", "utf-8"),
        ("sep=;\naudio;fold\nc/a.flac;0\nc/é.flac;4,0\n", "cp1252"),
        ("audio,set,fold\nc\\a.flac,x,0\nc\\e\u0301.flac,x,4\n", "utf-8-sig"),
        ("path,fold\nc/a.flac,0\nc/é.flac,4\n", "utf-8"),
        (
            "Audio\n\nFile name\tFold\tseconds\tonsets\r\nc/a.flac\t0\t1\t1\r\nc/é.flac\t4\t1\t1\r\n\t\t\r\n",
            "utf-16",
        ),
        (
            'My takes, 2024,\n,,\n"fold","audio",remark\n0,c/a.flac,"two\nlines"\n# 1,x\n4, c/é.flac\n',
            "utf-8",
        ),
    ],
)
def test_manifests(save, content, encoding):
    for name in ("a.flac", "a.onsets", "é.flac", "é.onsets"):
        save("", f"c/{name}")
    path = save(content, "manifest.csv", encoding)
    assert [(row["audio"], row["fold"]) for row in read_manifest(path)] == [
        ("c/a.flac", "0"),
        ("c/é.flac", "4"),
    ]
    for fold in ("4", "4.0"):
        assert [pair.name for pair in pair_with_audio(path, None, {"fold": [fold]}).pairs] == ["c/é.flac"]


def test_a_set_or_fold_is_chosen_however_it_is_spelled(save):
    for name in "abc":
        save("", f"{name}.onsets")
    path = save("audio,set,fold\na.wav,drums,4\nb.wav,Drums,4.00E+00\nc.wav,voice,4\n")
    pairs = pair_with_audio(path, None, {"set": ["drums"], "fold": ["4"]}).pairs
    assert [pair.name for pair in pairs] == ["a.wav", "b.wav"]


def test_a_manifest_row_is_never_dropped_in_silence(save):
    save("", "#1.wav")
    assert read_manifest(save("audio\n#1.wav\n# gone.wav\n")) == [{"audio": "#1.wav"}]
    for rows, message in [
        ("a.wav,0,1", "row 3 has more cells"),
        (",0", "row 3 names no"),
        ("Total,9", "not a recording"),
    ]:
        with pytest.raises(ConfigError, match=message):
            read_manifest(save(f"Title\naudio,fold\n{rows}\n"))


def test_yaml_numbers_with_exponents(save):
    settings = read_yaml(save("a: [1e-1, 1.5E3, -2e+2, .5e1]\nb: [e1, '1e3', 1e3x]\n"), version=1)
    assert settings == {"a": [0.1, 1500, -200, 5], "b": ["e1", "1e3", "1e3x"]}


def test_yaml_from_a_web_page(save):
    assert read_yaml(save("a:\n\xa0\xa0b:\xa01\n"), version=1) == {"a": {"b": 1}}
    with pytest.raises(ConfigError, match="version must be a number"):
        read_yaml(save("version: '1'\n"), version=1)
