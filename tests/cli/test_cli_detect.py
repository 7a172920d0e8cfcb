"""The detect and benchmark commands."""

import csv
import io
import json
import os
import shlex
import subprocess
import sys
import time
import unicodedata
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
from corpus_support import TRUTH, contents, install_faults, write_clip, write_clips

from torchonset.cli import main
from torchonset.corpus import inputs
from torchonset.corpus.inputs import Input
from torchonset.corpus.naming import output_names
from torchonset.io.annotations import read_onsets
from torchonset.io.formats import FORMATS

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and any bytes in names")


@pytest.fixture
def detect(tmp_path, monkeypatch, capsys):
    """Run `detect` in a folder that holds take.flac and corpus/."""
    monkeypatch.chdir(tmp_path)
    write_clip("take.flac", 6)
    write_clips("corpus", ["a.wav", "deep/b é.FLAC"])

    def detect(line, code=0):
        assert main(["detect", "-m", "superflux", "--workers", "0", *shlex.split(line)]) == code
        return capsys.readouterr()

    return detect


def written(folder="out"):
    return sorted(contents(folder))


def test_one_file_goes_to_stdout_without_a_child_process(detect, monkeypatch, capsys):
    monkeypatch.setattr("loky.ProcessPoolExecutor", None)
    assert main(["detect", "take.flac", "-m", "superflux"]) == 0
    out, err = capsys.readouterr()
    assert err == "" and np.abs(np.loadtxt(io.StringIO(out))[:, None] - TRUTH).min(0).max() < 0.03


def test_picking_options_and_units(detect):
    def times(options):
        return np.loadtxt(io.StringIO(detect(f"take.flac {options}").out))

    plain = times("")
    assert (times("--backtrack") < plain).all()
    assert np.diff(plain).min() < 0.5 <= np.diff(times("--min-gap 0.5")).min()
    np.testing.assert_allclose(times("--units samples"), plain * 44100, atol=0.6)
    assert detect("take.flac --threshold 1e9").out == ""


@pytest.mark.parametrize(("format", "suffix"), FORMATS.items())
def test_formats_by_name_and_by_suffix(detect, format, suffix):
    detect(f"take.flac -o out --format {format}")
    detect(f"take.flac -o one/mine{suffix}")
    assert contents("one") == {f"mine{suffix}": Path(f"out/take{suffix}").read_bytes()}
    assert len(read_onsets(f"one/mine{suffix}")) >= len(TRUTH)


def test_folders_are_mirrored_and_failures_reported(detect):
    Path("corpus/bad.mp3").write_text("not audio")
    Path("corpus/notes.txt").write_text("passed over")
    Path("nothing").mkdir()
    out, err = detect("corpus take.flac gone.wav corpus/a.wav nothing -o out", 1)
    assert out == "" and written() == ["a.onsets", "deep/b é.onsets", "take.onsets"]
    *errors, closing = err.splitlines()
    assert [line.split(": ")[2] for line in errors] == ["nothing", "corpus/bad.mp3", "gone.wav"]
    assert closing.startswith("3 done, 0 skipped, 2 failed;")
    assert detect("corpus/deep -o out --quiet").err == ""


def test_an_output_that_cannot_be_written_costs_only_itself(detect):
    Path("out/a.onsets").mkdir(parents=True)
    write_clip(f"corpus/{'x' * 251}.wav")  # With a longer suffix, its name is too long.
    printed = detect("corpus -o out", 1).err
    assert "corpus/a.wav: cannot write out/a.onsets" in printed and "x.wav: cannot write" in printed
    assert written() == ["deep/b é.onsets"]


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("", 2, "give a file"),
        ("corpus", 2, "--output FOLDER"),
        ("corpus -o all.csv", 2, "need a folder"),
        ("take.flac -o take.flac", 2, "name of a recording"),
        ("take.flac -o corpus/a.wav/", 2, "not a folder"),
        ("take.flac --skip-existing", 2, "needs --output"),
        ("corpus -o out -m nope", 2, "unknown method"),
        ("corpus -o out --table t.yaml", 2, "takes no 'table'"),
        ("corpus -o out -m learned --paper", 2, "takes no 'paper'"),
        ("corpus -o out --device cuda:99", 2, "not available"),
        ("corpus -o out --format pdf", 2, "unknown format"),
        ("corpus -o out -t -1", 2, "threshold"),
        ("corpus -o out --summary run.xlsx", 2, ".csv or .parquet"),
        ("take.flac -o t.csv --summary t.csv", 2, "also the name of an output"),
        ("corpus -o out --engine spark", 2, "unknown engine"),
        ("--list take.flac -o out", 2, "not a text file"),
        ("--list gone.txt -o out", 1, "gone.txt"),
        ("gone.wav", 1, "gone.wav: no such file"),
        ("no-corpus/ -o out --checkpoint gone.safetensors -m learned", 1, "no such checkpoint"),
    ],
)
def test_bad_usage_gets_one_line_and_writes_nothing(detect, line, code, cause):
    before = contents(".")
    out, err = detect(line, code)
    assert out == "" and cause in err and len(err.splitlines()) == 1
    assert contents(".") == before


def test_inputs_that_would_share_a_name_never_do(detect):
    write_clips(".", ["corpus/a.flac", "x/c.wav", "y/c.wav", "later/take.wav"])
    detect("corpus x y take.flac -o out")
    first = contents("out")
    assert written() == [
        "a.flac.onsets",
        "a.wav.onsets",
        "deep/b é.onsets",
        "take.onsets",
        "x/c.onsets",
        "y/c.onsets",
    ]
    detect("later -o out")
    assert contents("out")["take.onsets"] == first["take.onsets"] != contents("out")["take.wav.onsets"]


def test_names_that_differ_in_case_clash_only_where_the_folder_ignores_case():
    files = [Input(Path("/music", name), Path(name)) for name in ("Am.wav", "AM.wav")]
    apart, alike = (
        output_names(files, ".onsets", lambda *_: False, ignore_case=each) for each in (False, True)
    )
    assert apart == ["Am.onsets", "AM.onsets"] and len({name.lower() for name in alike}) == 2


@pytest.mark.parametrize(
    "change", ["-t 2", "--backtrack", "--min-gap 0.2", "--units samples", "-m spectral-flux"]
)
def test_other_settings_are_redone(detect, change):
    detect("corpus -o out")
    assert detect("corpus -o out --skip-existing --batch-size 2").err.startswith("0 done, 2 skipped")
    assert detect(f"corpus -o out --skip-existing {change}").err.startswith("2 done, 0 skipped")


def test_adaptive_takes_a_table_and_is_redone_when_that_changes(detect):
    for method in ("superflux", "spectral-flux"):
        Path("table.yaml").write_text(f"version: 1\nfallback: {{method: {method}}}\nfamilies: {{}}")
        detect("take.flac -o out -m adaptive --table table.yaml --format json --skip-existing")
        assert json.loads(Path("out/take.json").read_text())["selected_method"] == method


def test_resuming_redoes_changed_inputs_and_lost_outputs_but_keeps_corrections(detect):
    write_clips("corpus", ["c.wav", "d.wav"])
    detect("corpus -o out")
    write_clip("corpus/a.wav", 3)
    Path("out/c.onsets").unlink()
    Path("out/d.onsets").write_bytes(b"")
    Path("out/deep/b é.onsets").write_text("0.123\n")
    assert detect("corpus -o out --skip-existing").err.startswith("3 done, 1 skipped")
    assert Path("out/deep/b é.onsets").read_text() == "0.123\n" and read_onsets("out/a.onsets")[-1] > 2


def test_resuming_a_single_output_file(detect):
    detect("take.flac -o t.onsets --skip-existing")
    first = Path("t.onsets").read_bytes()
    detect("take.flac -o t.onsets -t 1e9")
    detect("take.flac -o t.onsets --skip-existing")
    assert Path("t.onsets").read_bytes() == first


def test_annotations_beside_the_recordings_are_safe(detect):
    Path("corpus/a.onsets").write_text("0.5\n")
    assert "would be overwritten" in detect("corpus -o corpus", 2).err
    assert "such as corpus/a.onsets" in detect("corpus -o corpus --skip-existing").err
    assert Path("corpus/a.onsets").read_text() == "0.5\n" and Path("corpus/deep/b é.onsets").exists()


@linux_only
@pytest.mark.slow
def test_a_restart_after_kill_9_leaves_exactly_the_outputs_of_an_unbroken_run(detect, tmp_path, monkeypatch):
    faults = install_faults(tmp_path, monkeypatch)
    monkeypatch.setattr(inputs, "GROUP_FILES", 4)
    write_clips("many", [*(f"{at}.wav" for at in range(9)), "waits-for-gate.wav"])
    options = "many -m superflux --format csv"
    code = "import torchonset.corpus.inputs as i, torchonset.cli as c; i.GROUP_FILES = 4; c.main()"
    with subprocess.Popen(
        [sys.executable, "-c", code, "detect", *options.split(), "-o", "out", "--workers", "1"]
    ) as run:
        while run.poll() is None and not Path("out/1.csv").exists():
            time.sleep(0.001)
        run.kill()
    (faults / "gate").mkdir()
    assert 2 <= len(written()) < 10
    Path("out/1.csv").unlink()  # a group that is only partly written, wherever the kill fell
    detect(f"{options} -o out --skip-existing")
    detect(f"{options} -o unbroken")
    assert contents("out") == contents("unbroken")


def test_the_summary_is_the_same_after_resuming(detect):
    Path("corpus/bad.wav").write_text("not audio")
    detect("corpus -o out --summary first.parquet", 1)
    Path("out/a.onsets").unlink()
    detect("corpus -o out --summary again.parquet --skip-existing", 1)
    a, bad, b = rows = pyarrow.parquet.read_table("first.parquet").to_pylist()
    assert rows == pyarrow.parquet.read_table("again.parquet").to_pylist()
    assert (a["path"], a["output"], a["duration"], a["error"]) == ("corpus/a.wav", "out/a.onsets", 0.9, None)
    assert b["times"] == read_onsets(b["output"]).tolist() and b["onsets"] == len(b["times"]) > 0
    assert bad["error"].startswith("not an audio file") and bad["times"] is None


@linux_only
def test_names_stay_text_in_a_spreadsheet(detect):
    names = ["=SUM(A1).wav", "+1.wav", "@x.wav", "1e5.wav", 'a,"b"\n.wav', "é.wav", os.fsdecode(b"\xe9.wav")]
    write_clips(".", names)
    detect(f"{shlex.join(names)} --summary run.csv")
    with Path("run.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = [row["path"] for row in csv.DictReader(file)]
    assert cells == [*(f"./{name}" for name in names[:4]), *names[4:6], "./\\xe9.wav"]


@pytest.mark.parametrize(
    "data",
    [
        "corpus/a.wav\ncorpus/deep/b é.FLAC".encode(),
        "corpus/a.wav\r\n\r\ncorpus\\deep\\b é.FLAC\r\n".encode("utf-16"),
        '# takes\n "corpus/a.wav"\t\n./corpus/deep/b é.FLAC \n'.encode("utf-8-sig"),
        "corpus/a.wav\rcorpus/deep/b é.FLAC\r".encode("cp1252"),
        unicodedata.normalize("NFD", "corpus/a.wav\ncorpus/deep/b é.FLAC\n").encode(),
        b"corpus/\n",
    ],
)
def test_list_files_as_people_save_them(detect, data):
    Path("list.txt").write_bytes(data)
    detect("--list list.txt -o out")
    assert written() == ["corpus/a.onsets", "corpus/deep/b é.onsets"]


def test_lists_from_stdin_beside_the_audio_and_with_absolute_paths(detect, monkeypatch):
    Path("corpus/all.m3u").write_text("#EXTM3U\na.wav\ndeep/b é.FLAC\nmissing.wav\n", encoding="utf-8")
    assert "missing.wav: no such file" in detect("--list corpus/all.m3u -o out", 1).err
    listing = "\n".join(str(path.absolute()) for path in Path("corpus").rglob("*.[wF]*"))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(listing.encode())))
    detect("--list - -o piped")
    assert written() == written("piped") == ["a.onsets", "deep/b é.onsets"]


@pytest.mark.slow
def test_benchmark(capsys, monkeypatch):
    monkeypatch.setattr("torchonset.corpus.speed._FILE_SECONDS", 2)
    words = ["benchmark", "-m", "superflux,spectral-flux", "--repeats", "1", "--minutes", "2"]
    assert main(words) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == [
        "method",
        "superflux",
        "spectral-flux",
    ]
    assert main([*words, "--json"]) == 0
    assert min(json.loads(capsys.readouterr().out)["times_real_time"]["superflux"].values()) > 0
