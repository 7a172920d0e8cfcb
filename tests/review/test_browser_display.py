"""What the page shows stays true and legible, and the command's options reach it."""

import re
import shlex
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

import torchonset
from torchonset.inference.analysis import Analysis

pytestmark = pytest.mark.slow

# The WCAG contrast of a row's count with the row, drawn so that any kind of colour gives sRGB.
CONTRAST = """(count) => {
    const pen = new OffscreenCanvas(1, 1).getContext("2d");
    const luminance = (colour) => {
        pen.fillStyle = colour;
        pen.fillRect(0, 0, 1, 1);
        const { data } = pen.getImageData(0, 0, 1, 1);
        const [r, g, b] = [...data].map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4);
        return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
    };
    const [text, row] = [count, count.parentNode].map((element) => getComputedStyle(element));
    const ratio = luminance(text.color) / luminance(row.backgroundColor);
    return Math.max(ratio, 1 / ratio);
}"""
# The buttons that are not whole, as they leave their part of the page or their text does not fit.
CUT_OFF = """[...document.querySelectorAll("button")].filter((each) => {
    const [own, part] = [each, each.closest("#stage, body")].map((one) => one.getBoundingClientRect());
    return own.width && (own.left < part.left || own.right > part.right || each.scrollWidth > own.width);
}).map((each) => each.innerText)"""


def test_the_page_recovers_from_a_lost_connection(browse, peaks, training):
    tab = browse()
    tab.press("c")
    training.pause = "training"
    tab["tune"].click()
    expect(tab["tuning"]).to_have_text("Training…")
    tab.page.route("**/*", lambda route: route.abort())
    tab.press(*"+++")
    expect(tab["banner"]).to_contain_text("does not answer")
    expect(tab["tuning"]).to_have_text("")
    expect(tab["picture"]).to_have_attribute("data-complete", "false")
    tab.page.unroute("**/*")
    tab.drawn()
    expect(tab["banner"]).to_be_hidden()
    expect(tab["tuning"]).to_have_text("Training…")


def test_the_call_for_more_onsets_ends_when_more_are_checked(browse, peaks):
    tab = browse()
    tab.select(0.1, 1.2)
    tab.press("c")
    tab["tune"].click()
    expect(tab["tuning"]).to_contain_text("needs 5 or more checked onsets")
    tab.press("c")
    expect(tab["tuning"]).to_have_text("")


def test_the_most_doubtful_file_opens_first_and_broken_ones_are_counted(browse, folder, peaks, monkeypatch):
    soundfile.write(folder / "unsure.wav", np.zeros(9 * 8000), 8000)
    shutil.copy(folder / "take.wav", folder / "b.wav")
    (folder / "b.onsets").write_text("500\n1500\n2500\n")
    given, may_finish = Analysis.onsets, threading.Event()

    def onsets(analysis, *arguments, **options):
        if analysis.duration > 8.5 and may_finish.wait(60):
            peaks[4.0] = 0.6
        return given(analysis, *arguments, **options)

    monkeypatch.setattr(Analysis, "onsets", onsets)
    tab = browse(wait=False)
    expect(tab["progress"]).to_have_text("detecting, 2 of 3")
    may_finish.set()
    tab.drawn()
    expect(tab["name"]).to_have_text("unsure.wav")
    expect(tab["broken"]).to_have_text("1 file cannot be opened")
    reason = tab.page.locator("#files .failed small")
    expect(reason).to_have_text(re.compile(r"^b\.onsets: line 1.*--time-units"))
    assert reason.evaluate("text => text.scrollWidth <= text.clientWidth")
    for scheme in ("light", "dark"):
        tab.page.emulate_media(color_scheme=scheme)
        assert tab.page.locator('#files [aria-current="true"] b').evaluate(CONTRAST) >= 4.5
    tab.page.emulate_media(color_scheme="light")


def test_the_command_names_every_input_and_writes_outside_the_labels(browse, folder, peaks, monkeypatch):
    other, labels = (
        Path(shutil.copy(folder / "take.wav", folder.parent / "b c.wav")),
        folder.parent / "onsets",
    )
    labels.mkdir()
    for working_folder in (folder.parent, labels):
        monkeypatch.chdir(working_folder)
        tab = browse(other, "-o", labels)
        if working_folder != labels:
            tab.press("c")
            tab.tune()
        tab["details"].click()
        words = shlex.split(tab["command"].inner_text())
        assert words[:4] == ["torchonset", "detect", str(folder), str(other)]
        assert not Path(words[words.index("-o") + 1]).resolve().is_relative_to(labels)


def test_a_small_window_shows_whole_names_and_keeps_the_picture_clear(browse, folder, peaks):
    long = "2031-05-17_orchestra_second_day_take_{}_close_microphone_left.wav"
    for name in (long.format("01"), long.format("02"), *(f"z{number}.wav" for number in range(6))):
        shutil.copy(folder / "take.wav", folder / name)
    tab = browse()
    tab.page.set_viewport_size({"width": 800, "height": 520})
    tab.press("c")
    tab.tune()
    names = tab.page.locator("#files a > span")
    assert names.evaluate_all("all => all.every(each => each.scrollWidth <= each.clientWidth)")
    # The header has one line, and shows the end of the name.
    last = "name => name.getBoundingClientRect().right"
    header = tab["name"].bounding_box()
    assert tab["name"].locator("bdi").evaluate(last) <= header["x"] + header["width"] + 1
    short = tab.page.get_by_role("link", name="z0.wav")
    assert tab["files"].bounding_box()["height"] > 7 * short.bounding_box()["height"]
    picture = tab["picture"].bounding_box()
    tab.press("n")
    hint = tab["banner"].bounding_box()
    assert picture == tab["picture"].bounding_box() and picture["height"] > 220
    assert picture["y"] + picture["height"] < hint["y"] < 520 - hint["height"]
    assert tab.page.evaluate(CUT_OFF) == [] and tab["saved"].bounding_box()["width"] > 90
    (folder / "z0.txt").write_text("1.3 m from the mic")
    short.click()
    expect(tab["keep"]).to_be_visible()
    assert tab.page.evaluate(CUT_OFF) == []


def test_the_threshold_of_superflux_is_well_above_the_floor(browse, tab):
    tab.page.set_viewport_size({"width": 1280, "height": 720})
    tab = browse()
    box, heights = tab["picture"].bounding_box(), []
    for height in range(2, 60, 4):
        tab.page.mouse.move(box["x"] + 3, box["y"] + box["height"] - height)
        heights += [height] * (tab["picture"].evaluate("picture => picture.style.cursor") == "ns-resize")
    assert min(heights) > 20
    tab.page.mouse.move(box["x"] + 3, box["y"] + box["height"] - np.mean(heights))
    tab.page.mouse.down()
    tab.page.mouse.move(box["x"] + 3, box["y"] + box["height"] - np.mean(heights) - 10)
    tab.page.mouse.up()
    tab.settled()
    assert 0.75 < float(tab["level"].inner_text()) < 10


def test_the_options_for_reading_labels(browse, folder, peaks, saved):
    (folder / "take.csv").write_text("a,b\n7,500\n9,1250\n9,1500\n9,2000\n9,2500\n")
    words = ["--time-column", "b", "--time-units", "milliseconds"]
    browse(*words).press("ArrowRight", ".")
    assert saved() == [0.501, 1.25, 1.5, 2, 2.5] and browse(*words).count() == 5


@pytest.mark.parametrize(("channel", "name"), [("2", "take.onsets"), ("each", "take.ch2.onsets")])
def test_a_slowed_channel_is_shown_played_and_saved_in_real_time(browse, folder, saved, channel, name):
    phrase, rate = soundfile.read(audio := folder / "take.wav")
    soundfile.write(audio, np.stack([np.zeros_like(phrase), phrase], 1), 10 * rate)
    tab = browse("--channel", channel, "--slow", 10)
    if channel == "each":
        tab.page.get_by_role("link", name="take.wav, channel 2").click()
        expect(tab["name"]).to_have_text("take.wav, channel 2")
        tab.drawn()
    first, *rest = torchonset.detect(audio, method="superflux", channel=2, slow=10).tolist()
    assert tab.view() == pytest.approx([0, 0.6]) and len(rest) > 7
    with tab.playing(rest[2] - 0.04, seconds=1):
        tab.press(*["ArrowRight"] * 4, "r")
    tab.press("Home", "ArrowRight", "Delete")
    assert saved(name) == pytest.approx(rest, abs=1e-6) and first < 0.05
    expect(tab["counts"]).to_contain_text("· 1 difference")
