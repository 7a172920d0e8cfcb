"""Checked stretches, and the choice among a recording's annotations."""

import os
import sys
from pathlib import Path

import mir_eval
import numpy as np
import pytest

from torchonset.errors import AnnotationError
from torchonset.evaluation.pairing import pair_with_audio, pair_with_estimates
from torchonset.io.annotations import Labels, choose_annotation, find_annotation, read_labels, write_labels
from torchonset.io.files.outputs import write_output, write_stdout
from torchonset.io.formats import FORMATS, render_onsets
from torchonset.onsets import Onsets

STORED = Path(__file__).parents[1] / "stored" / "v1" / "labels.onsets"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.flac").touch()


def detected(name, text="9.5\n"):
    with write_output(name, "onsets") as file:
        file.write(text.encode())


@pytest.mark.parametrize("checked", [None, [], [[0.0, 1.5]], [[1.0, 2.0], [400.0, 500.25]]])
@pytest.mark.parametrize("times", [[], [100.0, 200.0, 450.0]])
def test_labels_read_back_here_and_as_plain_onsets(times, checked):
    write_labels("a.onsets", Labels(times, checked))
    labels = read_labels("a.onsets")
    assert labels.times.tolist() == mir_eval.io.load_events("a.onsets").tolist() == times
    assert (None if labels.checked is None else labels.checked.tolist()) == checked


def test_stored_labels_are_read_and_newer_ones_refused():
    labels = read_labels(STORED)
    assert labels.times.tolist() == [0.5, 2.5, 11.0]
    assert labels.stretches(11.5).tolist() == [[0, 1], [10, 11.5]]
    assert labels.covers([0, 1, 1.1, 10, 12.1]).tolist() == [True, True, False, True, False]
    write_labels("a.onsets", labels)
    assert Path("a.onsets").read_bytes() == STORED.read_bytes()
    for old, new, message in [
        ("version 1", "version 3", "newer"),
        (" to 1.0", " till 1.0", "line 3: expected"),
    ]:
        Path("a.onsets").write_text(STORED.read_text().replace(old, new))
        with pytest.raises(AnnotationError, match=message):
            read_labels("a.onsets")


def test_stretches_by_hand_and_remarks_that_are_none():
    Path("a.txt").write_text("# checked: by Ana\n# checked: 2023-2024\n0.5\n")
    assert read_labels("a.txt").stretches(3).tolist() == [[0, 3]]
    Path("a.txt").write_text("# Checked: 0 to 2,5\n0.5\n")
    assert read_labels("a.txt").stretches(3).tolist() == [[0, 2.5]]
    for times, checked in [([np.nan], None), ([1], [[2, 1]])]:
        with pytest.raises(AnnotationError):
            Labels(times, checked)


@pytest.mark.parametrize("output", ["a.onsets", "a.flac.onsets"])
def test_a_persons_labels_outrank_unedited_output(output):
    detected(output)
    lone = choose_annotation("a.flac")
    assert lone.path == Path(output) and "unedited detector output" in lone.doubt
    Path("a.txt").write_text("0.5\n")
    choice = choose_annotation("a.flac")
    assert (choice.path, choice.passed_over, choice.doubt) == (Path("a.txt"), (Path(output),), None)
    pairing = pair_with_audio(Path(), None, {})
    assert [pair.reference for pair in pairing.pairs] == [Path("a.txt")] and not pairing.lone_references


def test_in_one_folder_the_output_is_scored_against_the_labels():
    detected("a.txt")
    Path("a.onsets").write_text("0.5\n")
    pairing = pair_with_estimates(Path(), Path(), {})
    assert [(pair.reference.name, pair.partner.name) for pair in pairing.pairs] == [("a.onsets", "a.txt")]
    assert not pairing.passed_over and not pairing.doubts


def test_two_personal_files_are_a_doubt_only_if_they_differ():
    detected("a.onsets")
    Path("a.onsets").write_text("0.5\n")
    Path("a.txt").write_text("0.500100\t0.500100\tx\n")
    assert choose_annotation("a.flac").doubt is None
    Path("a.txt").write_text("0.6\n")
    assert "a.onsets: is used, but a.txt holds other onsets" in choose_annotation("a.flac").doubt
    write_labels("a.onsets", Labels([0.7]))
    assert choose_annotation("a.flac").doubt is None


def test_corrections_that_were_moved_aside_still_win():
    detected("a.onsets")
    for text in ("0.4\n", "0.5\n"):
        Path("a.onsets").write_text(text)
        detected("a.onsets")
    choice = choose_annotation("a.flac")
    assert choice.path.read_text() == "0.5\n" and "a.onsets.backup-2: is used" in choice.doubt
    Path("a.onsets").write_text("0.6\n")
    assert find_annotation("a.flac") == Path("a.onsets")


@pytest.mark.parametrize("format", ["audacity", "csv", "midi"])
def test_a_copy_of_an_output_is_named(format):
    found = Onsets(np.array([0.5, 1.25]), np.ones(2, np.float32), "superflux", 1.0, 44_100, 2.0)
    detected("a.onsets", "0.5\n1.25\n")
    Path(f"a{FORMATS[format]}").write_bytes(render_onsets(found, format))
    assert "holds the same onsets as a.onsets, which is unedited" in choose_annotation("a.flac").doubt
    write_labels("a.flac.onsets", Labels(found.times))
    assert choose_annotation("a.flac").doubt is None


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells the name behind a descriptor")
def test_output_that_the_shell_redirects_is_known_as_output(monkeypatch):
    for mode, expected in [("w", True), ("a", False)]:
        with Path("a.txt").open(mode) as file, monkeypatch.context() as patch:
            patch.setattr(sys, "stdout", file)
            write_stdout(b"0.5\n", "onsets")
        doubts = pair_with_audio(Path("a.txt"), None, {}).doubts
        assert doubts == ["a.txt: is unedited detector output, not a person's labels"] * expected


def test_pairing_lists_a_folder_no_more_often_for_more_files(monkeypatch):
    calls, counts = [], []
    for name in ("listdir", "scandir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, real=real: calls.append(path) or real(path))
    for files in (4, 16):
        folder = Path(str(files))
        folder.mkdir()
        for number in range(files):
            detected(folder / f"{number}.onsets")
            (folder / f"{number}.txt").write_text("0.5\n")
            (folder / f"{number}.wav").touch()
        (folder / "m.csv").write_text("audio\n" + "".join(f"{number}.wav\n" for number in range(files)))
        calls.clear()
        for reference in (folder, folder / "m.csv"):
            assert len(pair_with_estimates(reference, folder, {}).pairs) == files
            assert len(pair_with_audio(reference, None, {}).pairs) == files
        counts.append(len(calls))
    assert counts[1] <= counts[0]


def test_lyrics_are_no_labels_but_labels_with_a_mistake_are():
    detected("a.onsets")
    Path("a.txt").write_text("Take two\nslow start\n")
    assert "a.txt cannot be read" in choose_annotation("a.flac").doubt
    Path("a.txt").write_text("0.5\n1.O\n")
    assert find_annotation("a.flac") == Path("a.txt")
