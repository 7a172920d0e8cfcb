import csv
import io
import json

import jams
import mido
import mir_eval
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid

from torchonset.errors import AnnotationError, UsageError
from torchonset.io.annotations import find_annotation, read_onsets
from torchonset.io.annotations.reading import MAX_MEGABYTES
from torchonset.io.formats import FORMATS, TABLE, format_of, render_onsets
from torchonset.onsets import Onsets

TIMES = [0.25, 1.5, 12.125]
WRITABLE = [(name, "seconds") for name in FORMATS] + [
    (name, units) for name in TABLE for units in ("milliseconds", "samples") if TABLE[name].any_units
]
# In milliseconds, the first two give numbers such as 1.500 and 100.500, which might group thousands.
SPACINGS = [0.0007, 0.0025, 0.00731, 1.0, 43.2]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def onsets(times=TIMES, **extra):
    strengths = np.linspace(0.5, 2, len(times), dtype=np.float32)
    duration = max(times, default=0.0)
    return Onsets(np.array(times, dtype=np.float64), strengths, "superflux", 0.5, 48_000, duration, **extra)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("annotations") / "take"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize(("format", "units"), WRITABLE)
@seeded
@given(st.lists(st.integers(0, 2000), unique=True, max_size=8), st.sampled_from(SPACINGS))
def test_whatever_is_written_reads_back(save, format, units, steps, spacing):
    times = [step * spacing for step in sorted(steps)]
    tolerance = 3e-4 if format == "midi" else 1.1e-5 if units == "samples" or format == "svl" else 1e-6
    content = render_onsets(onsets(times), format, units)
    assert content == render_onsets(onsets(times), format, units)
    assert read_onsets(save(content)).tolist() == pytest.approx(times, abs=tolerance)


@pytest.mark.parametrize(("format", "units"), WRITABLE)
@pytest.mark.parametrize("times", [[0.1005, 0.103, 0.1055], [0.0015, 0.0025], [0.001], [0.012, 0.5, 0.999]])
def test_close_and_early_onsets_read_back(save, format, units, times):
    content = render_onsets(onsets(times), format, units)
    assert read_onsets(save(content)).tolist() == pytest.approx(times, abs=3e-4)


def test_each_format_opens_in_its_usual_reader(save):
    def written(format):
        return str(save(render_onsets(onsets(), format)))

    assert mir_eval.io.load_events(written("times")).tolist() == TIMES
    with pytest.warns(UserWarning, match="durations"):
        assert mir_eval.io.load_labeled_intervals(written("audacity"))[0].tolist() == [[t, t] for t in TIMES]
    assert mir_eval.io.load_labeled_events(written("sonic-visualiser"), ",")[0].tolist() == TIMES
    rows = list(csv.DictReader(io.StringIO(render_onsets(onsets(), "csv").decode())))
    assert rows[1] == {"time_seconds": "1.500000", "strength": "1.25"}
    jam = jams.load(io.BytesIO(render_onsets(onsets(), "jams")), validate=True)
    assert [each.time for each in jam.search(namespace="onset")[0].data] == TIMES
    grid = textgrid.openTextgrid(written("textgrid"), includeEmptyIntervals=True)
    assert [point.time for point in grid.getTier("onsets").entries] == TIMES
    messages = list(mido.MidiFile(written("midi")))
    clock = np.cumsum([message.time for message in messages])
    assert clock[[message.type == "note_on" for message in messages]] == pytest.approx(TIMES)


def test_json_describes_itself():
    plain = json.loads(render_onsets(onsets(), "json", "samples"))
    assert (plain["version"], plain["onsets"][0]) == (1, {"time": 12_000, "strength": 0.5})
    assert "family" not in plain
    routed = json.loads(render_onsets(onsets(family="wind", selected_method="fusion"), "json"))
    assert (routed["family"], routed["selected_method"]) == ("wind", "fusion")


@pytest.mark.parametrize(("format", "units"), [("xml", "seconds"), ("csv", "beats"), ("audacity", "samples")])
def test_impossible_output_is_wrong_usage(format, units):
    with pytest.raises(UsageError):
        render_onsets(onsets(), format, units)


def test_suffixes_tell_the_formats_apart():
    assert [format_of(f"take{suffix.upper()}") for suffix in FORMATS.values()] == list(FORMATS)
    assert format_of("take.wav") is None and format_of("take.MIDI") == "midi"


@pytest.mark.parametrize("style", ["short_textgrid", "long_textgrid"])
def test_textgrids_as_praat_saves_them(save, style):
    grid = textgrid.Textgrid()
    grid.addTier(textgrid.IntervalTier("words", [(0, 1, 'a "b" 3.5')], 0, 13))
    grid.addTier(textgrid.PointTier("beats", [(7.0, "1")], 0, 13))
    grid.addTier(textgrid.PointTier("Onsets", [(time, "é! 2") for time in TIMES], 0, 13))
    path = save("")
    grid.save(str(path), style, includeBlankSpaces=True)
    assert read_onsets(save(path.read_text("utf-8").encode("utf-16"))).tolist() == TIMES


@pytest.mark.slow
@settings(seeded, max_examples=400)
@given(
    times=st.lists(st.integers(0, 20_000).map(lambda n: n / 1000), min_size=1, max_size=8),
    dialect=st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", ".")]
    ),
    extra=st.sampled_from([[], ["kick"], ["é", "60"], ["0.7"]]),
    title=st.sampled_from([[], ["Take 3"], ["Piano onsets"], ["# a comment, 1.5"], ["Été 2024", ""]]),
    header=st.sampled_from([None, "time", "Onset (s)", "start"]),
    gap=st.sampled_from([[], [""], ["  "], ["# checked"]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_tables_as_people_save_them(save, times, dialect, extra, title, header, gap, encoding, newline):
    delimiter, mark = dialect
    lines = [*title, *([delimiter.join([header, *"xy"[: len(extra)]])] if header else [])]
    for time in times:
        lines += [delimiter.join([f"{time:.3f}", *extra]).replace(".", mark), *gap]
    assert read_onsets(save(newline.join(lines).encode(encoding))).tolist() == sorted(times)


@pytest.mark.parametrize(
    "content",
    [
        "0.25\t0.3\tsoft, then; loud\n\\\t100.0\t900.0\n1.5\t1.5\t\n12.125\t13\tx\n",
        'label,time\n"kick, soft",0.25\nsnare,1.5\nhat,12.125\n',
        "pitch,attack_time,end_time\n60,0.25,1\n62,1.5,2\n64,12.125,13\n",
        "onset_strength,onset_time\n9,0.25\n8,1.5\n7,12.125\n",
        ",time\n0,0.25\n1,1.5\n2,12.125\n",
        "# pitch,onset\n60,0.25\n62,1.5\n64,12.125\n",
        "Piano onsets\n0.25 1\n1.5 2\n12.125 3\n",
        'sep=,\n"0,25","a"\n"1,5","b"\n,\n"12,125","c"\n',
        "time (ms)\n250\n1500\n12125\n",
        "250 ms\n1500 ms\n12125 ms\n",
        "# units: samples at 8000 Hz\n2000\n12000\n97000\n",
        "0:00.25\n0:01.5\n00:00:12.125\n",
        "2.5e-1 # soft, early\n  +1.5\n12.125\n",
        "[0.25, 1.5, 12.125]",
    ],
)
def test_other_layouts(save, content):
    assert read_onsets(save(content)).tolist() == TIMES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0.5\n-1.0\n", "line 2: -1 is a negative time"),
        ("NaN\n0.5\n", "line 1: .*NaN"),
        ("0.5\n\ninf\n", "line 3: .*finite"),
        ("250\n750\n1500\n", "line 1: .*milliseconds"),
        ("time\n250.4\n750.1\n1500.9\n", "line 2: .*milliseconds"),
        ("0.5\n90000.5\n", "line 2: .*24 hours"),
        ("sample\n2000\n", "line 1: samples need a rate"),
        ("onset_frame\n3\n9\n", "line 1: .*frame"),
        ("0.5\n1.0.2\n", "line 2: '1.0.2' is not a time"),
        ("0.5\noops\n1.5\n", "line 2: 'oops' is not a time"),
        ("O.5\n1.5\n", "line 1: expected a time"),
        ("about 0.5\n1.5\n", "line 1: expected a time"),
        ("#DIV/0!\n1.5\n", "line 1: .*not a time"),
        ("Only prose\nin here\n", "line 1: expected a time"),
        ("2024 rehearsal\n0.5\n1.5\n", "line 1: .*title"),
        ("0.5\n1,25\n", "line 2: .*decimal mark"),
        ("1,5\n2,7\n", "line 1: .*two columns"),
        ("time,label\n0,5,kick\n", "line 2: .*decimal mark"),
        ("1,0.5\n2,0.9\n", "line 1: .*first column"),
        ("60 0.5\n55 0.9\n", "line 1: .*first column"),
        ("0.5 1.0 1.5\n", "line 1: .*several times"),
        ("name,time\na,0.5\nb,\n", "line 3: the time is missing"),
        ("name,time\na,0.5\nTotal,0.5\n", "line 3: .*not an onset"),
        (b"RIFF\0\0\0\0WAVE", "is not a text file"),
        (b"MThd\0\0", "cannot be read as MIDI"),
        ('{"onsets": [0.5,\n]}', "line [12]: is not valid JSON"),
        ('{"onsets": [0.5, "x"]}', "onset 2: 'x' is not a time"),
        ('{"format": "torchonset.onsets", "version": 2, "onsets": []}', ".*newer"),
        ('// note\n{"units": "seconds", "onsets": [{"time": 0.5, "strength": 1}]}', "line 2"),
        ('{"annotations": [{"namespace": "beat"}]}', "holds 0 annotations"),
        (render_onsets(onsets(), "textgrid")[:-40], "line .*end of the file"),
        (render_onsets(onsets(), "textgrid").replace(b"size = 3", b"size = 2"), "line .*more entries"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_refused(save, content, message):
    with pytest.raises(AnnotationError, match=f"take: {message}"):
        read_onsets(save(content))


def test_the_duration_settles_doubt_about_units(save):
    path = save("100\n200\n300\n")
    assert read_onsets(path, duration=400).tolist() == [100, 200, 300]
    with pytest.raises(AnnotationError, match=r"line 1: .*past the end.*milliseconds"):
        read_onsets(path, duration=0.4)


def test_missing_and_oversized_files(tmp_path):
    path = tmp_path / "take.onsets"
    with pytest.raises(AnnotationError, match="no such file"):
        read_onsets(path)
    with path.open("wb") as file:
        file.truncate((MAX_MEGABYTES << 20) + 1)
    with pytest.raises(AnnotationError, match="over the limit"):
        read_onsets(path)


@pytest.mark.slow
@settings(seeded, max_examples=600)
@given(
    st.sampled_from(WRITABLE),
    st.integers(0),
    st.integers(0, 5),
    st.text('019.,;-:"{}[]e \t\n#\0é', max_size=4),
)
def test_damage_gives_valid_times_or_one_line(save, kind, position, removed, inserted):
    content = render_onsets(onsets(), *kind)
    position %= len(content)
    try:
        times = read_onsets(save(content[:position] + inserted.encode() + content[position + removed :]))
    except AnnotationError as error:
        assert "\n" not in str(error)
    else:
        assert np.isfinite(times).all() and (np.diff(times, prepend=0) >= 0).all()


def test_find_annotation_prefers_the_surest_name(tmp_path):
    audio = tmp_path / "op.1.flac"
    assert find_annotation(audio) is None
    for name in ("op.1.txt", "op.1.TextGrid", "op.1.onsets", "op.1.flac.onsets"):
        (tmp_path / name).touch()
        assert find_annotation(audio) == tmp_path / name
