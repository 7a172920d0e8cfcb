"""Notes in each output format, read back by its usual reader and by ours."""

import csv
import hashlib
import io
import json
from dataclasses import replace

import jams
import mir_eval
import numpy as np
import pretty_midi
import pytest
from praatio import textgrid

from torchonset.io.annotations import read_onsets
from torchonset.io.formats import FORMATS, TABLE, render_onsets
from torchonset.onsets import Onsets

TIMES, ENDS = [0.0, 0.5, 61.25], [0.5, 0.75, 62.0]
PLAIN = Onsets(np.array(TIMES), np.array([1, 0.5, 0.9], np.float32), "superflux", 0.5, 48_000, 62.0)
NOTES = replace(
    PLAIN,
    columns={
        "end": np.array(ENDS),
        "level": np.array([-6.0, -21.5, -36.0]),
        "pitch": np.array([69.25, np.nan, 40.75]),
    },
)
LABELS = ["1 level_db=-6 pitch_midi=69.25", "2 level_db=-21.5", "3 level_db=-36 pitch_midi=40.75"]
# Digests of what release 0.3.0 writes, without notes and with notes of which one has no length.
RELEASED = {
    "times": ("b5f7c2572df2", "b5f7c2572df2"),
    "csv": ("865c804fd824", "e6257c351aa8"),
    "json": ("b493e2ff5f77", "9e9f26a8c83f"),
    "audacity": ("3041a33faeb3", "d71cd70f8176"),
    "sonic-visualiser": ("db028f642f59", "db028f642f59"),
    "jams": ("eeed9a7dfca0", "9fd7f3257330"),
    "textgrid": ("b13ec8f7bf47", "93b036dfe524"),
    "midi": ("e6aea99cc7d9", "d9462ca8356a"),
    "reaper": ("993e82751a2c", "be8cbc8ee469"),
    "svl": ("666b075e1340", "666b075e1340"),
}


@pytest.fixture
def saved(tmp_path):
    def saved(format, onsets=NOTES, units="seconds"):
        path = tmp_path / f"take{FORMATS[format]}"
        path.write_bytes(render_onsets(onsets, format, units))
        return str(path)

    return saved


@pytest.mark.parametrize("format", RELEASED)
def test_without_classes_the_bytes_are_as_released(format):
    notes = replace(NOTES, columns=NOTES.columns | {"end": np.array([0.5, 0.5, 62.0])})
    digests = (hashlib.sha256(render_onsets(each, format)).hexdigest()[:12] for each in (PLAIN, notes))
    assert tuple(digests) == RELEASED[format]


@pytest.mark.parametrize("format", FORMATS)
def test_notes_read_back_as_onsets(saved, format):
    assert read_onsets(saved(format)).tolist() == pytest.approx(TIMES)
    nothing = NOTES.take(np.zeros(3, bool))
    assert len(read_onsets(saved(format, nothing))) == 0


@pytest.mark.parametrize("format", FORMATS)
def test_the_table_says_which_formats_hold_notes(format):
    assert TABLE[format].notes == (render_onsets(NOTES, format) != render_onsets(PLAIN, format))


def test_csv_and_json(saved):
    assert render_onsets(NOTES, "csv").decode().splitlines()[:3] == [
        "time_seconds,strength,end_seconds,level_db,pitch_midi",
        "0.000000,1,0.500000,-6.00,69.25",
        "0.500000,0.5,0.750000,-21.50,",
    ]
    rows = csv.DictReader(io.StringIO(render_onsets(NOTES, "csv", "samples").decode()))
    assert [int(row["end_samples"]) / 48_000 for row in rows] == ENDS
    assert read_onsets(saved("csv", units="samples")).tolist() == TIMES
    note = json.loads(render_onsets(NOTES, "json", "milliseconds"))["onsets"][1]
    assert note == {"time": 500, "strength": 0.5, "end": 750, "level_db": -21.5, "pitch_midi": None}


def test_jams(saved):
    onsets, notes = jams.load(saved("jams"), validate=True).annotations
    assert [(each.time + each.duration, each.value["level_db"]) for each in onsets.data] == list(
        zip(ENDS, NOTES.levels, strict=True)
    )
    assert [each[:3] for each in notes.data] == [(0, 0.5, 69.25), (61.25, 0.75, 40.75)]


def test_audacity_regions_and_textgrid_intervals(saved):
    expected = list(zip(TIMES, ENDS, LABELS, strict=True))
    spans, labels = mir_eval.io.load_labeled_intervals(saved("audacity"), "\t")
    assert list(zip(*spans.T, labels, strict=True)) == expected
    grid = textgrid.openTextgrid(saved("textgrid"), includeEmptyIntervals=False, reportingMode="error")
    assert [tuple(each) for each in grid.getTier("notes").entries] == expected
    assert read_onsets(saved("textgrid"), tier="notes").tolist() == TIMES
    overlapping = replace(NOTES, columns={"end": np.array([9, 0.5, 61.25])})
    assert read_onsets(saved("textgrid", overlapping), tier="notes").tolist() == TIMES


def test_reaper_markers_and_regions():
    marker, region = (
        list(csv.DictReader(io.StringIO(render_onsets(onsets, "reaper").decode())))[2]
        for onsets in (PLAIN, NOTES)
    )
    assert marker == {"#": "M3", "Name": "3", "Start": "1:01.250000", "End": "", "Length": ""}
    assert list(region.values()) == ["R3", LABELS[2], "1:01.250000", "1:02.000000", "0:00.750000"]


def test_midi_has_the_pitches_the_ends_and_the_differences_in_level(saved):
    notes = pretty_midi.PrettyMIDI(saved("midi")).instruments[0].notes
    assert [note.pitch for note in notes] == [69, 60, 41]
    assert [note.end for note in notes] == pytest.approx(ENDS)
    assert [40 * np.log10(note.velocity / 127) for note in notes] == pytest.approx([0, -15.5, -30], abs=0.4)


@pytest.mark.parametrize("hours", [1.4466, 1.5, 24])
def test_long_midi_files_open_and_keep_their_times(saved, hours):
    times = np.array([0.001, 0.003, 100.0123, *(3600 * hours - np.array([0.5071, 0.5, 0]))])
    path = saved("midi", replace(PLAIN, times=times, strengths=np.ones(6, np.float32)))
    starts = [note.start for note in pretty_midi.PrettyMIDI(path).instruments[0].notes]
    for found in (starts, read_onsets(path)):
        np.testing.assert_allclose(found, times, atol=3e-4, rtol=0)
