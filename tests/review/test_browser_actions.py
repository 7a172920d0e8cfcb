"""Keys and clicks act on what the page shows."""

import pytest
from playwright.sync_api import expect

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("peaks")]


def test_confirm_during_playback_confirms_the_doubtful_peak(browse, peaks, saved):
    peaks[4.0] = 0.6
    tab = browse()
    tab["doubt"].click()
    expect(tab["play"]).to_have_text("Play")
    tab["play"].click()
    expect(tab["play"]).to_have_text("Stop")
    label = tab["add"].inner_text()
    tab["add"].click()
    tab.settled()
    assert saved() == sorted(peaks) and label.startswith("Confirm")
    # With that decided, the button says that it taps.
    tab.press("Home", "l")
    if tab["play"].inner_text() == "Play":
        tab.press(" ")
    expect(tab["add"]).to_contain_text("Add at playhead")


def test_n_plays_each_doubtful_peak_and_the_keys_decide_on_it(browse, peaks, saved):
    peaks.update({3.5: 0.6, 4.5: 0.9, 6.5: 0.6})
    tab = browse()
    tab.press("l")
    for time, keys in ((3.5, ["a", "a"]), (4.5, ["Delete"]), (6.5, ["Delete"])):
        with tab.playing(time - 0.4, seconds=1):
            tab.press("n")
        tab.press(*keys)
        expect(tab["play"]).to_have_text("Stop")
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
    tab.until(lambda: tab.view()[0] > 0.9)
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
    expect(tab["play"]).to_have_text("Play")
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
    tab.until(lambda: tab.view()[0] > 1)
    tab.until(lambda: tab.view()[0] < 0.7)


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
    tab.page.set_viewport_size({"width": 780, "height": 720})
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
