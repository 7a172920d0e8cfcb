"""The layouts of speech and music corpora, and the columns that join a table back to them."""

import gzip
import json
import re
from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile
import torch
from corpus_support import PHRASE, SAMPLE_RATE, clip_bytes, table_rows, write_archive, write_clip, write_loose

import torchonset
from torchonset.corpus import analyse_file, detect_many
from torchonset.fusion.head import FusionHead
from torchonset.fusion.settings import HeadSettings, InputSettings
from torchonset.inference.inputs import AudioInput

CLIPS = clip_bytes(3)
STRETCHES = [(3.5, 5.25), (0.0, 2.0), (1.5, 3.0)]


def write_lines(path, rows):
    data = "".join(json.dumps(row) + "\n" for row in rows).encode()
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(gzip.compress(data) if str(path).endswith(".gz") else data)


def recording(path, channels=(0,)):
    return {
        "id": "r",
        "sources": [{"type": "file", "channels": list(channels), "source": path}],
        "duration": 6,
    }


def times(path):
    return [row["times"] for row in table_rows(path).values()]


def expected(path, **options):
    return pytest.approx(torchonset.detect(path, method="hfc", **options).tolist(), abs=1e-4)


@pytest.fixture
def decodings(monkeypatch):
    """The sources that were opened to be decoded."""
    opened, open_input = [], AudioInput.opened
    monkeypatch.setattr(AudioInput, "opened", lambda audio: opened.append(audio.source) or open_input(audio))
    return opened


def samples_cell(name):
    return {"array": soundfile.read(f"d/clips/{name}", dtype="float32")[0], "sampling_rate": SAMPLE_RATE}


LAYOUTS = {
    "nemo.json": lambda name: {"audio_filepath": f"clips/{name}", "duration": 0.5, "text": ""},
    "nemo-from-here.json": lambda name: {"audio_filepath": f"d/clips/{name}"},
    "recordings.jsonl.gz": lambda name: recording(f"d/clips/{name}"),
    "metadata.jsonl": lambda name: {"file_name": f"clips/{name}"},
    "samples.jsonl": lambda name: {
        "audio": samples_cell(name) | {"array": samples_cell(name)["array"].tolist()}
    },
    "samples.parquet": lambda name: {"audio": samples_cell(name)},
    "channels.parquet": lambda name: {
        "audio": samples_cell(name) | {"array": [samples_cell(name)["array"]] * 2}
    },
    "cells.parquet": lambda name: {"audio": {"bytes": None, "path": f"clips/{name}"}},
    "paths.parquet": lambda name: {"audio": f"clips/{name}"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_a_row_for_each_recording(run, layout):
    write_loose("d/clips", CLIPS)
    rows = list(map(LAYOUTS[layout], CLIPS))
    if layout.endswith(".parquet"):
        cell = pa.schema({"audio": pa.struct({"bytes": pa.binary(), "path": pa.string()})})
        pq.write_table(pa.Table.from_pylist(rows, cell if layout == "cells.parquet" else None), f"d/{layout}")
    else:
        write_lines(f"d/{layout}", rows)
    run(line := f"detect d/{layout} -o all.parquet --skip-existing")
    assert times("all.parquet") == [expected(f"d/clips/{name}") for name in CLIPS]
    assert run(line).err.startswith("0 done, 3 skipped")


@pytest.mark.parametrize("sentences", [['"Play it', "plain", 'again"'], ["a", '"Yes," she said.', '5" long']])
def test_common_voice_keeps_its_audio_in_clips_and_quotes_nothing(run, sentences):
    write_loose("d/clips", CLIPS)
    rows = [
        f"00{at}\t{name}\t{sentence}\t{at}"
        for at, (name, sentence) in enumerate(zip(CLIPS, sentences, strict=True))
    ]
    Path("d/validated.tsv").write_text("\n".join(["client_id\tpath\tSentence\tup_votes", *rows]))
    run("detect d/validated.tsv -o all.parquet --keep client_id,sentence,up_votes")
    kept = [list(row.values())[-3:] for row in table_rows("all.parquet").values()]
    assert kept == [[f"00{at}", sentence, at] for at, sentence in enumerate(sentences)]


@pytest.mark.parametrize("name", ["nemo.jsonl", "cuts.jsonl.gz", "ends.csv", "ends.parquet"])
def test_a_row_with_a_stretch_is_that_stretch_and_its_file_is_decoded_once(run, decodings, name):
    write_clip("take.flac", 6)
    ends = [{"path": "take.flac", "start": start, "end": end} for start, end in STRETCHES]
    if name == "nemo.jsonl":
        write_lines(
            name, ({"audio_filepath": "take.flac", "offset": a, "duration": b - a} for a, b in STRETCHES)
        )
    elif name == "cuts.jsonl.gz":
        write_lines(
            name,
            (
                {"start": a, "duration": b - a, "channel": 0, "recording": recording("take.flac")}
                for a, b in STRETCHES
            ),
        )
    elif name == "ends.csv":
        Path(name).write_text(
            "File;Start;End\n" + "".join(f"take.flac;{a};{b}\n".replace(".5", ",5") for a, b in STRETCHES)
        )
    else:
        pq.write_table(pa.Table.from_pylist(ends), name)
    run(f"detect {name} -o all.parquet")
    assert decodings.count(Path("take.flac")) == 1
    assert list(table_rows("all.parquet")) == ["take.flac#t=3.5,5.25", "take.flac#t=0,2", "take.flac#t=1.5,3"]
    assert times("all.parquet") == [expected("take.flac", start=start, end=end) for start, end in STRETCHES]
    run(f"detect {name} -o out")
    assert np.loadtxt("out/take.1.5-3.onsets").tolist() == expected("take.flac", start=1.5, end=3)


def test_two_manifests_add_their_stretches_of_one_file_and_a_bad_row_costs_only_itself(run):
    write_clip("take.flac", 6)
    write_lines("a.jsonl", [{"audio": "take.flac", "offset": 0, "duration": 2}])
    rows = [{"offset": 2}, {"offset": "soon"}, {"offset": 9}, {"start": 3, "end": 1}, {"offset": -1}]
    write_lines("b.jsonl", [{"audio": "take.flac"} | row for row in rows])
    run("detect a.jsonl -f parquet -o out")
    assert "1 done, 0 skipped, 4 failed" in run("detect b.jsonl -f parquet -o out", 1).err
    assert [key for key, row in sorted(table_rows("out").items()) if row["times"]] == [
        "take.flac#t=0,2",
        "take.flac#t=2",
    ]


def test_stretches_in_columns_of_other_names_are_not_taken_for_the_whole_file_in_silence(run):
    write_clip("take.flac", 2)
    Path("m.csv").write_text("audio,from,to\ntake.flac,0,1\ntake.flac,1,2\n")
    assert "call their columns start and end" in run("detect m.csv -o all.parquet").err


def test_a_cut_takes_its_channel(run):
    soundfile.write("two.wav", np.outer(PHRASE[:88200], [0, 1]), SAMPLE_RATE)
    write_lines(
        "cuts.jsonl",
        (
            {"start": 0, "duration": 2, "channel": at, "recording": recording("two.wav", (0, 1))}
            for at in (0, 1)
        ),
    )
    run("detect cuts.jsonl -o all.parquet")
    assert list(map(bool, times("all.parquet"))) == [False, True]


def write_corpus(layout):
    """Write the clips with an integer `id` and a `caption`, and give the input to name."""
    about = [{"id": 10**17 + at, "caption": text} for at, text in enumerate(["=1+1", "007", 'été, "x"'])]
    if layout == "webdataset":
        for shard, (name, data) in enumerate(CLIPS.items()):
            sample = [(name, data), (name.replace("wav", "json"), json.dumps(about[shard]).encode())]
            write_archive(f"in/{shard}.tar", sample[:: -1 if shard == 1 else 1])
        return about, "'in/*.tar'"
    if layout == "hugging face":
        rows = [
            row | {"audio": {"bytes": data, "path": None}}
            for row, data in zip(about, CLIPS.values(), strict=True)
        ]
        pq.write_table(pa.Table.from_pylist(rows), "in.parquet")
        return about, "in.parquet"
    write_loose(".", CLIPS)
    write_lines("in.json", [row | {"audio_filepath": name} for row, name in zip(about, CLIPS, strict=True)])
    return about, "in.json"


@pytest.mark.parametrize("output", ["out -f parquet", "all.parquet"])
@pytest.mark.parametrize("layout", ["webdataset", "hugging face", "nemo"])
def test_pandas_merges_the_table_with_the_original_on_its_integer_id(run, layout, output):
    pandas = pytest.importorskip("pandas")
    about, named = write_corpus(layout)
    run(f"detect {named} --keep id,caption --key-column id -o {output}")
    merged = pandas.DataFrame(about).merge(
        pandas.read_parquet(output.split()[0]), on="id", validate="one_to_one"
    )
    assert merged["id"].dtype == np.int64 and list(merged["caption_x"]) == list(merged["caption_y"])
    assert (
        list(merged["key"]) == [str(row["id"]) for row in about] and len(set(map(str, merged["times"]))) == 3
    )
    results = detect_many(named.strip("'"), method="hfc", keep=["id", "caption"], workers=0)
    assert [result.kept for result in results] == about


def test_the_manuals_three_corpora_go_to_one_table_that_merges_with_each(run):
    pytest.importorskip("pandas")
    page = (Path(__file__).parents[2] / "docs" / "corpora.md").read_text()
    command, code = re.search(r"torchonset (detect 'webdataset.*?)```.*?```py\n(.*?)```", page, re.S).groups()
    (one, two, three), cells = CLIPS, [{"bytes": data, "path": name} for name, data in CLIPS.items()]
    write_archive("webdataset/shard-000.tar", {"1.json": b'{"id": 1}', "1.wav": CLIPS[one]})
    Path("huggingface").mkdir()
    pq.write_table(
        pa.table({"id": [2], "caption": ["a"], "audio": cells[1:2]}), "huggingface/train-0.parquet"
    )
    write_loose("nemo", CLIPS)
    write_lines("nemo/train_manifest.json", [{"id": 3, "audio_filepath": three, "duration": 0.9}])
    run(command.replace("\\\n", "").replace("099", "000"))
    exec(code, names := {})
    assert [list(each["id"]) for each in names["merged"]] == [[1], [2], [3]]
    found = [list(each["times"][0]) for each in names["merged"]]
    assert found == [expected(f"nemo/{name}") for name in (one, two, three)]


def test_kept_columns_have_their_types_and_never_hide_our_own(run):
    columns = {
        "n": pa.array([1, None], pa.int16()),
        "day": [date(2020, 1, 2), None],
        "tags": [["a"], []],
        "duration": ["x", "y"],
    }
    pq.write_table(original := pa.table(columns | {"audio": list(CLIPS.values())[:2]}), "in.parquet")
    run("detect in.parquet --keep all -o all.parquet")
    found = pq.read_table("all.parquet")
    assert (
        found.select(["n", "day", "tags"]).equals(original.select(["n", "day", "tags"]))
        and "audio" not in found.schema.names
    )
    assert found["source_duration"].to_pylist() == ["x", "y"] and found["duration"].to_pylist() == [0.9, 0.9]
    assert "has no column 'nope'" in run("detect in.parquet --keep nope -o x.parquet", 1).err


@pytest.mark.parametrize("output", ["out -f parquet", "all.parquet"])
def test_fields_that_differ_between_shards_make_one_table(run, output):
    samples = [{"n": 1, "note": None, "mixed": 1}, {"n": 2.5, "note": "a", "mixed": "b", "more": {}}, None]
    for at, (fields, data) in enumerate(zip(samples, CLIPS.values(), strict=True)):
        write_archive(
            f"{at}.tar", {"a.wav": data} | ({"a.json": json.dumps(fields).encode()} if fields else {})
        )
    Path("3.tar").write_bytes(b"broken")
    for named in ("0.tar", "'{1..3}.tar'"):
        run(f"detect {named} --keep all --skip-existing -o {output}", int("3" in named))
    rows = sorted(table_rows(output.split()[0]).items())
    assert [[row[name] for name in ("n", "note", "mixed", "more")] for _, row in rows] == [
        [1, None, "1", None],
        [2.5, "a", "b", "{}"],
        *[[None] * 4] * 2,
    ]


@pytest.mark.parametrize("named", ["'in/*.tar'", "loose"])
def test_a_name_to_keep_that_no_input_has_is_reported(run, named):
    write_corpus("webdataset")
    write_loose("loose", CLIPS)
    assert "--keep captoin: is in none" in run(f"detect {named} --keep captoin -o all.parquet").err
    assert "--keep" not in run("detect 'in/*.tar' --keep caption -o other.parquet").err


def test_each_caption_of_a_file_has_its_row_and_a_changed_one_is_not_left_stale(run):
    write_loose(".", CLIPS)
    for second in ("b", "c"):
        write_lines("m.jsonl", [{"audio": "clip000.wav", "caption": text} for text in ("a", second)])
        run("detect m.jsonl --keep caption -o all.parquet --skip-existing")
        assert {key: row["caption"] for key, row in table_rows("all.parquet").items()} == {
            "clip000.wav": "a",
            "clip000.wav#2": second,
        }


def test_the_family_comes_from_the_same_decoding(run, decodings):
    write_clip("take.flac", 3)
    run("detect take.flac --family --curve 50 -o both.parquet")
    assert decodings.count(Path("take.flac")) == 1
    run("classify take.flac -o alone.parquet")
    (both,), (alone,) = (table_rows(name).values() for name in ("both.parquet", "alone.parquet"))
    assert both["family"] == alone["family"] and both["times"] == expected("take.flac")
    assert both["probabilities"] == pytest.approx(alone["probabilities"], abs=1e-5)
    (result,) = detect_many("take.flac", method="hfc", family=True, curve=50, workers=0)
    assert result.family == both["family"] and result.curve.tolist() == both["curve"]


@pytest.mark.parametrize("rate", [12.5, 50, 75, 250])
def test_no_peak_falls_between_the_frames_of_the_curve(run, rate):
    write_clip("take.flac", 4)
    run(f"detect take.flac --curve {rate} -o all.parquet")
    (row,) = table_rows("all.parquet").values()
    curve, strength = (
        np.array(row["curve"]),
        analyse_file(torchonset.create_detector("hfc"), "take.flac").strength,
    )
    assert len(curve) == int(4 * rate) + 1 and curve.max() == pytest.approx(strength.max().item(), rel=1e-4)
    for time, height in zip(row["times"], row["strengths"], strict=True):
        near = np.abs(np.arange(len(curve)) / rate - time) <= 0.5 / rate + 0.005
        assert curve[near].max() >= height


def test_labels_and_precise_marks_are_columns_and_a_label_stays_text(run):
    torch.manual_seed(0)
    head = FusionHead(HeadSettings((InputSettings("spectrum"),), classes=("007", "=A1")))
    torchonset.save_detector(head, "own.safetensors")
    write_clip("take.flac", 2)
    run("detect take.flac gone.wav -m learned --checkpoint own.safetensors -t 0 --precise -o all.parquet", 1)
    row, failed = table_rows("all.parquet").values()
    assert set(row["label"]) == {"007", "=A1"} and failed["label"] is None
    assert len(row["label"]) == len(row["precise"]) == len(row["times"]) and {
        type(each) for each in row["precise"]
    } == {bool}


def test_a_manifests_numbers_are_numbers_only_where_that_changes_no_text(run):
    write_loose(".", CLIPS)
    Path("m.csv").write_text("audio,version,gain,n\nclip000.wav,1.10,2,\nclip001.wav,1.1,-0.5,3\n")
    run("detect m.csv --keep all --key-column version -o all.parquet")
    assert [list(row.values())[-3:] for row in table_rows("all.parquet").values()] == [
        ["1.10", 2, None],
        ["1.1", -0.5, 3],
    ]
    assert list(table_rows("all.parquet")) == ["1.10", "1.1"]
