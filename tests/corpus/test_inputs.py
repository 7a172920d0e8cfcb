"""Archives, manifests, patterns and iterables as inputs, good and bad."""

import gzip
import io
import itertools
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile
import torch
from corpus_support import clip_bytes, contents, table_rows, times_by_clip, write_archive, write_loose

from torchonset.corpus import archives, detect_many, inputs
from torchonset.errors import UsageError

CLIPS = clip_bytes(5)
NAMES = list(CLIPS)


def errors(path):
    return {key: row["error"] for key, row in table_rows(path).items() if row["error"]}


@pytest.mark.parametrize("name", ["s.tar", "s.tar.gz", "s.tar.bz2", "s.tar.xz", "s.zip", "s.parquet"])
def test_every_kind_of_archive_gives_the_onsets_of_loose_files(run, name):
    write_loose("loose", CLIPS)
    others = {} if "parquet" in name else {"clip000.json": b"{}", "__MACOSX/._clip000.wav": b"x"}
    write_archive(name, others | CLIPS)
    for source, output in (("loose", "a"), (name, "b")):
        run(f"detect {source} -o {output}.parquet")
        run(f"detect {source} -o {output}")
    assert list(table_rows("b.parquet")) == [f"{name}/{clip}" for clip in CLIPS]
    assert times_by_clip(table_rows("b.parquet")) == times_by_clip(table_rows("a.parquet"))
    assert contents("b/s") == contents("a") and len(contents("b/s")) == 5
    assert all(contents("b/s").values())


def test_a_folders_archives_are_opened_only_when_asked_for(run):
    write_loose("in", clip_bytes(1, 9))
    write_archive("in/deep/s.tar", CLIPS)
    assert run("detect in -o out").err.startswith("1 done")
    assert run("detect in -o out --archives --skip-existing").err.startswith("5 done, 1 skipped")
    assert Path("out/deep/s/clip004.onsets").exists()
    Path("out/deep/s/clip001.onsets").unlink()
    Path("out/deep/s/clip002.onsets").write_text("0.123\n")
    assert run("detect in -o out --archives --skip-existing --summary s.csv").err.startswith(
        "1 done, 5 skipped"
    )
    assert Path("out/deep/s/clip002.onsets").read_text() == "0.123\n"
    lines = Path("s.csv").read_text().splitlines()
    assert len(lines) == 7 and lines[4].startswith(
        '"in/deep/s.tar/clip002.wav","out/deep/s/clip002.onsets","",1'
    )


@pytest.mark.parametrize(
    "pattern", ["'d/s-{08..10}.tar'", "'d/*.tar'", "'d/s-{08,09}.t?r' 'd/**/s-1*'", "'d/*'"]
)
def test_brace_ranges_and_globs(run, pattern):
    for number in (8, 9, 10):
        write_archive(f"d/s-{number:02}.tar", clip_bytes(1, number))
    Path("d/README").write_text("passed over")
    run(f"detect {pattern} -o all.parquet")
    assert list(table_rows("all.parquet")) == [f"d/s-{n:02}.tar/clip{n:03}.wav" for n in (8, 9, 10)]


def test_a_name_that_looks_like_a_pattern_is_taken_as_it_is(run):
    write_loose(".", dict(zip(["a[1].wav", "{x,y}.wav", "b{.wav"], CLIPS.values(), strict=False)))
    assert run("detect 'a[1].wav' '{x,y}.wav' 'b{.wav' -o out").err.startswith("3 done")
    assert "over 1,000,000 names" in run("detect '{0..99}{0..99}{0..999}.wav' -o out", 2).err


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("m.csv", "audio,set,id\nclip000.wav,a,x\nclip001.wav,a,y\n", ""),
        ("m.csv", "id;take\r\nx;clip000.wav\r\ny;clip001.wav\r\n", "--audio-column take"),
        (
            "m.jsonl",
            '{"audio_filepath": "clip000.wav", "id": "x"}\n\n{"audio_filepath": "clip001.wav", "id": "y"}',
            "",
        ),
        (
            "m.jsonl",
            '\ufeff{"audio": {"path": "clip000.wav"}, "id": "x"}\r\n{"audio": "clip001.wav", "id": "y"}',
            "",
        ),
    ],
)
def test_manifests(run, name, text, options):
    write_loose("d", CLIPS)
    Path("d", name).write_bytes(text.encode())
    run(f"detect d/{name} -o a.parquet {options}")
    assert list(table_rows("a.parquet")) == ["d/clip000.wav", "d/clip001.wav"]
    run(f"detect {'--list' * (not options)} d/{name} -o b.parquet --key-column id {options}")
    assert list(table_rows("b.parquet")) == ["x", "y"]


def test_a_bad_line_of_json_costs_only_itself(run):
    write_loose(".", CLIPS)
    Path("m.jsonl").write_text(
        '{"audio": \n{"audio": "clip000.wav"}\n[3]\n{"audio": 4}\n{"audio": "clip001.wav"}\n'
    )
    assert "2 done, 0 skipped, 3 failed" in run("detect m.jsonl -o a.parquet", 1).err
    assert list(errors("a.parquet")) == ["m.jsonl:1", "m.jsonl:3", "m.jsonl:4"]
    assert (
        "m.jsonl:1: is not a JSON object with 'sound'"
        in run("detect m.jsonl -o x --audio-column sound", 1).err
    )


def test_a_file_that_is_no_manifest_costs_only_itself(run):
    write_loose(".", CLIPS | {"clip000.json": b'{"caption": "a"}', "notes.csv": b"a,b\n1,2\n"})
    printed = run("detect clip000.json clip000.wav notes.csv -o all.parquet", 1).err
    assert [line.split(": ")[2] for line in printed.splitlines()[:-1]] == ["clip000.json:1", "notes.csv"]
    assert list(table_rows("all.parquet")) == ["clip000.wav"]


def test_an_archive_and_a_folder_of_its_name_do_not_share_outputs(run):
    write_loose("in/s", clip_bytes(1))
    write_archive("in/s.tar", {"clip000.wav": CLIPS[NAMES[1]]})
    for done in ("2 done", "0 done"):
        assert run("detect in --archives -o out --skip-existing").err.startswith(done)
    assert sorted(contents("out")) == ["s.tar/clip000.onsets", "s/clip000.onsets"]


def test_parquet_columns_are_found_or_chosen(run):
    def write(name, **columns):
        pyarrow.parquet.write_table(pyarrow.table(columns), name)

    one, two = list(CLIPS.values())[:2]
    write("plain.parquet", sound=[one, two])
    write("two.parquet", id=[7, 8], clean=[one, two], noisy=[two, None])
    write("none.parquet", text=["a"])
    err = run("detect plain.parquet two.parquet none.parquet -o a.parquet", 1).err
    assert "any of clean, noisy; choose with --audio-column" in err and "no column holds" in err
    run("detect two.parquet -o b.parquet --audio-column noisy --key-column id", 1)
    first, second = table_rows("b.parquet").values()
    assert (first["key"], first["times"]) == ("7", table_rows("a.parquet")["plain.parquet/1"]["times"])
    assert second["key"] == "8" and second["error"].startswith("holds no audio bytes")
    assert "has no column 'nope'" in run("detect two.parquet -o c.parquet --audio-column nope", 1).err


def test_keys_are_unique(run):
    write_archive(
        "a.tar", [("x.wav", CLIPS[NAMES[0]]), ("x.wav", CLIPS[NAMES[1]]), ("X.flac", CLIPS[NAMES[2]])]
    )
    write_archive("b/a.tar", [("x.wav", CLIPS[NAMES[3]])])
    run("detect a.tar b/a.tar a.tar -o all.parquet")
    assert list(table_rows("all.parquet")) == [
        "a.tar/x.wav",
        "a.tar/x.wav#2",
        "a.tar/X.flac",
        "b/a.tar/x.wav",
    ]
    run("detect a.tar b/a.tar -o out")
    assert len(contents("out")) == 4
    for name in ("p.parquet", "q.parquet"):
        write_archive(name, clip_bytes(2))
    assert "are not unique" in run("detect p.parquet q.parquet --key-column text -o all.parquet").err
    assert list(table_rows("all.parquet"))[1:3] == ["p.parquet/la#2", "q.parquet/la"]


@pytest.mark.parametrize("name", ["s.tar", "s.zip", "s.parquet"])
def test_a_bad_member_costs_its_row(run, monkeypatch, name):
    monkeypatch.setattr(archives, "MAX_MEMBER_BYTES", 1 << 20)
    members = [
        *clip_bytes(1).items(),
        ("text.wav", b"text" * 99),
        ("big.wav", bytes((1 << 20) + 1)),
        *clip_bytes(1, 1).items(),
    ]
    write_archive(name, members)
    assert f"error: {name}/text.wav: not an audio file" in run(f"detect {name} -f parquet -o out", 1).err
    assert errors("out")[f"{name}/big.wav"] == "unpacks to 2 MiB, over the limit of 1 MiB"
    assert len(errors("out")) == 2 and len(table_rows("out")) == 4
    assert "0 done, 2 skipped, 2 failed" in run(f"detect {name} -f parquet -o out --skip-existing", 1).err


def test_a_zip_member_with_a_wrong_checksum_and_a_link_in_a_tar(run):
    data = bytearray(write_archive("s.zip", CLIPS).read_bytes())
    data[len(data) // 2] ^= 0xFF
    Path("s.zip").write_bytes(data)
    with tarfile.open(write_archive("s.tar", clip_bytes(1)), "a") as tar:
        link = tarfile.TarInfo("link.wav")
        link.type, link.linkname = tarfile.SYMTYPE, "clip000.wav"
        tar.addfile(link)
    run("detect s.zip s.tar -o all.parquet", 1)
    assert [cause.split()[:3] for cause in errors("all.parquet").values()] == [
        ["cannot", "be", "unpacked"],
        ["is", "a", "link,"],
    ]


@pytest.mark.parametrize(
    "damage", ["in a member", "between members", "in a header", "header", "gzip", "checksum"]
)
def test_a_cut_or_damaged_tar_costs_its_remainder_and_is_done_again(run, damage):
    whole = write_archive("s.tar", CLIPS).read_bytes()
    with tarfile.open("s.tar") as tar:
        third = tar.getmembers()[2].offset
    packed = gzip.compress(whole, 0)
    Path("s.tar").write_bytes(
        {
            "in a member": whole[: third + 9000],
            "between members": whole[:third],
            "in a header": whole[: third + 100],
            "header": whole[:third] + b"?" + whole[third + 1 :],
            "gzip": packed[: third + 40_000],
            "checksum": packed[:-6] + b"??" + packed[-4:],
        }[damage]
    )
    write_archive("t.tar", clip_bytes(1))
    line = "detect s.tar t.tar -f parquet -o out --skip-existing"
    read = 5 if damage == "checksum" else 2
    assert f"nothing after its first {read} recordings" in run(line, 1).err
    assert list(errors("out")) == ["s.tar"] and len(table_rows("out")) == read + 2
    Path("s.tar").write_bytes(whole)
    assert run(line).err.startswith("5 done, 1 skipped") and len(table_rows("out")) == 6


def test_tars_and_gzip_streams_that_were_joined_are_read_whole(run):
    parts = [write_archive("s.tar.gz", clip_bytes(2, first)).read_bytes() for first in (0, 2)]
    Path("s.tar.gz").write_bytes(b"".join(parts))
    assert run("detect s.tar.gz -o all.parquet").err.startswith("4 done")


@pytest.mark.parametrize("name", ["s.tar", "s.tgz", "s.zip", "s.parquet"])
@pytest.mark.parametrize("data", [None, b"", b"something else" * 99])
def test_a_file_that_is_no_archive_gets_one_line(run, name, data):
    if data is not None:
        Path(name).write_bytes(data)
    error, closing = run(f"detect {name} -o out", 1).err.splitlines()
    assert error.startswith(f"torchonset: error: {name}: ") and "1 failed" in closing


@pytest.mark.parametrize("name", ["s.tar", "s.zip", "s.parquet"])
def test_no_member_writes_outside_the_output_folder(run, tmp_path, name):
    names = ["../../up.wav", f"{tmp_path}/root.wav", "a/../../../b.wav", "..\\..\\c.wav", "C:/d.wav"]
    write_archive(name, zip(names, CLIPS.values(), strict=True))
    run(f"detect {name} -o deep/out")
    assert len(contents("deep/out/s")) == 5 and len(contents(".")) == 6


@pytest.mark.skipif(sys.platform != "linux", reason="needs long paths and links")
@pytest.mark.slow
def test_an_unreadable_folder_a_looping_link_and_a_deep_tree_cost_one_line_each(run, monkeypatch):
    write_loose("in/lost+found", CLIPS)
    write_loose("in", clip_bytes(2))
    Path("in/loop.wav").symlink_to("loop.wav")
    Path("out").mkdir()
    Path("out/clip001.onsets").symlink_to("clip001.onsets")
    write_archive("s.tar", {"d/" * 3000 + "a.wav": CLIPS[NAMES[0]]})
    deep = Path("in", *["d"] * 1100)
    for folder in [*deep.parents[::-1], deep]:
        folder.mkdir(exist_ok=True)
    (deep / "a.wav").write_bytes(CLIPS[NAMES[0]])
    scandir = os.scandir

    def unless_lost(path):
        if "lost" in os.fspath(path):
            raise PermissionError(13, "Permission denied", os.fspath(path))
        return scandir(path)

    try:
        with monkeypatch.context() as patch:
            patch.setattr(os, "scandir", unless_lost)
            for options in ("", "--skip-existing --summary s.csv"):
                *lines, closing = run(f"detect in s.tar -o out {options}", 1).err.splitlines()
                assert [line.split(": ")[2][:15] for line in lines] == [
                    "in/lost+found",
                    "in/clip001.wav",
                    "in/loop.wav",
                    "s.tar/d/d/d/d/d",
                ]
        assert closing.startswith("0 done, 2 skipped, 3 failed")
    finally:  # pytest cannot remove a tree this deep
        subprocess.run(["rm", "-rf", "in", "out"], check=True)


def test_detect_many_takes_bytes_files_and_samples_with_their_keys(run):
    write_loose(".", CLIPS)
    write_archive("s.zip", CLIPS)
    data = CLIPS[NAMES[1]]
    samples, rate = soundfile.read(NAMES[1], dtype="float32")

    def sources():
        yield NAMES[1]
        yield "bytes", data
        with io.BytesIO(data) as file:
            yield "file", file
        buffer = samples.copy()
        yield 7, (buffer, rate)
        buffer[:] = 0
        yield "tensor", (torch.from_numpy(samples), rate)
        yield "cell", {"array": samples, "sampling_rate": rate}
        yield "cell of bytes", {"bytes": data, "path": "a.wav"}
        yield "bad", b"no audio" * 9
        yield Path("s.zip")

    results = list(detect_many(sources(), method="hfc", workers=0))
    keys = [
        NAMES[1],
        "bytes",
        "file",
        7,
        "tensor",
        "cell",
        "cell of bytes",
        "bad",
        *(f"s.zip/{name}" for name in NAMES),
    ]
    assert [result.key for result in results] == keys and results[0].path == Path(NAMES[1])
    assert str(results[7].error).startswith("bad: not an audio file") and len(results[0].onsets.times)
    for result in (*results[1:7], results[9]):
        np.testing.assert_allclose(result.onsets.times, results[0].onsets.times, atol=1e-5)
    for wrong in (3, ("key", 3), ("key", io.StringIO("text"))):
        with pytest.raises(UsageError):
            list(detect_many([wrong], method="hfc", workers=0))


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.slow
def test_detect_many_reads_an_endless_iterator_only_a_little_ahead(monkeypatch, workers):
    monkeypatch.setattr(inputs, "GROUP_FILES", 4)
    taken = itertools.count()
    results = detect_many(((str(n), CLIPS[NAMES[0]]) for n in taken), method="hfc", workers=workers)
    assert [result.key for result in itertools.islice(results, 10)] == list("0123456789")
    results.close()
    assert next(taken) < 60


def test_classify_reads_the_same_inputs(run):
    write_loose("loose", clip_bytes(2))
    write_archive("s.tar", clip_bytes(2))
    Path("list.txt").write_text("s.tar\n")
    lines = [json.loads(line) for line in run("classify loose --list list.txt --json").out.splitlines()]
    assert [line["path"] for line in lines] == [
        f"{each}/{name}" for each in ("loose", "s.tar") for name in NAMES[:2]
    ]
    assert lines[1]["probabilities"] == pytest.approx(lines[3]["probabilities"], abs=1e-5)
    run("classify s.tar -o out")
    row = table_rows("out")["s.tar/clip001.wav"]
    assert (row["family"], row["duration"]) == (lines[3]["family"], 0.9)
    assert row["probabilities"] == pytest.approx(lines[3]["probabilities"], abs=1e-5)
    assert run("classify s.tar loose -o out --skip-existing").err.startswith("2 done, 2 skipped")
    run("classify s.tar -o every.parquet --every 0.5")
    row = table_rows("every.parquet")["s.tar/clip001.wav"]
    assert row["start"] == [0, 0.5] and len(row["family"]) == len(row["probabilities"]) == 2


@pytest.mark.parametrize("name", ["s.tar", "s.tar.gz"])
def test_a_hard_link_in_a_tar_gives_the_onsets_of_its_file(run, name):
    write_loose("in", CLIPS)
    os.link("in/clip001.wav", "in/twin.wav")
    with tarfile.open(name, "w:gz" if "gz" in name else "w") as tar:
        tar.add("in")
    run(f"detect {name} -o all.parquet")
    times = times_by_clip(table_rows("all.parquet"))
    assert len(times) == 6 and times["twin"] == pytest.approx(times["clip001"], abs=1e-5) != times["clip000"]


def test_the_closing_line_counts_what_was_passed_over(run):
    clip = CLIPS[NAMES[0]]
    write_loose("in", {"a.wav": clip, "b.shn": b"", "c.SHN": b"", ".d.wav": clip})
    write_archive("in/s.tar", {"a.wav": clip, "a.txt": b"", "._a.wav": b"", "inner.zip": b""})
    assert run("detect in -o out").err.endswith("; passed over 2 .shn, 1 hidden, 1 .tar\n")
    counts = run("detect in --archives -o out").err.strip().rpartition("passed over ")[2].split(", ")
    assert sorted(counts) == ["1 .txt", "1 .zip", "2 .shn", "2 hidden"]


def test_a_sphere_file_in_a_folder_is_a_recording(run):
    write_loose("in", clip_bytes(1))
    soundfile.write("in/talk.sph", *soundfile.read("in/clip000.wav"), format="NIST")
    run("detect in -o all.parquet")
    times = times_by_clip(table_rows("all.parquet"))
    assert times["talk"] == pytest.approx(times["clip000"], abs=1e-4) != []


def test_a_tab_or_a_line_break_in_a_name_breaks_no_row_of_classify(run):
    write_archive("s.tar", zip(["a\tb.wav", "c\nd.wav", "e\x1b[2J.wav"], CLIPS.values(), strict=False))
    rows = [line.split("\t") for line in run("classify s.tar").out.splitlines()]
    assert [len(row) for row in rows] == [3, 3, 3] and all(row[0].isprintable() for row in rows)
    assert json.loads(run("classify s.tar --json").out.splitlines()[1])["path"] == "s.tar/c\nd.wav"
