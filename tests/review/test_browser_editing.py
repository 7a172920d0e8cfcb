"""Keys and clicks act on what the page shows."""

import base64

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.signal import butter, find_peaks, sosfilt

from torchonset.io.annotations import read_labels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("peaks")]


@pytest.mark.parametrize(("seconds", "key"), [(0.9, "a"), (2.5, "a"), (1.5, "Delete")])
def test_a_doubtful_peak_is_decided_on_after_it_has_sounded(browse, peaks, saved, seconds, key):
    # By then playback has turned the page, and in 2.5 s it has run out.
    peaks[6.5] = 0.6 if key == "a" else 0.9
    tab = browse()
    tab.press(*"+++++", "n")
    tab.listen(1.2)
    tab.press(" ")
    tab.listen(seconds)
    assert tab.is_playing() == (seconds < 2) == (tab.view()[0] > 6.5)
    tab.press(key)
    assert saved() == [time for time in sorted(peaks) if time != 6.5 or key == "a"]
    expect(tab["counts"]).to_contain_text("0 doubtful")
    assert tab.view()[0] < 6.5 < tab.view()[1]


def test_t_taps_at_the_playhead_and_leaves_a_deleted_onset_deleted(browse, peaks, saved):
    tab = browse()
    tab.click(3.0)
    tab.press("t")
    expect(tab["banner"]).to_contain_text("play first")
    tab.press("Delete", " ")
    tab.listen(1)
    tab.press("t")
    tab.listen(0.5)
    tab["tap"].click()
    tab.settled()
    assert saved() == pytest.approx(sorted({*peaks, 3.57, 4.07} - {3.0}), abs=0.02)


def test_a_double_click_on_confirm_and_held_keys_add_no_strays(browse, peaks, saved):
    peaks.update({3.5: 0.6, 4.5: 0.6})
    tab = browse()
    tab.press("n", " ", " ")
    tab.listen(0.5)
    tab["add"].dblclick()
    tab.settled()
    tab.press("n", " ", " ")
    for key in "at":
        for _ in range(3):
            tab.page.keyboard.down(key)
            tab.listen(0.2)
        tab.page.keyboard.up(key)
    assert saved() == pytest.approx(sorted([*peaks, 4.68]), abs=0.02)


def test_no_button_changes_its_label_or_its_place(browse, peaks, training):
    def buttons():
        shown = tab.page.locator(".bar button:visible, #tune, #stop")
        return shown.evaluate_all(
            "all => all.map(each => [each.innerText, each.getBoundingClientRect().toJSON()])"
        )

    peaks[4.0] = 0.6
    tab = browse()
    first = buttons()
    for keys in (["n"], [" ", " "], ["a"], ["Home"], ["c", "l"]):
        tab.press(*keys)
        assert buttons() == first
    tab.select(1, 2)
    assert buttons() == first
    training.pause = "training"
    tab["tune"].dblclick()
    expect(tab["tuning"]).to_have_text("Training…")
    assert buttons() == first


@pytest.mark.parametrize("slow", [1, 2])
def test_the_sound_has_a_click_at_each_onset_that_is_shown(browse, peaks, saved, slow):
    peaks.update({0.75: 0.6, 1.7031: 0.9})
    tab = browse()
    tab.click(1.0, button="right")
    tab.drag(1.5, 1.3)
    tab.click(2.25, click_count=2)
    tab.select(0.3, 2.7)
    tab.press(*"s" * (slow - 1), " ")
    tab.listen(2.6 * slow)
    assert not tab.is_playing()
    heard = np.frombuffer(base64.b64decode(tab.page.evaluate("speaker.heard()")), "<i2") / 32767
    # The recording is a low, steady tone. Time is counted from its first sample.
    heard = heard[np.flatnonzero(heard)[0] :]
    tone = np.abs(sosfilt(butter(4, 600, fs=44_100, output="sos"), heard))
    assert np.flatnonzero(tone > 0.005)[-1] / 44_100 == pytest.approx(2.4 * slow, abs=0.03)
    high = np.abs(sosfilt(butter(2, 1500, "high", fs=44_100, output="sos"), heard))
    clicks = find_peaks(high, height=0.1, distance=2000)[0] / 44_100 / slow
    start = float(next(url for url in tab.fetched if "sound?" in url).split("start=")[1].split("&")[0])
    onsets = [time for time in saved() if 0.3 < time < 2.7]
    assert len(onsets) == 6 and clicks + start == pytest.approx(onsets, abs=0.001)


def test_n_plays_each_doubtful_peak_and_the_keys_decide_on_it(browse, peaks, saved):
    peaks.update({3.5: 0.6, 4.5: 0.9, 6.5: 0.6})
    tab = browse()
    tab.press("l")
    for time, keys in ((3.5, ["a", "a"]), (4.5, ["Delete"]), (6.5, ["Delete"])):
        with tab.playing(time - 0.4, seconds=1):
            tab.press("n")
        tab.press(*keys)
        assert tab.is_playing()
    assert saved() == [0.5, 1, 1.5, 2, 2.5, 3, 3.5, 5, 6, 7]
    with tab.playing(6.1, seconds=1):
        tab.press("r")
    tab.press(" ", "n")
    expect(tab["banner"]).to_contain_text("No doubtful onset is left")
    tab["undo"].click()
    expect(tab["banner"]).not_to_contain_text("No doubtful onset is left")


def play_past_the_view(tab):
    """With the cursor on the onset at 0.5 s, in a view of half a second."""
    tab.press("ArrowRight", *"++++", " ")
    tab.listen(1)
    assert tab.view()[0] > 0.5
    tab.press(" ")


def test_space_plays_from_the_cursor_after_playback_turned_the_page(browse):
    tab = browse()
    play_past_the_view(tab)
    with tab.playing(0.1):
        tab.press(" ")


@pytest.mark.parametrize("key", ["Delete", "a"])
def test_nothing_is_edited_out_of_view(browse, folder, key):
    tab = browse()
    play_past_the_view(tab)
    tab.press(key)
    assert not (folder / "take.onsets").exists() and tab.view()[0] < 0.5 < tab.view()[1]
    tab.press(key)
    assert (folder / "take.onsets").exists()


def test_n_drops_an_old_selection(browse, peaks):
    peaks[4.0] = 0.6
    tab = browse()
    tab.select(0.2, 1.2)
    tab.press("n")
    expect(tab["time"]).to_have_text("0:04.000")
    tab.listen(1.2)
    with tab.playing(3.6):
        tab.press(" ")


def test_a_click_or_a_selection_during_playback_is_played(browse):
    tab = browse()
    tab.press("l", " ")
    with tab.playing(5.5):
        tab.click(5.5)
    with tab.playing(3.3, seconds=0.5):
        tab.select(3.3, 3.8)


def test_the_view_follows_a_loop_that_is_wider_than_it(browse):
    tab = browse()
    tab.select(0.2, 1.7)
    tab.press(*"++++", "l", " ")
    tab.listen(1.3)
    assert tab.view()[0] > 1
    tab.listen(0.4)
    assert tab.view()[0] < 0.7


@pytest.mark.parametrize("by", ["keys", "wheel"])
def test_zooming_keeps_the_playhead_in_view(browse, by):
    tab = browse()
    tab.press(" ")
    tab.listen(3)
    tab.page.mouse.move(*tab.point(7.5))
    for _ in range(5):
        tab.press("+") if by == "keys" else tab.page.mouse.wheel(0, -200)
    tab.until(lambda: np.diff(tab.view()) < 0.7)
    for playhead in (2.97, 3.97):
        assert tab.view()[0] < playhead + 0.03 and playhead < tab.view()[1]
        tab.listen(1)
    # Only scrolling takes the view away from it.
    tab.press("PageUp", "PageUp", "PageUp")
    view = tab.view()
    tab.listen(1)
    assert tab.view() == view


def test_a_double_click_inside_a_loop_keeps_the_loop(browse, peaks, saved):
    tab = browse()
    tab.select(3.2, 4.4)
    tab.press("l", " ")
    tab.listen(0.3)
    tab.click(4.0, click_count=2)
    tab.listen(1.5)
    assert tab.is_playing() and "0:03.2" < tab["time"].inner_text() < "0:04.4"
    tab.press("c")
    assert saved() == pytest.approx(sorted([*peaks, 4.0]), abs=0.01)
    expect(tab["material"]).to_contain_text("1.2 s checked")


def test_the_ruler_and_a_crowded_view_take_no_edits(browse, peaks, folder):
    peaks.update(dict.fromkeys((np.arange(1, 260) * 0.03).round(2).tolist(), 2.0))
    tab = browse()
    for options in ({"button": "right"}, {"click_count": 2}):
        tab.click(4.0, **options)
        expect(tab["banner"]).to_contain_text("Zoom in first")
    for keys in ("", "+++"):
        tab.press(*keys)
        tab.page.mouse.click(*tab.point(3.99, height=0.01), button="right")
        expect(tab["banner"]).to_contain_text("The ruler only selects")
    assert not (folder / "take.onsets").exists()


@pytest.mark.parametrize(("to", "message"), [(-0.4, "outside the picture"), (1.51, "an onset there already")])
def test_an_onset_is_not_dropped_past_the_edge_or_on_another(browse, peaks, folder, to, message):
    tab = browse()
    tab.drag(1.0, to)
    expect(tab["banner"]).to_contain_text(message)
    assert tab.shows(peaks) and not (folder / "take.onsets").exists()


@pytest.mark.parametrize(("keys", "own"), [("a", [4.0]), (["Delete"], []), (">>>>>>>>>>", [4.1])])
def test_an_edit_leaves_its_neighbours_to_the_model(browse, peaks, saved, keys, own):
    peaks.update({3.97: 2.0, 4.0: 2.0, 4.035: 0.9, 4.09: 0.6})
    tab = browse()
    tab.click(3.5)
    tab.press("ArrowRight", "ArrowRight", *keys)
    for _ in ("as edited", "after a restart"):
        assert [time for time in saved() if 3.5 < time < 4.5] == sorted([3.97, 4.035, *own])
        expect(tab["counts"]).to_contain_text("2 doubtful")
        assert tab.shows(own, kinds=["own", "missed"])
        tab = browse()
    # The threshold still takes the weaker neighbour away.
    tab.press(*["ArrowUp"] * 5)
    assert 4.035 not in saved() and 3.97 in saved()


def test_del_on_a_rejected_difference_says_what_it_is(browse, saved):
    tab = browse()
    tab.click(1.0, button="right")
    tab.press("d")
    for delete in (lambda: tab.press("Delete"), lambda: tab.click(1.0, button="right")):
        delete()
        expect(tab["banner"]).to_contain_text("deleted already. A makes it an onset again")
    tab.press("a")
    assert 1.0 in saved()


def test_classes_are_shown_and_kept_through_edits_restarts_and_tuning(
    browse, peaks, folder, drum_model, training
):
    def saved():
        labels = read_labels(folder / "take.onsets")
        return sorted(zip(labels.times.round(1).tolist(), labels.classes, strict=True))

    def shown():
        return sorted(text for text in tab.page.evaluate("drawn.texts") if text in ("kick", "snare", hat))

    hat = "#1, open"
    peaks.clear()
    peaks.update({(1.0, "kick"): 2, (1.0, hat): 1.5, (2.0, "snare"): 2, (3.0, "kick"): 2, (4.0, "kick"): 2})
    peaks.update({(5.0, "snare"): 0.6, (5.0, "kick"): 0.2, (7.0, hat): 2})
    tab = browse("--checkpoint", drum_model, method=None)
    assert shown() == [hat, hat, "kick", "kick", "kick", "snare", "snare"]
    tab.drag(1.0, 0.5)
    expect(tab["class"].locator("option:checked")).to_contain_text(" + ")
    tab.press("ArrowRight", ">", "ArrowRight", "2", "n", "a")
    tab.click(6.0, click_count=2)
    tab.select(0.1, 6.5)
    tab.press("c")
    tab["tune"].click()
    expect(tab["tuning"]).to_contain_text("s needs a class")
    tab.click(6.0)
    tab["class"].select_option(index=3)
    tab.settled()
    labels = [(0.5, hat), (0.5, "kick"), (2, "snare"), (3, "snare"), (4, "kick"), (5, "snare"), (6, hat)]
    assert saved() == [*labels, (7, hat)]
    tab = browse("--checkpoint", drum_model, method=None)
    assert shown() == sorted(name for _, name in saved())
    # The tuned model hears other classes everywhere, which counts only where nothing is checked.
    peaks.clear()
    peaks.update({(float(time), "kick"): 2 for time in range(1, 8)})
    tab.tune()
    assert saved() == [*labels, (7, "kick")] and shown() == sorted(name for _, name in saved())
    assert training.stretches[0].inside.class_names == [hat, "kick", "snare"]


def test_undo_shows_what_it_changed(browse, saved):
    tab = browse()
    tab.drag(1.0, 1.2)
    tab.press("End", *"+++", "Control+z")
    expect(tab["time"]).to_have_text("0:01.000")
    expect(tab["banner"]).to_contain_text("Undone: move at 0:01.000")
    assert tab.view()[0] < 1 < tab.view()[1]
    tab.press("End", "Control+Shift+z")
    expect(tab["time"]).to_have_text(f"0:0{saved()[1]:.3f}")


def test_the_cursor_steps_off_an_onset_and_over_one(browse, peaks, saved):
    tab = browse()
    tab.press("ArrowRight", "Shift+ArrowLeft", *["Shift+ArrowRight"] * 3, "Control+Shift+ArrowRight", "a")
    assert saved() == sorted([*peaks, 0.512])
    tab.press(".", ">", ",")
    assert saved() == sorted([*peaks, 0.522])


def test_a_right_click_takes_the_nearest_line(browse, peaks, saved):
    # In a narrow window, these lie 4 px apart.
    peaks.update({4.0: 0.6, 4.06: 2.0})
    tab = browse()
    tab.page.set_viewport_size({"width": 780, "height": 560})
    tab.drawn()
    assert tab.point(4.06)[0] - tab.point(4.0)[0] < 4.5
    tab.click(4.0, button="right")
    assert 4.06 in saved()
    expect(tab["counts"]).to_contain_text("0 doubtful")


@pytest.mark.parametrize("height", [0.01, 0.5], ids=["selection", "onset"])
def test_esc_calls_a_drag_off(browse, folder, height):
    tab = browse()
    tab.drag(1.0, 1.3, height, key="Escape")
    assert not tab.errors and not (folder / "take.onsets").exists()
    expect(tab["time"]).to_have_text("0:00.000")


def test_a_label_with_a_model_onset_nearby_is_not_missed(browse, folder, peaks):
    # A chord of three notes, a label at the window's edge, and one real miss.
    labels = [0.49, 0.51, 0.53, 1.05, 4.0, *sorted(peaks)[2:]]
    (folder / "take.onsets").write_text("".join(f"{time}\n" for time in labels))
    tab = browse()
    expect(tab["counts"]).to_contain_text("· 1 difference")
    tab.press("d")
    expect(tab["time"]).to_have_text("0:04.000")
