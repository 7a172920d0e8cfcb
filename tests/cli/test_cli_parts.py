"""Notes, and a stretch, a channel, stdin or a slowed copy, in every command that reads audio."""

import csv
import io
import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from corpus_support import PHRASE, SAMPLE_RATE, TRUTH

from torchonset.cli import main
from torchonset.corpus import detect_many
from torchonset.io.annotations import read_onsets
from torchonset.plot import plot_onsets

DETECT = "detect -m superflux --workers 0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """In a folder with a.wav, which has the phrase on its second channel, and nothing on its first."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", np.outer(PHRASE, [0, 1]), SAMPLE_RATE)
    np.savetxt("a.txt", TRUTH)

    def run(line, code=0, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        assert main(shlex.split(line)) == code
        return capsys.readouterr()

    return run


def numbers(output):
    return np.loadtxt(io.StringIO(output.out), ndmin=1)


def test_a_stretch_from_stdin_has_the_times_of_the_file(run):
    whole = numbers(run(f"{DETECT} a.wav"))
    part = numbers(run(f"{DETECT} - --start 4.05 --end 5.9", stdin=Path("a.wav").read_bytes()))
    assert len(part) and part == pytest.approx(whole[(whole >= 4.05) & (whole < 5.9)], abs=1e-4)
    assert "error: <stdin>: not an audio file" in run(f"{DETECT} -", 1, b"text" * 99).err


def test_each_channel(run):
    lines = numbers(run(f"{DETECT} a.wav --channel each --end 2"))
    assert len(lines) and (lines[:, 1] == 2).all()
    run(f"{DETECT} a.wav --channel each --end 2 -o x.sv.csv")
    assert [len(read_onsets(f"x.ch{number}.sv.csv")) for number in (1, 2)] == [0, len(lines)]
    line = f"{DETECT} a.wav gone.wav --channel each --end 2 -o out --summary s.csv --skip-existing"
    assert "2 done, 0 skipped, 1 failed" in run(line, 1).err
    assert "0 done, 2 skipped" in run(line, 1).err
    rows = csv.DictReader(io.StringIO(Path("s.csv").read_text("utf-8-sig")))
    assert [(row["channel"], row["output"]) for row in rows][:2] == [(n, f"out/a.ch{n}.onsets") for n in "12"]
    assert "2 done" in run(f"{line} --start 1", 1).err
    results = detect_many("a.wav", method="superflux", workers=1, channel="each", end=2, notes=True, count=2)
    assert [(each.channel, len(each.onsets.pitches)) for each in results] == [(1, 0), (2, 2)]


def test_notes_level_and_count(run):
    notes = list(csv.DictReader(io.StringIO(run(f"{DETECT} a.wav --end 3 --notes -f csv").out)))
    assert list(notes[0])[2:] == ["end_seconds", "level_db", "pitch_midi"]
    levels = sorted(float(note["level_db"]) for note in notes)
    assert len(numbers(run(f"{DETECT} a.wav --end 3 --min-level {levels[-2] - 0.01}"))) == 2
    assert len(numbers(run(f"{DETECT} a.wav --end 3 --count 3"))) == 3
    assert run(f"{DETECT} a.wav --end 1 --notes").out.startswith("time_seconds,strength,end_seconds")


def test_ultrasound_names_slow_and_is_then_found(run):
    time = np.arange(250_000) / 250_000
    calls = np.sin(2 * np.pi * 50_000 * time) * np.exp(-((time - 0.1) % 0.2) * 400)
    soundfile.write("bat.wav", 0.5 * calls, 250_000)
    assert "--slow" in run(f"{DETECT} bat.wav").err
    assert numbers(run(f"{DETECT} bat.wav --slow 10")) == pytest.approx(np.arange(0.1, 1, 0.2), abs=0.003)


@pytest.mark.parametrize(
    "line", [DETECT, "classify", "clicks -o x.wav -m superflux", "plot -o x.png -m superflux"]
)
def test_bad_values_name_their_cause(run, line):
    assert "must be after the start" in run(f"{line} a.wav --start 2 --end 1", 2).err
    assert "counted from 1" in run(f"{line} a.wav --channel 0", 2).err
    assert "a.wav: there is no channel 3" in run(f"{line} a.wav --channel 3", 1).err


def test_the_other_commands(run):
    data, part = Path("a.wav").read_bytes(), "--start 1 --end 2 --channel each"
    lines = [
        json.loads(line) for line in run(f"classify - {part} --every 1 --json", stdin=data).out.splitlines()
    ]
    assert [(line["path"], line["channel"], line["start"]) for line in lines] == [("-", 1, 1), ("-", 2, 1)]
    run(f"clicks - {part} -m superflux -o x.wav", stdin=data)
    assert soundfile.read("x.ch2.wav")[0].shape == (SAMPLE_RATE,) and not soundfile.read("x.ch1.wav")[0].any()
    report = json.loads(run(f"evaluate a.txt --audio - {part} -m superflux --json", stdin=data).out)
    inside = ((TRUTH >= 1) & (TRUTH < 2)).sum()
    assert [(file["hits"], file["misses"]) for file in report["results"][0]["files"]] == [
        (0, inside),
        (inside, 0),
    ]
    live = numbers(run(f"stream -c 2 -r {SAMPLE_RATE} -m superflux {part}", stdin=data[44:]))
    assert live.tolist() == [[pytest.approx(time, abs=0.03), 2] for time in TRUTH if 1 <= time < 2]


def test_a_plot_of_a_slowed_stretch_is_in_the_times_of_the_file(run):
    figure = plot_onsets("a.wav", methods="superflux", start=4.5, end=5.5, channel=2, slow=2)
    curve = figure.axes[2].lines[0].get_xdata()
    assert (curve[0], curve[-1]) == pytest.approx((4.5, 5.5), abs=0.01) and figure.axes[1].get_ylim()[
        0
    ] == 100
