"""Parquet tables: their rows, their readers, resuming, jobs of an array, and kills."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
import soundfile
from corpus_support import PHRASE, clip_bytes, contents, table_rows, write_archive, write_clip, write_clips

from torchonset.corpus import detect_many
from torchonset.corpus.outputs import part, table

STORED = Path(__file__).parents[1] / "stored" / "v1" / "table"
LINE = "detect in --archives -f parquet -o out"


@pytest.fixture
def corpus(run, monkeypatch):
    """in/ holds three tars of two clips, and five loose files, which make three parts."""
    monkeypatch.setattr(table, "PART_FILES", 2)
    for number in range(3):
        write_archive(f"in/s{number}.tar", clip_bytes(2, 2 * number))
    write_clips("in", [f"{name}.wav" for name in "abcde"])


def test_a_row_holds_what_detect_gives_and_the_metadata_how(run):
    write_clip("take.flac", 2, rate=48_000)
    run("detect take.flac gone.wav -m learned --notes --min-gap 0.1 -o all.parquet", 1)
    row, failed = table_rows("all.parquet").values()
    onsets = next(detect_many("take.flac", notes=True, min_gap=0.1, workers=0)).onsets
    lists = ["times", "strengths", "ends", "levels", "pitches"]
    assert list(row) == ["key", "source", "duration", "sample_rate", *lists, "error"]
    assert list(row.values())[:4] == ["take.flac", "take.flac", 2.0, 48_000] and row["error"] is None
    for name in lists:
        np.testing.assert_array_equal(row[name], getattr(onsets, name))
    assert (failed["error"], failed["times"]) == ("no such file", None)
    about = json.loads(pyarrow.parquet.read_schema("all.parquet").metadata[b"torchonset"])
    assert (about["version"], about["method"], len(about["weights"])) == (1, "learned", 32)
    assert about["settings"]["min_gap"] == 0.1 and about["settings"]["notes"] is True


def test_each_channel_has_a_row(run):
    soundfile.write("a.wav", np.outer(PHRASE[:44100], [0, 1]), 44100)
    write_archive("s.tar", {"a.wav": Path("a.wav").read_bytes()})
    run("detect s.tar --channel each -o all.parquet")
    rows = table_rows("all.parquet")
    assert [(key, row["channel"], bool(row["times"])) for key, row in rows.items()] == [
        ("s.tar/a.wav#ch1", 1, False),
        ("s.tar/a.wav#ch2", 2, True),
    ]
    run("detect s.tar --channel each -o out")
    assert run("detect s.tar --channel each -o out --skip-existing").err.startswith("0 done, 2 skipped")


@pytest.mark.slow
def test_pandas_duckdb_and_datasets_read_the_parts_as_one_table(run, corpus, tmp_path):
    pandas, duckdb, datasets = map(pytest.importorskip, ("pandas", "duckdb", "datasets"))
    Path("in/cut.tar").write_bytes(b"?")
    run(LINE, 1)
    next(Path("out").iterdir()).write_text("mine")
    assert "is kept as .part-" in run(f"{LINE} --skip-existing", 1).err
    keys = sorted(table_rows("out"))
    assert len(keys) == 12 and sorted(pandas.read_parquet("out")["key"]) == keys
    offline = duckdb.connect(
        config={"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    )
    assert offline.sql("select key from 'out/*.parquet' order by key").fetchall() == [(key,) for key in keys]
    loaded = datasets.load_dataset("parquet", data_dir="out", cache_dir=str(tmp_path / "cache"))
    assert sorted(loaded["train"]["key"]) == keys


@pytest.mark.parametrize("output", ["out", "all.parquet"])
def test_resuming_does_what_was_added_or_changed_and_no_more(run, corpus, output):
    line = f"detect in --archives -f parquet -o {output} --skip-existing"
    assert run(line).err.startswith("11 done, 0 skipped")
    before = contents(".")
    assert run(line.replace(" in ", f" {Path.cwd()}/in ")).err.startswith("0 done, 11 skipped")
    assert contents(".") == before
    write_archive("in/s00.tar", clip_bytes(3))
    write_archive("in/s1.tar", clip_bytes(1, 20))
    write_clips("in", ["0.wav", "bb.wav"])
    write_clip("in/c.wav", 2)
    assert run(line).err.startswith("7 done, 8 skipped")
    run("detect in --archives -o fresh.parquet")
    rows, fresh = table_rows(output), table_rows("fresh.parquet")
    assert rows.keys() == fresh.keys() and len(rows) == 15
    for key, row in rows.items():
        assert row["times"] == pytest.approx(fresh[key]["times"], abs=1e-5)
    assert run(f"{line} -t 1e9").err.startswith("15 done, 0 skipped")
    assert [row["times"] for row in table_rows(output).values()] == [[]] * 15


def test_a_table_among_its_inputs_is_no_input(run, corpus):
    for counts in ("11 done, 0 skipped, 0 failed", "0 done, 11 skipped, 0 failed"):
        assert run("detect in --archives -f parquet -o in/out --skip-existing").err.startswith(counts)


def test_a_file_that_failed_is_tried_again(run):
    write_clips(".", ["a.wav"])
    line = "detect a.wav b.wav -f parquet -o out --skip-existing"
    run(line, 1)
    write_clips(".", ["b.wav"])
    assert run(line).err.startswith("1 done, 1 skipped")
    assert [row["error"] for row in table_rows("out").values()] == [None, None]


def test_a_run_over_some_inputs_leaves_the_rows_of_the_others_and_mixes_no_settings(run, corpus):
    run(LINE)
    before = table_rows("out")
    run("detect in/b.wav in/s1.tar -f parquet -o out")
    assert table_rows("out").keys() == before.keys()
    assert "made with other settings" in run("detect in/b.wav -f parquet -o out -t 9", 2).err
    run("detect in/b.wav -f parquet -o out -t 9 --force")
    assert list(table_rows("out")) == ["in/b.wav"]


def test_an_attempt_that_breaks_off_leaves_the_rows_that_were_there(run, corpus):
    run(LINE)
    before = table_rows("out")
    Path("in/s1.tar").write_bytes(b"")
    run(LINE, 1)
    assert table_rows("out") == before


@pytest.mark.parametrize("output", ["out", "out/all.parquet"])
def test_a_table_that_the_user_changed_is_never_lost(run, output):
    write_archive("s.tar", clip_bytes(2))
    line = f"detect s.tar -f parquet -o {output}"
    run(line)
    assert "backup" not in run(line).err
    (path,) = Path("out").glob("*.parquet")
    rows = pyarrow.parquet.ParquetFile(path).read()  # with all its metadata
    pyarrow.parquet.write_table(rows.set_column(2, "duration", [[1.0, 2.0]]), path)
    edited = path.read_bytes()
    assert "kept as" in run(line).err
    assert [each.read_bytes() for each in Path("out").glob("*.backup")] == [edited]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-f parquet", "needs --output"),
        ("-o s.parquet", "is an input"),
        ("-o all.parquet --shard 0/2", "cannot share one file"),
        ("-o all.parquet --units samples", "in seconds"),
        ("-o out --shard 2/2", "from 0 to N - 1"),
        ("-o out --shard 1", "from 0 to N - 1"),
        ("-o memory://out -f csv", "only Parquet"),
    ],
)
def test_wrong_usage_writes_nothing(run, options, cause):
    write_archive("s.parquet", clip_bytes(1))
    before = contents(".")
    assert cause in run(f"detect s.parquet {options}", 2).err and contents(".") == before


def test_jobs_share_the_work_and_any_number_of_them_resumes(run, corpus):
    counts = [int(run(f"{LINE} --shard {job}/3").err.split()[0]) for job in range(3)]
    assert sorted(counts) == [3, 4, 4] and len(table_rows("out")) == 11
    write_clips("in", ["0.wav", "b.wav", "d.wav"])  # every other input now falls to another job
    counts = [int(run(f"{LINE} --shard {job}/2 --skip-existing").err.split()[0]) for job in (1, 0)]
    assert sum(counts) == 3 and len(table_rows("out")) == 12
    assert run(f"{LINE} --shard 30/31 --skip-existing").err.startswith("0 done, 0 skipped")


def test_rows_that_two_overlapping_runs_both_wrote_are_single_again_after_resuming(run, corpus):
    run(LINE)
    run("detect in/b.wav in/c.wav -f parquet -o other")
    shutil.copytree("other", "out", dirs_exist_ok=True)
    assert pyarrow.parquet.read_table("out").num_rows == 13
    assert (
        run(f"{LINE} --skip-existing").err.startswith("0 done, 11 skipped") and len(table_rows("out")) == 11
    )


def test_jobs_share_a_folder_of_files_too(run, corpus):
    for job in range(2):
        run(f"detect in --archives -o out --shard {job}/2")
    assert run("detect in --archives -o out --shard 0/1 --skip-existing").err.startswith("0 done, 11 skipped")
    assert run("detect in --archives -o out --skip-existing").err.startswith("0 done, 11 skipped")
    run("detect in --archives -o whole")
    assert contents("out").keys() == contents("whole").keys()


def test_the_stored_part_is_read_and_current_and_a_newer_one_is_refused(run, monkeypatch):
    """It was made by this command, from the same tar."""
    monkeypatch.setattr(part.Input, "identity", property(lambda item: item.source))
    os.utime(write_archive("s.tar", clip_bytes(2) | {"bad.wav": b"text" * 9}), ns=(10**18, 10**18))
    line = "detect s.tar --notes -f parquet -o out --skip-existing"
    shutil.copytree(STORED, "out")
    assert "0 done, 2 skipped, 1 failed" in run(line, 1).err
    assert all(map(part.is_unedited, Path("out").iterdir()))
    run(line.replace("out", "now"), 1)
    assert set(pyarrow.parquet.read_table("out").schema) <= set(pyarrow.parquet.read_table("now").schema)
    assert table_rows("out")["s.tar/clip001.wav"]["times"] == pytest.approx(
        table_rows("now")["s.tar/clip001.wav"]["times"], abs=1e-4
    )
    monkeypatch.setattr(part, "VERSION", 0)
    assert "from a newer torchonset" in run(line, 2).err


# Forks a job for each line of stdin, so that torch is imported once, and kills it after so many seconds.
KILLER = """
import os, signal, sys, time
import torchonset.cli, torchonset.corpus.job, torchonset.corpus.outputs.table as table, pyarrow.parquet
table.PART_FILES = 2
def start(*more):
    if not (pid := os.fork()):
        os._exit(torchonset.cli.main([*sys.argv[1:], *more]))
    return pid
for line in sys.stdin:
    delay, *shards = line.split()
    parts = len(os.listdir("out"))
    pids = [start("--shard", shard) for shard in shards]
    if float(delay):
        limit = time.time() + 20
        while len(os.listdir("out")) == parts and time.time() < limit:
            time.sleep(0.001)
        time.sleep(float(delay))
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
    print(*(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) for pid in pids), flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_after_kills_and_jobs_at_once_each_recording_has_one_row(run):
    for number in range(60):
        write_archive(f"in/s{number}.tar", clip_bytes(3, number))
    write_clips("in", [f"s{number}.wav" for number in range(60)])
    Path("out").mkdir()
    command = [
        sys.executable,
        "-c",
        KILLER,
        *LINE.split(),
        "-m",
        "hfc",
        "--workers",
        "0",
        "--skip-existing",
        "-q",
    ]
    delays = random.Random(0)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as killer:

        def jobs(delay, shards):
            print(delay, shards, file=killer.stdin, flush=True)
            return set(map(int, killer.stdout.readline().split()))

        for shards in ["0/1", "0/2 1/2", "0/1", "0/1 0/1", "0/1"]:
            assert jobs(delays.uniform(0.001, 0.03), shards) == {-signal.SIGKILL}
            assert not list(Path("out").glob("*.parquet")) or len(table_rows("out")) < 240
        assert jobs(0, "0/2 1/2") == jobs(0, "0/1") == {0}
    assert len(table_rows("out")) == 240 and not list(Path("out").glob(".*"))
