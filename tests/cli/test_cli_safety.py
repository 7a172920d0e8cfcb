"""Ordinary commands that meet a user's own files, corrections and consoles."""

import io
import json
import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import pytest
from corpus_support import contents, write_clip

from torchonset.cli import main
from torchonset.corpus import folder as outputs


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_clip("c/a.flac", 1.5)

    def run(line, code=0):
        command, *words = shlex.split(line)
        extra = ["--workers", "0"] if command == "detect" else []
        assert main([command, *words, *extra]) == code
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("detect c/a.flac -o a.onsets", "a.onsets"),
        ("detect c/a.flac -o song.mid", "song.mid"),
        ("detect c -o labels/", "labels/a.onsets"),
        ("detect c --summary manifest.csv", "manifest.csv"),
        ("clicks c/a.flac -o b.flac", "b.flac"),
        ("plot c/a.flac -o a.png", "a.png"),
        ("demo -o c", "c/demo.wav"),
        ("demo -o c", "c/demo.onsets"),
    ],
)
def test_a_users_file_is_moved_aside_once_unless_forced(run, line, name):
    path, line = Path(name), f"{line} -m spectral-flux"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"mine")
    assert f"kept as {path.name}.backup" in run(line).err
    assert "backup" not in run(line if "demo" in line else f"{line} -t 1e9").err
    path.write_bytes(b"given up")
    assert "backup" not in run(f"{line} --force").err
    assert [each.read_bytes() for each in Path().rglob("*.backup*")] == [b"mine"]
    assert path.read_bytes() != b"given up"


def test_slice_overwrite_leaves_other_recordings(run):
    mine = {name: write_clip(name, 0.2).read_bytes() for name in ("c/a_20240131.flac", "c/a_2025.wav")}
    for threshold in (0.01, 1e9):
        run(f"slice c/a.flac -o c --overwrite -m spectral-flux -t {threshold}")
    assert {name: Path(name).read_bytes() for name in mine} == mine


@pytest.mark.parametrize("saved_anew", [False, True])
def test_a_correction_is_kept_by_skip_existing_and_else_moved_aside(run, saved_anew):
    detect, output = "detect c -o c -m spectral-flux", Path("c/a.onsets")
    run(detect)
    if saved_anew:
        output.unlink()
    output.write_text("0.123\n")
    os.utime("c/a.flac", (1, 1))
    assert "keeping 1 that you edited" in run(f"{detect} --skip-existing -t 2").err
    assert output.read_text() == "0.123\n"
    assert "was edited" in run(detect).err
    assert Path("c/a.onsets.backup").read_text() == "0.123\n" != output.read_text()


def test_a_copied_folder_still_knows_its_outputs(run):
    run("detect c -o out -m spectral-flux")
    shutil.copytree("out", "copy", copy_function=shutil.copyfile)
    assert run("detect c -o copy -m spectral-flux -t 1e9 --skip-existing").err.startswith("1 done")
    assert contents("copy").keys() == {"a.onsets"}


@pytest.mark.parametrize("edited", [False, True])
def test_outputs_of_the_first_release_are_never_lost(run, edited):
    entry = {
        "output": "a.onsets",
        "input": "/a.flac",
        "size": 1,
        "modified_ns": 2,
        "recipe": "r",
        "onsets": 1,
    }
    text = "0.500000\n" + "0.9\n" * edited
    Path("c/a.onsets").write_text(text)
    Path("c", ".torchonset-journal").write_text(
        f'{{"format": "torchonset.journal", "version": 1}}\n{json.dumps(entry)}\n'
    )
    Path("c/a.txt").write_text("0.3\n")
    assert "c/a.txt: is used, but a.onsets holds" in run("evaluate c -m spectral-flux").err
    # That journal has no digests, so nothing tells an edited output from another, and both stay.
    assert "1 skipped" in run("detect c -o c -m spectral-flux --skip-existing").err
    assert Path("c/a.onsets").read_text() == text
    run("detect c -o c -m spectral-flux --force")
    assert Path("c/a.onsets").read_text() != text


def test_evaluate_never_scores_the_model_against_itself_in_silence(run):
    run("detect c -o c -m spectral-flux")
    assert "a.onsets: is unedited detector output" in run("evaluate c -m spectral-flux").err
    Path("c/a.txt").write_text("0.05\n")
    for line in ("evaluate c -m spectral-flux", "evaluate c c"):
        assert json.loads(run(f"{line} --json").out)["results"][0]["pooled"]["f_measure"] == 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_run_says_how_to_go_on_and_leaves_nothing_partial(run, monkeypatch, number):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "render_onsets", lambda *_: signal.raise_signal(number))
        assert (
            "--skip-existing" in run("detect c -o out --summary out/s.csv -m spectral-flux", 128 + number).err
        )
    signal.signal(signal.SIGINT, before)
    assert not contents("out") and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert run("detect c -o out --skip-existing -m spectral-flux").err.startswith("1 done")


@pytest.mark.parametrize("line", ["classify c", "evaluate c c"])
def test_a_name_outside_the_consoles_code_page(run, monkeypatch, line):
    Path("c/a.flac").rename("c/é琴.flac")
    Path("c/é琴.onsets").write_text("0.3\n")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    run(line)
    assert b"\xe9\\u7434" in console.buffer.getvalue()


def test_commands_take_the_time_column_and_its_units(run):
    Path("t.csv").write_text("file,n,tick\na.flac,1,30\na.flac,2,60\nb.flac,3,90\n")
    Path("a.onsets").write_text("0.3\n0.6\n")
    options = "--time-column tick --time-units 100"
    assert (
        json.loads(run(f"evaluate t.csv a.onsets {options} --json").out)["results"][0]["pooled"]["f_measure"]
        == 1
    )
    assert "2 clicks" in run(f"clicks c/a.flac --onsets t.csv -o x.wav {options}").err
    assert "3 slices" in run(f"slice c/a.flac --onsets t.csv -o s {options}").err
    assert "unknown units" in run("evaluate t.csv a.onsets --time-units beats", 2).err
