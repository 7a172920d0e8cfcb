"""Tables, manifests and TextGrids as people and their programs save them."""

import numpy as np
import pytest
import soundfile
from praatio import textgrid

from torchonset.errors import AnnotationError, ConfigError, UsageError
from torchonset.evaluation.pairing import pair_with_audio
from torchonset.io.annotations import read_onsets
from torchonset.io.annotations.manifest import is_manifest, read_manifest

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
        "end,start,pitch\nms,ms,Hz\n500,250,9\n900,750,9\n2000,1500,9\n3000,2125,9\n",
        "Take 2\nlabel;time (s)\n-;[sec]\na;0,25\nb;0,75\nc;1,5\nd;2,125\n",
        "time_seconds,strength\n-,-\n0.25,1\n0.75,1\n1.5,1\n2.125,1\n",
        "onset,time_seconds\n1,0.25\n2,0.75\n3,1.5\n4,2.125\n",
        "Onset;Time (ms)\n9;2125\n0;250\n3;750\n4;1500\n",
        "onset\ttime\n0\t0:00.25\n1\t0:00.75\n2\t0:01.5\n3\t0:02.125\n",
        "onset,start,end\n11,0.25,1\n12,0.75,1\n13,1.5,2\n14,2.125,3\n",
        "onset,time (ms),sample\n0.25,250,2\n0.75,750,6\n1.5,1500,12\n2.125,2125,17\n",
        "0 0.25 sil\n0.25 0.75 a\n0.75 1 b\n1 1.5 SP\n1.5 2.125 c\n2.125 3 d\n",
        "start_tick,start_time\n1,0.25\n3,0.75\n6,1.5\n8,2.125\n",
        "onset_beat,onset_sec\n1,0.25\n3,0.75\n6,1.5\n8,2.125\n",
        "beat onset\n1 0.25\n2 0.75\n3 1.5\n4 2.125\n",
        "beat_time,pitch\n0.25,60\n0.75,60\n1.5,60\n2.125,60\n",
        "Take 1, onset times\ntime,f0\n0.25,9\n0.75,9\n1.5,9\n2.125,9\n",
        "time\uff0clabel\n0.25\uff0ca\n0.75\uff0cb\n1.5\uff0cc\n2.125\uff0cd\n",
        "start,end,label\n0,0.25,sil\n0.25,0.75,a\n0.75,1,b\n1.5,2,c\n2.125,3,d\n",
        "0,25s 60\n0,75s 62\n1,5s 60\n2,125s 62\n",
        "0.25s 60\n0.75s 62\n1.5s 60\n2.125s 62\n",
        "Onset times, take 2\n0,25;60\n0,75;62\n1,5;60\n2,125;62\n",
        "Piano onsets\n0:00.25 9\n0:00.75 9\n0:01.5 9\n0:02.125 9\n",
        "# time (ms)\n250\n750\n1500\n2125\n",
        "# pitch start\n60 0.25\n62 0.75\n60 1.5\n62 2.125\n",
        "# slow start\n0.25 60\n0.75 62\n1.5 60\n2.125 62\n",
        "time (ms),note number\n250,60\n750,62\n1500,60\n2125,62\n",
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
        ("Onset times, take 2\n0,25\n0,75\n1,5\n", "line 2: .*decimal mark"),
        ("1 440\n2 392\n", "line 1: .*one number or two columns"),
        ("time (ms)\n2.013\n4.872\n8.333\n12.698\n", "line 2: .*decimals or thousands"),
        ("0.25\n-\n1.5\n", "line 2: '-' is not a time"),
        ("start beat\n0\n4\n", "line 1: .*beat"),
        ("time (µs)\n1\n2\n", "line 1: .*in us"),
        ("Take two\nslow start\n", "line 1: expected a time"),
        ("Good take, but a slow start\n", "line 1: expected a time"),
        ("Recorded on time\n", "line 1: expected a time"),
        ("frame,onset\n0,0\n1,0\n2,1\n", "line 1: .*flags"),
        ("time,onset\n0.0,0.1\n0.01,0.9\n0.02,0.3\n", "line 1: .*'onset' or 'time'"),
        ("time,strength\n" + "".join(f"{n / 100},0.1\n" for n in range(30)), "line 1: .*every frame"),
        ("time (ms)\n100,500\n103,000\n105,500\n", "line 2: .*decimals or thousands"),
        ("Zeit (ms);x\n12.500;a\n15.000;b\n", "line 2: .*decimals or thousands"),
        ("time (ms)\n1.500\n2.125\n", "line 2: .*decimals or thousands"),
        ('time (ms),x\n"250,000",a\n"750,000",b\n', "line 2: .*decimals or thousands"),
        ("onset,time\n1,0.25\n2,n/a\n3,1.5\n", "line 3: 'n/a' is not a time"),
        ("onset,time (s)\n1,0.25\n2,\n5,1.5\n", "line 3: the time is missing"),
        ("time (s),x\nms,-\n250,a\n", ".*different units"),
        ("onset,time\n1,0.25\n2,0.75\n5,1.5\n", "line 1: .*'onset' or 'time'"),
        ("onset,seconds\n1,0.25\n2,0.75\n3,1.5\n", "line 1: .*'onset' or 'seconds'"),
        ("onset,time\n1.5,0.25\n2.5,0.75\n", "line 1: .*'onset' or 'time'"),
        ('time,label\n250,a\n750,b\n"1,500",c\n', "line 4: .*thousands"),
    ],
)
def test_doubt_gets_a_message(save, content, message):
    with pytest.raises(AnnotationError, match=message):
        read_onsets(save(content), duration=3000)


@pytest.mark.parametrize("content", ["", "time\n", "time_seconds,strength\n", ",0\n", "#,Name,Start\n"])
def test_tables_with_no_onsets(save, content):
    assert len(read_onsets(save(content))) == 0


@pytest.mark.parametrize("header", ["time (ms)", "onset_ms,label", "# units: ms"])
@pytest.mark.parametrize("values", [[100.5, 103, 105.5], [12.25, 14], [999.125], [20, 400, 980.5]])
def test_a_stated_unit_is_taken_at_its_word(save, header, values):
    rows = "".join(f"{value:.3f}{',x' * (',' in header)}\n" for value in values)
    assert read_onsets(save(f"{header}\n{rows}")) * 1000 == pytest.approx(values)


def raven(rows, *columns):
    """`rows` are (file, its start in the sequence, offset), each shown in two views."""
    lines = [["Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", *columns]]
    for number, (name, start, offset) in enumerate(rows, 1):
        extra = {"Begin File": name, "Begin Path": f"C:\\birds\\{name}", "File Offset (s)": offset}
        for view in ("Waveform 1", "Spectrogram 1"):
            lines.append([number, view, 1, start + offset, start + offset + 0.25, *map(extra.get, columns)])
    return "".join("\t".join(map(str, line)) + "\n" for line in lines)


@pytest.mark.parametrize("files", ["Begin File", "Begin Path"])
@pytest.mark.parametrize("length", [4, 3600])
def test_raven_tables_over_several_files(save, files, length):
    rows = [("one.wav", 0, 0.5), ("one.wav", 0, 1.5), ("two.wav", length, 0.75), ("two.wav", length, 2.25)]

    def read(rows, recording, *columns):
        return read_onsets(save(raven(rows, *columns), "all.selections.txt"), recording=recording).tolist()

    assert read(rows, "one.wav", files, "File Offset (s)") == read(rows[:2], "x.wav") == [0.5, 1.5]
    with_units = raven(rows, files, "File Offset (s)").replace("\n", "\n-\t\t-\ts\ts\t\ts\n", 1)
    assert read_onsets(save(with_units), recording="two.wav").tolist() == [0.75, 2.25]
    for given in (rows, rows[2:]):
        assert read(given, "two.wav", "File Offset (s)", files) == [0.75, 2.25]
    for arguments, message in [
        ((rows, None, files, "File Offset (s)"), "lists 2 recordings"),
        ((rows[2:], "one.wav", files, "File Offset (s)"), "lists only"),
        ((rows, "two.wav", files), "add 'File Offset"),
        ((rows, "two.wav", "File Offset (s)"), "add the 'Begin File'"),
    ]:
        with pytest.raises(AnnotationError, match=message):
            read(*arguments)


@pytest.mark.parametrize("pause", ["sil", "sp", "SP", "<sil>", "pau", "silent", "<p:>", " Sil "])
def test_named_pauses_are_no_onsets(tmp_path, pause):
    def read(*labels):
        grid = textgrid.Textgrid()
        grid.addTier(
            textgrid.IntervalTier("words", [(n, n + 1, text) for n, text in enumerate(labels)], 0, 9)
        )
        grid.save(str(tmp_path / "a.TextGrid"), "short_textgrid", includeBlankSpaces=True)
        return read_onsets(tmp_path / "a.TextGrid").tolist()

    assert read(pause, "silk", pause, "spa", "s", pause) == [1, 3, 4]
    assert read(pause, pause) == []


@pytest.mark.parametrize("rate", [8000, 96_000])
def test_sonic_visualiser_layers(save, rate):
    def layer(number, name, times):
        points = "".join(f'<point frame="{round(time * rate)}" value="6" duration="9"/>\n' for time in times)
        return (
            f'<model id="{number}" name="{name}" sampleRate="{rate}" type="sparse" dataset="1{number}"/>\n'
            f'<dataset id="1{number}" dimensions="3">{points}</dataset>'
        )

    def read(*layers, **options):
        text = f'<?xml version="1.0" encoding="UTF-8"?>\n<sv><data>{"".join(layers)}</data></sv>'
        return read_onsets(save(text, "a.svl"), **options).tolist()

    notes, beats = layer(1, "notes é", TIMES), layer(2, "beats", [3])
    assert read(notes) == read(beats, notes, tier="notes é") == TIMES
    for layers, message in [
        ((notes, beats), "choose one with --tier"),
        ((notes[:-3],), "line .*not valid XML"),
        ((notes.replace("frame", "x"),), "point 1: .*frame"),
        ((), "no Sonic Visualiser layer"),
    ]:
        with pytest.raises(AnnotationError, match=message):
            read(*layers)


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


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("audio,set,fold\n", "has a header, but lists no recordings"),
        ("Title\npath;fold\n;\n# a.wav;1\n", "has a header, but lists no recordings"),
        ("audio,fold\na.wav,0\nb.wav,\0\n", "line 3 holds a NUL byte"),
        ("audio\0,fold\na.wav,0\n", "line 1 holds a NUL byte"),
        ("audio,fold\na.wav,0\n" + "\0" * 5000, "line 3 holds a NUL byte"),
    ],
)
def test_a_manifest_is_refused_for_its_real_fault(save, content, message):
    with pytest.raises(ConfigError, match=message):
        pair_with_audio(save(content), None, {})


def test_a_manifest_with_another_column_and_urls(save):
    rows = read_manifest(save("audio,Clip\nyes,s3://bucket/a\\b.wav\n"), "clip")
    assert [row["audio"] for row in rows] == ["s3://bucket/a\\b.wav"]
