"""Parquet tables: their rows, their readers, resuming, jobs of an array, and kills."""

import json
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

from torchonset.corpus import detect_many, part, table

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
    assert (about["version"], about["method"], len(about["weights"])) == (2, "learned", 32)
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
    assert run(f"{line} -t 1e9 {'--force' * (output == 'out')}").err.startswith("15 done, 0 skipped")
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
    assert "also holds 8 rows" in run("detect in/b.wav in/s1.tar -f parquet -o out").err
    assert table_rows("out").keys() == before.keys()
    assert "made with other settings" in run("detect in/b.wav -f parquet -o out -t 9", 2).err
    run("detect in/b.wav -f parquet -o out -t 9 --force")
    assert list(table_rows("out")) == ["in/b.wav"]


@pytest.mark.parametrize("output", ["out -f parquet", "all.parquet"])
@pytest.mark.parametrize("away", ["s.tar", "a.wav", "d"])
def test_an_input_that_is_away_keeps_its_rows(run, output, away):
    write_archive("s.tar", clip_bytes(2))
    write_clips(".", ["a.wav", "d/b.wav"])
    line, path = f"detect s.tar a.wav d --skip-existing -o {output}", output.split()[0]
    run(line)
    before = table_rows(path)
    Path(away).rename("elsewhere")
    assert f"error: {away}: no such file" in run(line, 1).err
    assert table_rows(path).items() >= before.items()
    Path("elsewhere").rename(away)
    assert run(line).err.startswith("0 done, 4 skipped") and table_rows(path) == before


@pytest.mark.parametrize("output", ["out -f parquet", "all.parquet"])
@pytest.mark.parametrize("options", ["", "--skip-existing"])
def test_a_shard_that_is_replaced_by_a_broken_one_has_its_error_and_no_old_rows(run, output, options):
    write_archive("s.tar", clip_bytes(2))
    run(f"detect s.tar -o {output}")
    Path("s.tar").write_bytes(b"")
    run(f"detect s.tar -o {output} {options}", 1)
    assert [(row["key"], row["error"]) for row in table_rows(output.split()[0]).values()] == [
        ("s.tar", "it is cut short")
    ]


def test_a_further_input_adds_to_a_table_in_one_file_and_else_the_old_one_is_kept(run):
    for number in range(3):
        write_archive(f"s{number}.tar", clip_bytes(2, number))
    run("detect s0.tar -o all.parquet")
    assert "also holds 2 rows of inputs that" in run("detect s1.tar -o all.parquet --skip-existing").err
    assert len(before := table_rows("all.parquet")) == 4
    assert "kept as all.parquet.backup" in run("detect s2.tar -o all.parquet").err
    assert table_rows("all.parquet.backup") == before and len(table_rows("all.parquet")) == 2
    assert "kept as all.parquet.backup-2" in run("classify s2.tar -o all.parquet").err


def test_a_file_with_too_many_inputs_to_list_is_kept_when_it_is_replaced(run, monkeypatch):
    monkeypatch.setattr(part, "_MOST_ENTRIES", 1)
    write_clips(".", ["a.wav", "b.wav", "c.wav"])
    run("detect a.wav b.wav -o all.parquet")
    assert "kept as all.parquet.backup" in run("detect c.wav -o all.parquet --skip-existing").err
    assert list(table_rows("all.parquet.backup")) == ["a.wav", "b.wav"]


@pytest.mark.parametrize(
    "other", ["classify in --archives", "detect in --archives -m superflux --skip-existing"]
)
@pytest.mark.parametrize("shard", ["", "--shard 1/2"])
def test_a_folder_of_parts_holds_one_method(run, corpus, other, shard):
    run(f"{LINE} {'--shard 0/2' * bool(shard)}")
    before = contents("out")
    assert "other settings" in run(f"{other} -f parquet -o out {shard}", 2).err and contents("out") == before


def test_a_job_is_refused_while_one_with_another_method_has_written_nothing_yet(run, corpus, monkeypatch):
    save, refusals = part.Part.save, []

    def after_another_job(*arguments):
        monkeypatch.setattr(part.Part, "save", save)
        refusals.append(run(f"{LINE} --shard 1/2 -m superflux", 2).err)
        save(*arguments)

    monkeypatch.setattr(part.Part, "save", after_another_job)
    run(f"{LINE} --shard 0/2")
    assert "a job with another method" in refusals[0]
    run(f"{LINE} --shard 1/2")
    assert len(table_rows("out")) == 11


@pytest.mark.parametrize("how", ["moved", "copied", "named in full", "without the table"])
def test_a_project_that_is_elsewhere_resumes(run, tmp_path, monkeypatch, how):
    def detect(project):
        monkeypatch.chdir(tmp_path / project)
        here = f"{Path.cwd()}/" * (how == "named in full")
        output = "../out" if how == "without the table" else f"{here}out"
        return run(f"detect {here}in --archives -f parquet -o {output} --skip-existing").err, table_rows(
            output
        )

    write_archive("old/in/s.tar", clip_bytes(2))
    write_clips("old/in", ["a.wav", "b.wav"])
    _, before = detect("old")
    (shutil.copytree if how == "copied" else shutil.move)(tmp_path / "old", tmp_path / "new")
    printed, rows = detect("new")
    assert printed.startswith("0 done, 4 skipped") and rows == before
    write_clip("in/a.wav", 2)
    printed, rows = detect("new")
    assert printed.startswith("1 done, 3 skipped") and len(rows) == 4


def test_another_file_of_the_same_name_takes_no_rows_in_silence(run, monkeypatch, tmp_path):
    for folder, count, code in (("a", 2, 0), ("b", 3, 2)):
        monkeypatch.chdir(write_archive(tmp_path / folder / "s.tar", clip_bytes(count)).parent)
        printed = run("detect s.tar -f parquet -o ../out", code).err
    assert "another file of this name" in printed and len(table_rows("../out")) == 2


@pytest.mark.parametrize("output", ["out -f parquet", "out"])
def test_a_job_says_if_others_saw_other_inputs_and_its_advice_finishes_the_run(run, output):
    for number in (1, 2, 3):
        write_archive(f"in/s{number}.tar", clip_bytes(1, number))
    line = f"detect 'in/*.tar' -o {output} --skip-existing --shard"
    run(f"{line} 0/2")
    write_archive("in/s0.tar", clip_bytes(1))
    printed = run(f"{line} 1/2", 1).err
    assert "such as job 0, saw other inputs" in printed and "again with --skip-existing" in printed
    assert "other inputs" not in run(f"{line} 0/2").err + run(f"{line} 1/2").err
    assert len(table_rows("out") if "parquet" in output else list(Path("out").rglob("*.onsets"))) == 4
    # When the whole array is submitted again, its first job does not fail for the others' sake.
    write_archive("in/s4.tar", clip_bytes(1))
    run(f"{line} 0/2")
    assert "other inputs" not in run(f"{line} 1/2").err


def test_each_job_has_its_own_summary(run, corpus):
    for job in range(2):
        run(f"detect in --archives -o out --shard {job}/2 --summary run.parquet")
    paths = pyarrow.parquet.read_table([f"run-{job}-of-2.parquet" for job in range(2)])["path"].to_pylist()
    assert len(paths) == len(set(paths)) == 11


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
        ("-o out --family", "add columns to a table"),
        ("-o out --curve 50", "add columns to a table"),
        ("-o out --keep all", "adds columns to a table"),
        ("-o all.parquet --curve 0", "frames a second"),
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


# Forks a job for each line of stdin, so that torch is imported once, and kills it after so many seconds.
KILLER = """
import glob, os, signal, sys, time
import torchonset.cli, torchonset.corpus.run, torchonset.corpus.table as table, pyarrow.parquet
table.PART_FILES = 2
def start(*more):
    if not (pid := os.fork()):
        os._exit(torchonset.cli.main([*sys.argv[1:], *more]))
    return pid
for line in sys.stdin:
    delay, *shards = line.split()
    parts = len(glob.glob("out/*"))
    pids = [start("--shard", shard) for shard in shards]
    if float(delay):
        limit = time.time() + 20
        while len(glob.glob("out/*")) == parts and time.time() < limit:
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


def test_rows_that_another_run_adds_to_the_file_meanwhile_stay(run, monkeypatch):
    write_clips(".", ["a.wav", "b.wav"])
    save = part.Part.save

    def after_another_run(*arguments):
        monkeypatch.setattr(part.Part, "save", save)
        run("detect b.wav -o all.parquet --skip-existing")
        save(*arguments)

    monkeypatch.setattr(part.Part, "save", after_another_run)
    run("detect a.wav -o all.parquet --skip-existing")
    assert sorted(table_rows("all.parquet")) == ["a.wav", "b.wav"]
