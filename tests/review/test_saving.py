import shutil
from pathlib import Path

import pytest
import soundfile

import torchonset
from torchonset.cli import main
from torchonset.io.annotations import read_labels, read_onsets
from torchonset.review import session
from torchonset.review.model import Model
from torchonset.review.models import CHOICE_FILE
from torchonset.stored.review import identity_of
from torchonset.train import read_recordings

STORED = Path(__file__).parents[1] / "stored"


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
    assert reply.status_code == 409 and "had changed the file" in reply.json["error"]
    assert page.view()["own"] == [5.7, 5.8] and read_onsets(folder / "take.onsets")[-1] == 5.8


def test_a_line_deleted_in_an_editor_stays_deleted(review, folder):
    page = review()
    page.edit("add", time=5.9)
    first, *rest = page.onsets()
    path = folder / "take.onsets"
    path.write_text(path.read_text().replace(f"\n{first:.6f}\n", "\n"))
    assert page.onsets() == rest


def test_lines_that_are_changed_in_an_editor_leave_their_neighbours_alone(review, folder, peaks):
    peaks[1.03] = 2.0
    page, path = review(), folder / "take.onsets"
    page.edit("add", time=7.5)
    path.write_text(path.read_text().replace("\n1.000000\n", "\n2.010000\n"))
    view = page.view()
    assert (
        view["own"] == [2.01, 7.5] and view["detected"] == sorted(set(peaks) - {1.0}) and not view["differs"]
    )


def test_a_class_that_is_changed_in_an_editor_stays_changed(review, folder, peaks, drum_model):
    peaks.clear()
    peaks.update({(1.0, "kick"): 2, (2.0, "snare"): 2})
    review(method="learned", checkpoint=drum_model).edit("threshold", value=0.5)
    path = folder / "take.onsets"
    path.write_text(path.read_text().replace("\tsnare", "\trim"))
    view = review(method="learned", checkpoint=drum_model).view()
    assert (view["own"], dict(view["classes"])) == ([2.0], {1.0: ["kick"], 2.0: ["rim"]})


def test_the_classes_and_ends_of_loaded_labels_go_with_their_onsets(review, folder, peaks):
    (folder / "take.txt").write_text("0.5\t0.7\t1\n1\t1\tb\n1\t1.4\té #\n1.5\t1.6\tb\n")
    review().edit("move", time=1.0, to=1.1)
    review().edit("add", time=1.5, classes=["1"])
    labels = read_labels(folder / "take.onsets")
    assert (labels.times.tolist(), labels.classes.tolist()) == ([0.5, 1.1, 1.1, 1.5], ["1", "b", "é #", "1"])
    assert labels.ends == pytest.approx([0.7, float("nan"), 1.5, 1.6], nan_ok=True)


def test_existing_labels_load_as_checked_and_are_kept(review, folder):
    (folder / "take.onsets").write_text(original := "0.31 first\n5.9 last\n")
    page = review()
    view = page.view()
    assert page.onsets() == [0.31, 5.9] and view["missed"] == [5.9] and len(view["rejected"]) >= 7
    assert page.files()[0]["state"] == "checked"
    assert "take.onsets.backup" in page.edit("add", time=1.0)["notice"]
    assert not page.edit("add", time=2.0)["notice"]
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
    assert page.view()["own"] == [] and page.view()["undo"] is None


def test_an_output_folder_can_be_trained_on_and_reviewed_again(review, folder):
    output = folder / "labels"
    page = review(output=output)
    page.edit("check", start=0.5, end=2.0)
    (stretch,) = read_recordings(output)
    assert (stretch.start, stretch.duration) == (0.5, 1.5)
    assert stretch.onsets + 0.5 == pytest.approx([time for time in page.onsets() if 0.5 <= time <= 2])
    assert sorted(path.name for path in folder.glob("[!.]*")) == ["labels", "take.wav"]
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
    assert view["threshold"] is None and view["own"] == [5.9] and view["differs"]


def test_a_file_whose_strength_was_dropped_opens_again(review, folder, monkeypatch):
    monkeypatch.setattr(session, "_KEPT_HOURS", 0)
    for name in "ab":
        shutil.copy(folder / "take.wav", folder / f"{name}.wav")
    page = review()
    assert page.onsets(2) == page.onsets(0) == page.onsets(1) == page.onsets(2) != []


@pytest.mark.parametrize(("version", "released", "threshold"), [("v1", [], None), ("v2", [0.6], 2.5)])
def test_the_stored_formats_open_whole(review, folder, peaks, version, released, threshold):
    shutil.copy(STORED / version / "review.onsets", path := folder / "take.onsets")
    peaks[3.31] = 3.0
    page = review()
    view = page.view()
    assert (view["own"], view["checked"], view["threshold"]) == ([0.3, 0.6, 4.5], [[0, 1]], threshold)
    assert 3.31 in view["rejected"] and read_onsets(path).tolist() == [0.3, 0.6, 1.2, 2.7, 4.5]
    assert page.edit("uncheck", start=0, end=1)["own"] == sorted({0.3, 0.6, 4.5} - set(released))
    assert "# threshold: 0.45 learned-0123abcd" in path.read_text()


def test_a_review_of_version_0_3_goes_on_with_its_model_and_thresholds(review, folder):
    shutil.copytree(STORED / "v3" / "review", folder, dirs_exist_ok=True)
    times, options = read_onsets(folder / "take.onsets"), {"checkpoint": STORED / "v1" / "fusion.safetensors"}
    page = review(method="learned", **options)
    view, status = page.view(), page.request("/token/status").json
    (first, _), (tuned, title) = status["models"]
    assert (status["model"], title, status["scores"]["held"]["onsets"]) == (tuned, "tuned-1.safetensors", 1)
    assert (view["threshold"], view["checked"], view["differs"]) == (0.35, [[0, 3]], False)
    assert page.onsets() == times.tolist()
    page.edit("add", time=5.5)
    page = review(method="learned", **options)
    assert (page.view()["model"], page.view()["threshold"]) == (tuned, 0.35)
    page.request(f"/token/model?identity={first}", {})
    assert page.view()["threshold"] == 0.45 and "# removed: 4.0" in (folder / "take.onsets").read_text()


def test_a_review_of_version_0_4_opens_whole(review, folder, peaks):
    shutil.copytree(STORED / "v4" / "review", folder, dirs_exist_ok=True)
    shutil.copy(STORED / "v3" / "review" / "tuned-1.safetensors", folder)
    (folder / "choice.json").rename(folder / CHOICE_FILE)
    peaks.update({4.03: 2.0, 4.53: 2.0})
    page = review()
    assert page.request("/token/status").json["command"]
    assert page.view()["answers"] == ["keep", "set aside"]  # It was saved for another recording.
    view = page.request("/token/files/0", {"action": "keep"}).json
    assert (view["own"], view["checked"], view["threshold"]) == ([0.5, 1, 4], [[0, 1.2]], 0.5)
    assert dict(view["classes"]) == {0.5: ["kick"], 1: ["snare", "hihat"], 4: ["kick"]}
    assert 4.03 in view["detected"] and 4.53 in view["rejected"]
    assert page.edit("uncheck", start=0, end=2)["own"] == [0.5, 4]


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1, "chosen": {"superflux": "gone-01234567"}}'])
def test_a_choice_that_cannot_be_followed_gives_the_first_model(review, folder, text):
    (folder / CHOICE_FILE).write_text(text)
    assert review().view()["model"] == "superflux-ce5d3aa7"


def test_models_keep_the_names_that_saved_labels_know_them_by():
    rule = torchonset.create_detector("superflux")
    network = torchonset.create_detector(checkpoint=STORED / "v1" / "fusion.safetensors")
    assert [Model(each, 1).identity for each in (rule, network)] == ["superflux-ce5d3aa7", "learned-3904d63b"]
    gated = torchonset.create_detector(checkpoint=STORED / "v1" / "extended" / "fusion.safetensors")
    earlier = ["superflux-ce5d3aa7", "learned-3043ab2f", "learned-d59c5c52"]
    assert [identity_of(each) for each in (rule, network, gated)] == earlier


def test_a_model_that_the_first_review_tuned_is_used_again(review, folder):
    shutil.copy(STORED / "v1" / "fusion.safetensors", folder / "tuned-1.safetensors")
    labels = (STORED / "v1" / "review.onsets").read_text().replace("0123abcd", "3043ab2f")
    (folder / "take.onsets").write_text(labels)
    # Another method is asked for, so the model is only offered.
    page = review()
    status = page.status_when(lambda status: "model" in status["files"][0])
    assert status["model"] == "superflux-ce5d3aa7" and status["models"][1][1] == "tuned-1.safetensors"
    (folder / "take.onsets").unlink()
    (folder / "take.onsets").write_text(labels)
    view = review(method="learned").view()
    assert (view["model"], view["threshold"]) == (status["models"][1][0], 0.45)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("review version 1", "review version 4", "newer"), ("removed: 3.3", "removed: x", "damaged")],
)
def test_notes_that_cannot_be_read_are_refused(review, folder, old, new, message):
    (folder / "take.onsets").write_text((STORED / "v1" / "review.onsets").read_text().replace(old, new))
    page = review()
    assert message in page.view()["error"]
    assert page.request("/token/files/0", {"action": "set aside"}).json["own"] == []
    assert new in (folder / "take.onsets.backup").read_text()
