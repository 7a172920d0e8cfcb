"""The command line's frame, and the evaluate, plot, clicks, slice, methods and demo commands."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from matplotlib.figure import Figure
from matplotlib.image import imread

import torchonset
from torchonset.cli import COMMANDS, main
from torchonset.cli.groups import Hardware, Models
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.io.annotations import read_onsets
from torchonset.io.annotations.labels import Labels, write_labels
from torchonset.plot import plot_onsets
from torchonset.tools.overview import MinMaxColumns, SpectrumWindows, feed

SAMPLES, TRUTH = synthesise_phrase()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in a folder that holds take.flac and take.onsets."""
    monkeypatch.chdir(tmp_path)
    soundfile.write("take.flac", SAMPLES, SAMPLE_RATE)
    np.savetxt("take.onsets", TRUTH, "%.6f")

    def run(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return run


def create(files):
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(content)


def test_help_does_not_import_torch():
    code = (
        "import sys; from torchonset.cli import COMMANDS, main;"
        "codes = [main([*words, '--help']) for words in [[], *([name] for name in COMMANDS)]];"
        "sys.exit(any(codes) or 'torch' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert all(f"\n  {name} " in result.stdout for name in COMMANDS)


def test_version(run):
    assert run("--version").out == f"torchonset {torchonset.__version__}\n"


@pytest.mark.skipif(sys.platform == "win32", reason="no broken pipes")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_closed_pipe_ends_quietly(unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    command = [sys.executable, "-m", "torchonset", "--version"]
    environment = {**os.environ, "PYTHONUNBUFFERED": unbuffered}
    result = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=environment, check=False)
    os.close(writing)
    assert (result.returncode, result.stderr) == (141, b"")


def test_ctrl_c_ends_quietly(run, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("torchonset.core.phrase.synthesise_phrase", interrupt)
    assert run("demo", 130).err.strip() == ""


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        ("demo -m nonsense", 2, "unknown method"),
        ("evaluate take.onsets", 2, "give ESTIMATES"),
        ("evaluate take.onsets take.onsets -m superflux", 2, "drop --method"),
        ("evaluate take.onsets .", 2, "two files or two folders"),
        ("evaluate take.onsets take.onsets --fold 1", 2, "needs a manifest"),
        ("evaluate take.onsets absent.onsets", 1, "absent.onsets: no such file"),
        ("evaluate take.onsets take.flac", 1, "not a text file"),
        ("plot take.flac -o a.doc", 2, ".png"),
        ("plot take.flac -o a.png -m superflux --start 99", 2, "the start must lie"),
        ("clicks absent.wav -o a.wav -m superflux", 1, "absent.wav: no such file"),
        ("clicks take.flac -o a.m4a", 2, ".wav"),
        ("clicks take.flac -o take.flac", 2, "overwritten"),
        ("clicks take.flac -o take.onsets/a.wav --onsets take.onsets", 1, "take.onsets"),
        ("slice take.flac -o take.flac", 2, "need a folder"),
        ("slice take.flac -o notes --onsets take.onsets -t 1", 2, "--onsets"),
    ],
)
def test_errors_are_one_line(run, line, code, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    out, err = run(line, code)
    assert out == "" and err.count("\n") == 1 and cause in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("line", ["nonsense", "evaluate a b --window 50", "plot a -o b.png -t nan"])
def test_wrong_usage(run, line):
    assert "Error" in run(line, 2).err


def test_methods_lists_every_name(run):
    assert [line.split()[0] for line in run("methods").out.splitlines()] == torchonset.list_methods()


def test_demo_finds_its_phrase(run):
    assert np.array(run("demo -m superflux -o demo").out.split(), float) == pytest.approx(TRUTH, abs=0.025)
    assert read_onsets("demo/demo.onsets") == pytest.approx(TRUTH)
    assert soundfile.read("demo/demo.wav")[0] == pytest.approx(SAMPLES, abs=1e-4)


def test_evaluate_two_files(run):
    create({"a.txt": "1.0\n2.0\n3.0\n", "b.csv": "time\n1.01\n2.04\n"})
    assert run("evaluate a.txt b.csv").out.split()[-9:] == [
        *("pooled", "2", "0", "1", "1.000", "0.667", "0.800", "25.0", "25.0")
    ]
    report = json.loads(run("evaluate a.txt b.csv --window 0.025 --json").out)
    assert (report["version"], report["results"][0]["pooled"]["hits"]) == (1, 1)


def test_evaluate_folders_names_all_that_is_left_out(run):
    create({"ref/x/a.onsets": "1.0\n2.0", "ref/x/a.txt": "9.0", "ref/out/x/a.wav.csv": "1.0\n2.5"})
    create({"ref/b.onsets.txt": "1.0", "ref/out/b.onsets": "1.0", "ref/out/extra.onsets": "1.0"})
    create({"ref/README.txt": "Some prose"})
    assert "a.txt: passed over" in run("evaluate ref ref/out").err
    create({"ref/lone.onsets": "1.0"})
    assert "lone.onsets: has no estimate" in run("evaluate ref ref/out", 1).err
    create({"ref/bad.onsets": "1.0", "ref/out/bad.onsets": "-1.0"})
    report = json.loads(run("evaluate ref ref/out --json", 1).out)
    assert {Path(path).name for path in report["unpaired"]} == {"lone.onsets", "extra.onsets", "README.txt"}
    assert ["bad.onsets: line 1" in error for error in report["errors"]] == [True]
    (result,) = report["results"]
    assert {file["name"]: file["f_measure"] for file in result["files"]} == {"b": 1, "x/a.wav": 0.5}
    assert result["pooled"]["f_measure"] == pytest.approx(2 / 3)


def test_evaluate_a_manifest(run):
    rows = "audio,set,fold,family\nd/a.wav,x,0,wind\nd/b.wav,x,1,\nd/c.wav,y,1,wind\n"
    create({"manifest.csv": rows, **{f"d/{name}.onsets": "1.0" for name in "abc"}})
    create({"out/d/a.onsets": "1.0", "out/d/b.onsets": "2.0", "out/d/c.onsets": "1.0"})
    out, err = run("evaluate manifest.csv out --set x --fold 0,1 --by family --json")
    groups = json.loads(out)["results"][0]["groups"]
    assert ({group["group"]: group["hits"] for group in groups}, err) == ({"unknown": 0, "wind": 1}, "")
    assert "it has x, y" in run("evaluate manifest.csv out --set z", 2).err


@pytest.mark.parametrize("reference", [".", "take.flac", "take.onsets", "labels --audio ."])
def test_the_best_threshold_gives_its_score_again(run, reference):
    create({"labels/take.txt": "\n".join(f"{time:.3f}" for time in TRUTH[:8])})
    Path("take.onsets").write_text(Path("labels/take.txt").read_text())
    line = f"evaluate {reference} -m superflux --json"
    (result,) = json.loads(run(line, 1 if reference == "." else 0).out)["results"]
    assert result["pooled"]["f_measure"] < result["best"]["f_measure"] == 1
    again = run(f"{line} -t {result['best']['threshold']}", 1 if reference == "." else 0)
    assert json.loads(again.out)["results"][0]["pooled"]["f_measure"] == 1


def test_compare_methods_past_a_bad_file(run):
    create({"bad.wav": "no sound", "bad.onsets": "1.0"})
    out, err = run("evaluate . -m superflux,spectral-flux --curves --plot curves.svg", 1)
    assert [line.split()[0] for line in out.splitlines()[:3]] == ["method", "superflux", "spectral-flux"]
    assert "superflux: window ms" in out and "bad.wav: not an audio file" in err
    assert "spectral-flux" in Path("curves.svg").read_text()


def test_plot_writes_a_picture(run):
    run("plot take.flac -r take.onsets -m superflux,spectral-flux --end 3 -o a.png")
    assert imread("a.png").std() > 0.1


def test_plot_marks_outcomes_on_given_axes():
    axes = Figure().subplots()
    reference = [*TRUTH[2:], 5.2]
    assert (
        plot_onsets(SAMPLES, SAMPLE_RATE, methods="superflux", reference=reference, axes=axes) is axes.figure
    )
    marks = {line.get_label(): line.get_xdata() for line in axes.lines}
    assert marks["hit (11)"] == pytest.approx(TRUTH[2:], abs=0.025)
    assert marks["false alarm (2)"] == pytest.approx(TRUTH[:2], abs=0.025)
    assert marks["miss (1)"] == [5.2]


@pytest.mark.parametrize("length", [0, 200])
def test_plot_of_next_to_nothing(length):
    assert len(plot_onsets(np.zeros(length), SAMPLE_RATE, methods="superflux").axes) == 3


def test_clicks_change_only_the_onsets(run):
    starts = [0, 65_500, 99_990]
    source = np.random.default_rng(0).uniform(-0.1, 0.1, (100_000, 2))
    soundfile.write("noise.wav", source, 50_000, "PCM_24")
    np.savetxt("noise.onsets", np.array(starts) / 50_000)
    run("clicks noise.wav --onsets noise.onsets -o out.flac")
    assert soundfile.info("out.flac").subtype == "PCM_24"
    added = soundfile.read("out.flac")[0] - soundfile.read("noise.wav")[0]
    assert (added[starts] > 0.4).all() and np.abs(added[65_536:65_600]).max() > 0.3
    for start in starts:
        added[start : start + 1500] = 0
    assert not added.any()


@pytest.mark.parametrize("suffix", ["wav", "aiff", "ogg", "mp3"])
def test_clicks_on_detected_onsets(run, suffix):
    assert f"{len(TRUTH)} clicks" in run(f"clicks take.flac -m superflux -o out.{suffix}").err
    assert soundfile.info(f"out.{suffix}").duration == pytest.approx(len(SAMPLES) / SAMPLE_RATE, abs=0.06)


@pytest.mark.parametrize(
    ("suffix", "subtype"),
    [
        *(("wav", subtype) for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        *(("flac", "PCM_24"), ("aiff", "PCM_16"), ("ogg", "VORBIS")),
    ],
)
def test_slices_join_into_the_source(run, suffix, subtype):
    noise = np.random.default_rng(0).uniform(-1.1, 1.1, (100_000, 3)).clip(-1, 1)
    soundfile.write(f"a.{suffix}", noise, 16_000, subtype)
    run(f"slice a.{suffix} --onsets take.onsets -o notes")
    slices = sorted(Path("notes").glob("[!.]*"))
    assert len(slices) == len(TRUTH) + 1
    kinds = {
        (path.suffix[1:], soundfile.info(path).subtype, soundfile.info(path).samplerate) for path in slices
    }
    assert kinds == {("wav", "FLOAT", 16_000) if suffix == "ogg" else (suffix, subtype, 16_000)}
    joined = np.concatenate([soundfile.read(path)[0] for path in slices])
    assert np.array_equal(joined, soundfile.read(f"a.{suffix}")[0])


def test_slices_start_just_before_the_attacks(run):
    run("slice take.flac -m superflux -o notes")
    cuts = np.cumsum([soundfile.info(path).duration for path in sorted(Path("notes").glob("[!.]*"))])[:-1]
    assert ((TRUTH - cuts > 0) & (TRUTH - cuts < 0.05)).all()


def test_slices_of_two_runs_never_mix(run):
    create({"few.onsets": "0.0\n0.0\n1.0\n6.05\n", "notes/mine.wav": ""})
    run("slice take.flac --onsets take.onsets -o notes")
    assert "--overwrite" in run("slice take.flac --onsets few.onsets -o notes", 2).err
    run("slice take.flac --onsets few.onsets -o notes --overwrite")
    assert sorted(path.name for path in Path("notes").glob("[!.]*")) == [
        "mine.wav",
        "take_001.flac",
        "take_002.flac",
    ]


def test_only_the_checked_stretches_of_a_reference_are_scored(run, caplog):
    write_labels("take.onsets", Labels(np.append(TRUTH[TRUTH < 2], 5.9), np.array([[0.0, 2.0]])))
    np.savetxt("found.txt", TRUTH, "%.6f")
    for words in ("found.txt", "-m learned"):
        (result,) = json.loads(run(f"evaluate take.onsets {words} --json").out)["results"]
        for score in (result["pooled"], result.get("best", result["pooled"])):
            assert (score["hits"], score["false_alarms"], score["misses"]) == ((TRUTH < 2).sum(), 0, 0)
    assert plot_onsets("take.flac", reference="take.onsets").axes[-1].get_title("left").endswith("F = 1.000")
    write_labels("take.onsets", Labels(TRUTH, np.zeros((0, 2))))
    assert json.loads(run("evaluate take.onsets found.txt --json").out)["results"][0]["pooled"]["hits"] == 0
    assert "nothing in it is checked" in caplog.text


def test_a_picture_of_blocks_is_that_of_the_whole():
    views = []
    for blocks in ([SAMPLES], np.array_split(SAMPLES, 301)):
        views.append((MinMaxColumns(SAMPLE_RATE, (0.01, 6)), SpectrumWindows(SAMPLE_RATE, (0.01, 6))))
        feed(blocks, *views[-1])
    (envelope, windows), (in_blocks, windows_in_blocks) = views
    np.testing.assert_array_equal(in_blocks.columns(), envelope.columns())
    np.testing.assert_array_equal(windows_in_blocks.samples, windows.samples)
    assert envelope.columns()[2].max() == SAMPLES.max()
    assert windows.samples[300, windows.size // 2] == SAMPLES[round(windows.times[300] * SAMPLE_RATE)]


def test_among_several_methods_an_option_reaches_a_fusion_too():
    fusion, _ = Models("hfc+energy,superflux", paper=True).load_all(Hardware("cpu"))
    waveform = torch.from_numpy(SAMPLES[:30_000])
    assert torch.equal(fusion(waveform), torchonset.create_detector("hfc+energy", paper=True)(waveform))
