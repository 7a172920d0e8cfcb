"""The page neither loses the user's work, nor invents any."""

import errno
import os
import random
import re
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from torchonset.io.annotations import find_annotation, read_labels
from torchonset.review import document

STORED = Path(__file__).parents[1] / "stored"

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("peaks")]


def test_a_new_start_goes_on_with_the_tuned_model_and_each_models_threshold(browse):
    tab = browse()
    tab.select(0.1, 4)
    tab.press("c", "ArrowUp")
    first = tab["level"].inner_text()
    tab.tune()
    expect(tab["level"]).to_have_text("0.71")
    tab.drawn()
    tab.press("ArrowUp")
    second, score = tab["level"].inner_text(), tab["after"].inner_text()
    tab = browse()
    tab.uses("tuned-1.safetensors")
    assert (tab["level"].inner_text(), tab["after"].inner_text()) == (second, score)
    tab.click(7.5, click_count=2)
    tab.choose("superflux")
    expect(tab["level"]).to_have_text(first)
    tab = browse()
    tab.uses("superflux")
    tab.choose("tuned-1.safetensors")
    expect(tab["level"]).to_have_text(second)


def test_the_chosen_model_outlives_a_restart_whatever_the_labels_say(browse, folder):
    (folder / "take.onsets").write_text("0.5\n1\n1.5\n2\n2.5\n3\n")
    tab = browse()
    tab.tune()
    tab.tune("tuned-2.safetensors")
    expect(tab["model"].locator("option")).to_have_count(3)
    for name in ("superflux", "tuned-1.safetensors"):
        tab.choose(name)
        with (folder / "take.onsets").open("a") as file:
            file.write("7.5\n")
        browse().uses(name)
    # A review that is begun with another model has a choice of its own.
    browse(method="hfc").uses("hfc")
    browse().uses("tuned-1.safetensors")


def test_a_model_that_scores_worse_is_offered_but_not_used(browse, training):
    training.scores = {0.71: 0.4, 0.72: 0.9, 0.73: 0.8}
    tab = browse()
    tab.press("c")
    tab["tune"].click()
    expect(tab["tuning"]).to_contain_text("scores worse (F 0.400 against 0.500), so superflux stays in use")
    tab = browse()
    tab.uses("superflux")
    tab.tune("tuned-2.safetensors")
    tab["tune"].click()
    expect(tab["tuning"]).to_contain_text("(F 0.800 against 0.900), so tuned-2.safetensors stays in use")
    tab.choose("tuned-3.safetensors")
    expect(tab["scores"]).to_have_text("F 0.500 → 0.800")
    expect(tab["tuning"]).to_have_text("")


def test_a_restart_finishes_the_detection_that_was_cut_short(browse, folder, peaks, saved, monkeypatch):
    def endless_for_z(detector, audio, selection, progress):
        while audio.name == "z.wav":
            progress()
            time.sleep(0.02)
        return analyse_file(detector, audio, selection=selection, progress=progress)

    shutil.copy(folder / "take.wav", folder / "z.wav")
    analyse_file, peaks.shifts = document.analyse_file, {0.71: 0.2}
    tab = browse()
    for _ in range(2):
        tab.select(0.1, 3.1)
        tab.press("c", "]")
        tab.drawn()
    with monkeypatch.context() as patch:
        patch.setattr(document, "analyse_file", endless_for_z)
        tab["tune"].click()
        tab.until(lambda: saved()[-1] == 7.2)
        browse.end()
    assert saved("z.onsets")[-1] == 7.0
    browse().uses("tuned-1.safetensors")
    assert saved("z.onsets") == saved() == [0.5, 1, 1.5, 2, 2.5, 3, 3.2, 5.2, 6.2, 7.2]


def test_another_methods_onsets_are_neither_called_saved_nor_replaced_unasked(browse, peaks, saved):
    browse("-t", 1, method="hfc").click(4.0, click_count=2)
    del peaks[7.0]
    tab = browse()
    expect(tab["saved"]).to_have_text("Other onsets are in take.onsets")
    assert saved()[-1] == 7
    tab["save"].click()
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    assert tab.shows(saved()) and saved()[-1] == 6


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_labels_that_an_earlier_release_saved_keep_its_onsets(browse, folder, saved, version):
    shutil.copy(stored := STORED / version / "review.onsets", path := folder / "take.onsets")
    tab = browse(method="learned")
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    expect(tab["level"]).to_have_text("0.45")
    expect(tab["banner"]).to_contain_text("saved with other weights")
    assert tab.shows([0.3, 0.6, 1.2, 2.7, 4.5]) and path.read_bytes() == stored.read_bytes()
    # What today's weights find besides is offered as doubtful.
    tab.click(1.2, button="right")
    tab.press("n", "a")
    tab = browse(method="learned")
    assert tab.shows(saved()) and saved() == [0.3, 0.6, 1.5, 2.7, 4.5]
    assert "# model: learned-0123abcd" in path.read_text()
    tab["again"].click()
    expect(tab["again"]).to_be_hidden()
    assert saved() == [0.3, 0.6, 1.5, 2, 2.5, 3, 4.5, 5, 6, 7]
    tab.press("Control+z")
    assert tab.shows(saved()) and saved() == [0.3, 0.6, 1.5, 2.7, 4.5]


def test_a_replaced_recording_is_shown_as_it_is_now(browse, folder, saved):
    def replace_with(seconds):
        soundfile.write(folder.parent / "new.wav", np.zeros(round(seconds * 8000)), 8000)
        (folder.parent / "new.wav").replace(folder / "take.wav")

    tab, held = browse(), []
    # The key comes before the page has heard of the change.
    tab.page.route(re.compile("/status"), lambda route: held.append(route), times=1)
    tab.until(lambda: held)
    replace_with(2.2)
    tab.press("c")
    expect(tab["banner"]).to_contain_text("Not saved in take.wav: check")
    assert not (folder / "take.onsets").exists()
    held[0].continue_()
    tab.until(lambda: tab.view() == [0, 2.2])
    tab.drawn()
    tab.press("c")
    assert saved() == [0.5, 1, 1.5, 2] and read_labels(folder / "take.onsets").checked.tolist() == [[0, 2.2]]
    # Labels that are there already are asked about, also by a later review.
    replace_with(5.5)
    expect(tab["cover"]).to_contain_text("has changed since take.onsets was made")
    expect(tab["tune"]).to_be_disabled()
    browse(wait=False)["keep"].click()
    tab.drawn()
    assert tab.shows(saved()) and saved() == [0.5, 1, 1.5, 2, 2.5, 3, 5]


@pytest.mark.parametrize(("answer", "count"), [("ignore", 9), ("keep", 1)])
def test_a_note_is_not_taken_for_labels_unasked(browse, folder, training, answer, count):
    (folder / "take.txt").write_text(note := "1.5 m from the mic, windy\n")
    shutil.copy(folder / "take.wav", folder / "z.wav")
    tab = browse()
    tab.press("c")
    tab.tune()
    assert {stretch.audio.name for stretch in training.stretches} == {"z.wav"}
    tab.press("]")
    expect(tab["cover"]).to_contain_text("take.txt: agrees with 1 of the 9 onsets")
    tab[answer].click()
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    browse(wait=False).page.get_by_role("link", name="take.wav").click()
    expect(tab["counts"]).to_contain_text(f"{count} onset")
    assert (folder / "take.txt").read_text() == note


@pytest.mark.parametrize("lost", ["reply", "request"])
def test_an_edit_is_saved_once_though_a_message_is_lost(browse, peaks, saved, lost):
    def lose(route):
        if lost == "reply":
            route.fetch()
        route.abort()

    tab = browse()
    tab.press("ArrowRight", ".", ".")
    tab.page.route(
        re.compile("/files/0$"), lambda route: lose(route) if route.request.post_data else route.fallback()
    )
    tab.page.keyboard.press("Control+z")
    expect(tab["saved"]).to_have_text("No reply: the last edit may not be saved")
    tab.page.unroute_all(behavior="ignoreErrors")
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    expect(tab["banner"]).not_to_contain_text("Not saved")
    assert saved()[0] == 0.501


@pytest.mark.parametrize("seed", range(int(os.environ.get("TORCHONSET_REVIEW_SEEDS", 1))))
def test_the_files_hold_what_the_page_shows_after_any_steps(browse, folder, peaks, training, seed):
    rng = random.Random(seed)
    peaks.update({3.5: 0.6, 4.0: 0.9, 4.04: 2.0, 4.5: 0.7, 6.5: 1.0})
    peaks.shifts = {0.71: 0.02, 0.72: -0.13, 0.73: 0.3}
    shutil.copy(folder / "take.wav", folder / "z.wav")
    tab = browse()
    for _ in range(2):
        tab.select(0.1, 3.1)
        tab.press("c", "]")
        tab.drawn()

    def model():
        return tab["model"].locator("option:checked").inner_text()

    def somewhere():
        return rng.choice([rng.uniform(0.1, 7.9), rng.choice(tab.lines() or [1])])

    def select_and_mark():
        tab.select(*sorted([rng.uniform(3.2, 7.9), rng.uniform(3.2, 7.9)]))
        tab.press(rng.choice("cu"))

    def play():
        tab.press(*" " * tab.is_playing(), "Escape", "Home", " ")
        tab.listen(rng.choice([0.3, 0.7]))
        tab.press(rng.choice("ta"))

    def restart():
        name = model()
        browse().uses(name)

    def change_and_restart():
        name = rng.choice(tab["model"].locator("option").all_inner_texts())
        with tab.page.expect_response(re.compile(r"model\?")):
            tab["model"].select_option(label=name)
        browse().uses(name)

    edits = [
        lambda: tab.click(somewhere(), click_count=2),
        lambda: tab.click(rng.choice([time for time in tab.lines() if time > 2.7] or [7.7]), button="right"),
        lambda: tab.drag(somewhere(), rng.uniform(-0.3, 7.9)),
        lambda: tab.press("ArrowRight", *rng.choices(",.<>", k=3)),
        lambda: tab.press("n", rng.choice(["a", "Delete"])),
        lambda: tab.press(*[rng.choice(["ArrowUp", "ArrowDown"])] * 3),
        lambda: tab.press(*["Control+z"] * 2, "Control+y"),
        lambda: tab.press("]"),
        select_and_mark,
        play,
    ]
    changes = [
        lambda: tab.tune(f"tuned-{training.runs + 1}.safetensors"),
        lambda: tab.choose(rng.choice(tab["model"].locator("option").all_inner_texts())),
        change_and_restart,
        restart,
    ]
    steps = [*edits * 2, *changes]
    rng.shuffle(steps)
    pixel = tab.page.evaluate("probe.pixel()")
    for step in [changes[0], *steps]:
        step()
        tab.drawn()
        expect(tab["saved"]).to_contain_text("✓ Saved")
        labels = read_labels((folder / tab["name"].inner_text()).with_suffix(".onsets"))
        pixels = [np.unique(np.floor(np.divide(times, pixel) + 0.5)) for times in (labels.times, tab.lines())]
        assert tab.count() == len(labels.times) and pixels[0].tolist() == pixels[1].tolist()
    # The file that is not open has kept up too: opening it changes nothing.
    before = [path.read_bytes() for path in sorted(folder.glob("*.onsets"))]
    tab.press("]")
    expect(tab["saved"]).to_contain_text("✓ Saved")
    assert [path.read_bytes() for path in sorted(folder.glob("*.onsets"))] == before


@pytest.mark.parametrize("stage", ["training", "scoring"])
def test_stopping_a_second_run_keeps_the_first_ones_result(browse, training, folder, stage):
    tab = browse()
    tab.press("c")
    tab.tune()
    training.pause = stage
    tab["tune"].click()
    expect(tab["tuning"]).to_have_text(f"{stage.title()}…")
    tab["stop"].click()
    expect(tab["tuning"]).to_have_text("Stopped.")
    tab.uses("tuned-1.safetensors")
    assert all(tab[name].is_visible() for name in ("after", "details"))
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
    for place in (5.3, 5.6):
        tab.click(place)
        tab.press("a", "Escape")
    assert len(saved()) == 11
    expect(tab["banner"]).to_be_visible()
    expect(tab["banner"]).to_contain_text(re.compile(r"Not saved in take.wav: add at 0:05\.[23]"))
    expect(tab["saved"]).to_have_text("An edit was not saved")
    tab["dismiss"].click()
    expect(tab["banner"]).to_be_hidden()
    expect(tab["saved"]).to_contain_text("Saved")
    held[0].continue_()


def test_labels_of_a_part_are_not_taken_for_the_whole_unasked(browse, folder, saved):
    (folder / "take.onsets").write_text("1.01\n1.2\n1.5\n")
    tab = browse(wait=False)
    expect(tab["cover"]).to_contain_text("may cover only a part")
    tab["part"].click()
    expect(tab["material"]).to_contain_text("0.6 s checked")
    assert saved() == [0.5, 1.01, 1.2, 1.5, 2, 2.5, 3, 5, 6, 7]


def test_unchecking_what_loaded_labels_leave_out_shows_the_models_onsets(browse, folder, saved):
    (folder / "take.txt").write_text("0.51\n1\n1.5\n1.7\n")
    tab = browse()
    tab.select(2.2, 7.9)
    tab.press("u")
    assert saved() == [0.51, 1, 1.5, 1.7, 2.5, 3, 5, 6, 7]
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
        "notes.txt": "Recorded on Monday.\nThe second take is better.\n",
        "tags.json": '{"artist": "Nobody", "year": 2020}',
    }
    for name, text in others.items():
        shutil.copy(folder / "take.wav", (folder / name).with_suffix(".wav"))
        (folder / name).write_text(text)
    soundfile.write(folder / "zero.wav", [], 8000)
    tab = browse()
    expect(tab.page.locator("#files small")).to_have_text([*["0:08 · new"] * 4, "holds no sound"])
    expect(tab["tune"]).to_be_disabled()
    for name in others:
        expect(tab["banner"]).to_contain_text(f"{name} is not used as labels")
        assert tab.count() == 9
        tab.press("]")
    expect(tab["name"]).to_have_text("take.wav")
    expect(tab["banner"]).to_be_hidden()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("take.txt", "0.5\n1\n1.5\n"),
        ("take.txt", "0:00 Intro\n0:04 Verse\n"),
        ("take.onsets", "0.5\n1.x\n2\n"),
    ],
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
    tab = browse(wait=False)
    tab.page.get_by_role("link", name="take.wav").click()
    tab.uses("superflux")
    (folder / "gone.wav").rename(folder.parent / "gone.wav")
    tab.tune()
    expect(tab["held"]).to_contain_text("list of files explains: gone.wav")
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
