import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import torchonset
from torchonset.cli import main
from torchonset.io.annotations import read_labels, read_onsets
from torchonset.review import listener, store
from torchonset.train.data.recordings import read_recordings

STORED = Path(__file__).parents[1] / "stored" / "v1" / "review.onsets"


@pytest.mark.parametrize("threshold", [None, 0.3, 4.0])
def test_the_onsets_are_those_of_detect(review, folder, threshold):
    page = review()
    if threshold:
        page.edit("threshold", value=threshold)
    expected = torchonset.detect(folder / "take.wav", method="superflux", threshold=threshold)
    assert page.onsets() == pytest.approx(expected.tolist(), abs=1e-6)
    assert (folder / "take.onsets").exists() == bool(threshold)


def test_edits_outlive_the_server_and_a_new_threshold(review, folder):
    page = review()
    first, second, *_ = page.onsets()
    page.edit("delete", time=first)
    page.edit("move", time=second, to=0.45)
    page.edit("add", time=5.9)
    view = page.edit("threshold", value=0.7)
    assert read_onsets(folder / "take.onsets").tolist() == page.onsets()
    again = review()
    assert again.onsets() == page.onsets() and again.view()["threshold"] == 0.7
    assert view["rejected"] == [first, second] and view["missed"] == [0.45, 5.9]
    again.edit("threshold", value=1000)
    assert again.onsets() == [0.45, 5.9]
    again.edit("threshold", value=0.7)
    assert again.onsets() == page.onsets()


def test_undo_and_redo_are_saved(review, folder):
    page = review()
    before = page.onsets()
    page.edit("add", time=5.9)
    page.edit("undo")
    assert read_onsets(folder / "take.onsets").tolist() == before
    assert "nothing to undo" in page.send(page.view(), "undo").json["error"]
    page.edit("redo")
    assert read_onsets(folder / "take.onsets").tolist() == [*before, 5.9]


@pytest.mark.parametrize("rival", ["tab", "server", "editor"])
def test_an_edit_on_a_stale_state_is_refused(review, folder, rival):
    page = review()
    stale = page.edit("add", time=5.7)
    if rival == "editor":
        with (folder / "take.onsets").open("a") as file:
            file.write("5.8\n")
    else:
        (page if rival == "tab" else review()).edit("add", time=5.8)
    reply = page.send(stale, "add", time=5.9)
    assert reply.status_code == 409 and "not applied" in reply.json["error"]
    assert page.view()["own"] == [5.7, 5.8] and read_onsets(folder / "take.onsets")[-1] == 5.8


def test_a_line_deleted_in_an_editor_stays_deleted(review, folder):
    page = review()
    page.edit("add", time=5.9)
    first, *rest = page.onsets()
    path = folder / "take.onsets"
    path.write_text(path.read_text().replace(f"\n{first:.6f}\n", "\n"))
    assert page.onsets() == rest


def test_existing_labels_load_as_checked_and_are_kept(review, folder):
    (folder / "take.onsets").write_text(original := "0.31 first\n5.9 last\n")
    page = review()
    view = page.view()
    assert page.onsets() == [0.31, 5.9] and view["missed"] == [5.9] and len(view["rejected"]) >= 7
    assert page.files()[0]["state"] == "checked"
    assert "take.onsets.backup" in page.edit("add", time=1.0)["notice"]
    assert page.edit("add", time=2.0)["notice"] == ""
    assert [path.read_text() for path in folder.glob("*.backup*")] == [original]


def test_a_detectors_output_is_not_taken_for_labels(review, folder):
    assert main(["detect", str(folder / "take.wav"), "-m", "hfc", "-o", str(folder / "take.onsets")]) == 0
    view = review().view()
    assert view["own"] == [] and view["checked"] == []


def test_unreadable_files_show_their_message_and_the_rest_goes_on(review, folder):
    (folder / "a.wav").write_bytes(b"not a sound" * 20)
    shutil.copy(folder / "take.wav", folder / "b.wav")
    (folder / "b.onsets").write_text("0.5\n1.x\n2.0\n")
    page = review()
    assert [file["state"] for file in page.files()] == ["failed", "failed", "new"]
    assert "a.wav" in page.view(0)["error"] and "b.onsets: line 2" in page.view(1)["error"]
    assert page.send(page.view(2), "add", 1, time=1.0).status_code == 422
    assert (folder / "b.onsets").read_text() == "0.5\n1.x\n2.0\n"
    shutil.copy(folder / "take.wav", folder / "a.wav")
    page.view(0)
    assert page.onsets(0) == page.onsets(2)


def test_a_failed_save_is_not_confirmed(review, folder):
    (folder / "take.onsets").mkdir()
    page = review()
    reply = page.send(page.view(), "add", time=5.9)
    assert reply.status_code == 500 and "take.onsets" in reply.json["error"]
    assert page.view()["own"] == [] and page.view()["undo"] == 0


def test_an_output_folder_can_be_trained_on_and_reviewed_again(review, folder):
    output = folder / "labels"
    page = review(output=output)
    page.edit("check", start=0.5, end=2.0)
    (stretch,) = read_recordings(output)
    assert (stretch.start, stretch.duration) == (0.5, 1.5)
    assert stretch.onsets + 0.5 == pytest.approx([time for time in page.onsets() if 0.5 <= time <= 2])
    assert sorted(path.name for path in folder.iterdir()) == ["labels", "take.wav"]
    assert [file["checked"] for file in review(output=output).files()] == [1.5]
    assert [file["checked"] for file in review(output).files()] == [1.5]


def test_namesakes_never_share_labels(review, folder, tmp_path):
    soundfile.write(folder / "take.flac", *soundfile.read(folder / "take.wav"))
    review().edit("add", 0, time=5.9)
    assert (folder / "take.flac.onsets").exists() and review().view(1)["own"] == []
    other = shutil.copy(folder / "take.wav", tmp_path)
    review(folder / "take.wav", output=tmp_path / "out").edit("add", time=5.7)
    assert review(Path(other), output=tmp_path / "out").edit("add", time=5.8)["own"] == [5.8]
    assert review(output=tmp_path / "out").view(1)["own"] == [5.7]


def test_a_saved_threshold_is_not_used_for_another_model(review):
    review().edit("add", time=5.9)
    review().edit("threshold", value=500)
    view = review(method="hfc").view()
    assert view["threshold"] == torchonset.create_detector("hfc").threshold
    assert view["own"] == [5.9] and "another model" in view["notice"]


def test_a_file_whose_strength_was_dropped_opens_again(review, folder, monkeypatch):
    monkeypatch.setattr(listener, "_KEPT_FRAMES", 1)
    for name in "ab":
        shutil.copy(folder / "take.wav", folder / f"{name}.wav")
    page = review()
    assert page.onsets(2) == page.onsets(0) == page.onsets(1) == page.onsets(2) != []


def test_the_stored_format_opens(tmp_path):
    edits, model = store.load(STORED, tmp_path / "take.wav", 6.0)
    assert (edits.own.tolist(), edits.removed.tolist()) == ([0.3, 0.6, 4.5], [3.3])
    assert (edits.checked.tolist(), edits.threshold, model) == ([[0, 1]], 0.45, "learned-0123abcd")
    store.save(tmp_path / "take.onsets", edits, np.array([0.31, 1.2, 2.7, 3.3]), model)
    assert (tmp_path / "take.onsets").read_text() == STORED.read_text()
    assert read_labels(STORED).times.tolist() == [0.3, 0.6, 1.2, 2.7, 4.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("review version 1", "review version 2", "newer"), ("removed: 3.3", "removed: x", "damaged")],
)
def test_notes_that_cannot_be_read_are_refused(review, folder, old, new, message):
    (folder / "take.onsets").write_text(STORED.read_text().replace(old, new))
    assert message in review().view()["error"]
