"""The page neither loses the user's work, nor invents any."""

import errno
import os
import re
import shutil

import pytest
import soundfile
from playwright.sync_api import expect

from torchonset.io.annotations import find_annotation, read_labels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("peaks")]


def tune(tab, name="tuned-1.safetensors"):
    tab["tune"].click()
    expect(tab["model"]).to_have_text(name)


def test_a_new_start_goes_on_with_the_tuned_model_and_each_models_threshold(browse):
    tab = browse()
    tab.select(0.1, 4)
    tab.press("c", "ArrowUp")
    first = tab["level"].inner_text()
    tune(tab)
    expect(tab["level"]).to_have_text("0.26")
    tab.drawn()
    tab.press("ArrowUp")
    second, score = tab["level"].inner_text(), tab["after"].inner_text()
    tab = browse()
    expect(tab["model"]).to_have_text("tuned-1.safetensors")
    assert (tab["level"].inner_text(), tab["after"].inner_text()) == (second, score)
    tab.click(7.5, click_count=2)
    tab["revert"].click()
    expect(tab["level"]).to_have_text(first)
    tab = browse()
    expect(tab["model"]).to_have_text("superflux")
    tab["resume"].click()
    expect(tab["level"]).to_have_text(second)


@pytest.mark.parametrize("stage", ["training", "scoring"])
def test_stopping_a_second_run_keeps_the_first_ones_result(browse, training, folder, stage):
    tab = browse()
    tab.press("c")
    tune(tab)
    training.pause_in(stage)
    tab["tune"].click()
    expect(tab["tuning"]).to_have_text(f"{stage.title()}…")
    tab["stop"].click()
    expect(tab["tuning"]).to_have_text("Stopped.")
    expect(tab["model"]).to_have_text("tuned-1.safetensors")
    assert all(tab[name].is_visible() for name in ("after", "command", "revert"))
    assert [path.name for path in folder.glob("tuned*")] == ["tuned-1.safetensors"]


def test_a_tab_follows_the_file_and_undoes_only_its_own_edits(browse, folder, saved):
    tab = browse()
    other = tab.another()
    other.click(4.0, click_count=2)
    expect(tab["counts"]).to_contain_text("10 onsets")
    tab.select(0.1, 2.2)
    tab.press("c")
    expect(other["uncheck"]).to_be_enabled()
    other.press("Control+z")
    expect(other["banner"]).to_contain_text("another tab")
    assert len(read_labels(folder / "take.onsets").checked) == 1
    tab.page.reload()
    tab.drawn()
    tab.press("Control+z")
    assert len(read_labels(folder / "take.onsets").checked) == 0 and len(saved()) == 10
    with (folder / "take.onsets").open("a") as file:
        file.write("7.5\n")
    expect(tab["counts"]).to_contain_text("11 onsets")


def test_the_warning_for_a_refused_edit_stays_until_it_is_dismissed(browse, saved):
    tab = browse()
    # The status is held back, as it is for a moment between two polls.
    held = []
    tab.page.route(re.compile("/status"), lambda route: held.append(route))
    tab.until(lambda: held)
    tab.another().click(4.0, click_count=2)
    for time in (5.3, 5.6):
        tab.click(time)
        tab.press("a", "Escape")
    assert len(saved()) == 11
    expect(tab["banner"]).to_be_visible()
    expect(tab["banner"]).to_contain_text(re.compile(r"Not saved in take.wav: add at 0:05\.[23]"))
    expect(tab["saved"]).to_have_text("An edit was not saved")
    tab["dismiss"].click()
    expect(tab["banner"]).to_be_hidden()
    expect(tab["saved"]).to_contain_text("Saved")
    held[0].continue_()


def test_unchecking_what_loaded_labels_leave_out_shows_the_models_onsets(browse, folder, saved):
    (folder / "take.txt").write_text("0.51\n1.7\n")
    tab = browse()
    tab.select(2.2, 7.9)
    tab.press("u")
    assert saved() == [0.51, 1.7, 2.5, 3, 5, 6, 7]
    assert "removed" not in (folder / "take.onsets").read_text()


def test_checking_and_unchecking_leaves_the_onsets_the_models(browse, peaks, saved):
    browse().press("c")
    tab = browse()
    tab.press("u")
    assert saved() == sorted(peaks)
    del peaks[5.0]
    assert browse().count() == len(peaks)


def test_other_files_beside_a_recording_are_not_taken_for_labels(browse, folder):
    others = {
        "empty.txt": "",
        "minutes.txt": "0:00 Intro\n0:04 Verse\n",
        "notes.txt": "Recorded on Monday.\nThe second take is better.\n",
        "tags.json": '{"artist": "Nobody", "year": 2020}',
    }
    for name, text in others.items():
        shutil.copy(folder / "take.wav", (folder / name).with_suffix(".wav"))
        (folder / name).write_text(text)
    soundfile.write(folder / "zero.wav", [], 8000)
    tab = browse()
    expect(tab.page.locator("#files small")).to_have_text([*["0:08 · new"] * 5, "holds no sound"])
    expect(tab["tune"]).to_be_disabled()
    for name in others:
        expect(tab["banner"]).to_contain_text(f"{name} is not used as labels")
        assert tab.count() == 9
        tab.press("]")
    expect(tab["name"]).to_have_text("take.wav")
    expect(tab["banner"]).to_be_hidden()


@pytest.mark.parametrize(
    ("name", "text"), [("take.txt", "0.1\t4.2\tIntro\n"), ("take.onsets", "0.5\n1.x\n2\n")]
)
def test_labels_are_named_and_can_be_set_aside(browse, folder, name, text):
    (folder / name).write_text(text)
    tab = browse(wait=False)
    for part in ("main", "#files"):
        expect(tab.page.locator(part)).to_contain_text(name)
    tab.page.get_by_role("button", name="aside").click()
    expect(tab["counts"]).to_contain_text("9 onsets")
    tab = browse()
    expect(tab["tune"]).to_be_disabled()
    assert tab.count() == 9 and text in [path.read_text() for path in folder.glob(f"{name}*")]


def test_a_new_namesake_does_not_take_a_recordings_labels(browse, folder, saved):
    browse().press("c")
    soundfile.write(folder / "take.flac", *soundfile.read(folder / "take.wav"))
    tab = browse()
    expect(tab.page.locator("#files a")).to_have_text(["take.flac0:08 · new", "take.wav0:08 · checked✓"])
    assert find_annotation(folder / "take.flac") is None
    tab.click(4.0, click_count=2)
    tab.press("]")
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    tab.press("ArrowRight", "Delete")
    assert (len(saved()), len(saved("take.flac.onsets"))) == (8, 10)


def test_a_moved_recording_is_left_out_of_fine_tuning(browse, folder, training):
    for name in ("take", "gone"):
        (folder / f"{name}.onsets").write_text("0.5\n1\n1.5\n2\n2.5\n3\n")
    shutil.copy(folder / "take.wav", folder / "gone.wav")
    tab = browse()
    expect(tab["progress"]).to_have_text("most doubtful first")
    (folder / "gone.wav").rename(folder.parent / "gone.wav")
    tune(tab)
    expect(tab["held"]).to_contain_text("unreadable: gone.wav")
    expect(tab["broken"]).to_have_text("1 file cannot be opened")
    assert {stretch.audio.name for stretch in training.stretches} == {"take.wav"}


def test_a_full_disk_and_a_read_only_folder_are_named(browse, folder, saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    tab = browse()
    tab.press("c")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        tab.press("ArrowRight", "Delete")
        expect(tab["banner"]).to_contain_text("take.onsets: No space left on device")
        assert tab.count() == len(saved()) == 9 and "Errno" not in tab["banner"].inner_text()
    tab.press("Delete")
    assert len(saved()) == 8
    # The superuser may write anywhere, so permissions would not do.
    monkeypatch.setattr(os, "access", lambda path, mode: (path, mode) != (folder, os.W_OK))
    tab = browse()
    expect(tab["banner"]).to_contain_text("read-only, so nothing can be saved. Start again with -o")
    tab.press("ArrowRight", "Delete")
    expect(tab["banner"]).to_contain_text(re.compile("Not saved.*read-only"))
    tab["tune"].click()
    expect(tab["tuning"]).to_contain_text("read-only")
