"""The whole loop in a browser, with the command in a process of its own and real fine-tuning."""

import re
import shlex
import subprocess
import sys

import numpy as np
import pytest
from playwright.sync_api import expect

import torchonset
from torchonset.cli import main
from torchonset.io.annotations import read_labels

MARKUP = "<img src=x onerror=alert(1)>"

pytestmark = pytest.mark.slow


@pytest.fixture
def served(folder, quick_config):
    (folder / f"{MARKUP}.wav").write_text("no sound" * 20)
    words = ["review", str(folder), "-m", "superflux", "--no-browser", "--config", str(quick_config)]
    command = [sys.executable, "-m", "torchonset", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=folder.parent) as server:
        try:
            yield server, server.stdout.readline().decode().strip()
        finally:
            server.kill()


def test_the_round_trip(served, tab, folder, saved):
    server, address = served
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\w{32}/", address)
    audio = folder / "take.wav"

    def detected(**options):
        return torchonset.detect(audio, **options).numpy().round(6).tolist()

    tab.visit(address + "?live#1")
    first, second, third, *rest = detected(method="superflux")
    assert tab.count() == 3 + len(rest)

    # An unreadable file, whose name stays text.
    tab.page.get_by_text(MARKUP).click()
    expect(tab["cover"]).to_contain_text(f"{MARKUP}.wav: ")
    expect(tab.page.locator("#files a > span")).to_have_text(["take.wav", f"{MARKUP}.wav"])
    assert tab.page.locator("img").count() == 1
    tab.press("[")
    tab.drawn()

    # By mouse.
    tab.click(5.6, click_count=2)
    tab.drag(first, first - 0.1)
    tab.click(second, button="right")
    moved, *_, added = saved()
    assert saved() == [moved, third, *rest, added]
    assert [moved, added] == pytest.approx([first - 0.1, 5.6], abs=0.01)

    # By keys.
    tab.press("Home", "ArrowRight", ".", ">", "ArrowRight", "Delete")
    moved = round(moved + 0.011, 6)
    assert saved() == [moved, *rest, added]
    tab.press("Control+z", "Home", "Shift+ArrowRight", "a")
    assert saved() == [0.001, moved, third, *rest, added]
    tab.press("Control+z", "d", "d")
    expect(tab["time"]).to_have_text(f"0:0{first:.3f}")
    expect(tab["play"]).to_have_attribute("aria-pressed", "false")

    # The threshold shows before it is let go, and keeps the edits.
    slider = tab["threshold"].bounding_box()
    tab.page.mouse.move(slider["x"] + slider["width"] - 1, slider["y"] + slider["height"] / 2)
    tab.page.mouse.down()
    tab.settled()
    assert tab.count() <= 3 < len(saved())
    tab.page.mouse.up()
    tab.settled()
    assert len(saved()) <= 3 and {moved, added} <= set(saved())
    tab["undo"].click()
    tab.settled()
    assert saved() == [moved, third, *rest, added]

    tab.press(*"+" * 9)
    tab.drawn()
    assert np.diff(tab.view()) == pytest.approx(0.02)

    tab.page.reload()
    tab.drawn()
    assert tab.count() == len(saved())
    tab.select(0.05, 2.5)
    tab.press("c")

    # Fine-tuning changes only what is neither checked nor edited.
    labels = read_labels(folder / "take.onsets")
    assert labels.checked.ravel() == pytest.approx([0.05, 2.5], abs=0.01)
    tab["tune"].click()
    expect(tab["steps"]).to_be_visible()
    expect(tab["steps"]).to_be_hidden(timeout=240_000)
    assert tab["tuning"].get_attribute("class") in ("idle", "worse"), tab["tuning"].text_content()
    tab.choose("tuned-1.safetensors")
    assert all(0 <= float(tab[name].inner_text()) <= 1 for name in ("before", "after"))
    expect(tab["counts"]).to_contain_text(f"{len(saved())} onsets")
    fresh = detected(checkpoint=folder / "tuned-1.safetensors")
    unchecked = [time for time in fresh if not labels.covers(time) and abs(time - added) > 0.05]
    checked = labels.times[labels.covers(labels.times)]
    assert saved() == pytest.approx(sorted([*checked, *unchecked, added]), abs=1e-4)
    (folder / f"{MARKUP}.wav").unlink()
    assert main([*shlex.split(tab["command"].text_content())[1:], "--workers", "0"]) == 0
    assert read_labels(folder.parent / "tuned-1-onsets/take.onsets").times == pytest.approx(fresh, abs=1e-3)

    # What was confirmed outlives a kill, and what was not is not called saved.
    tab.press("End", "Control+Shift+ArrowLeft", "a")
    expect(tab["saved"]).to_have_text("✓ Saved in take.onsets")
    server.kill()
    server.wait()
    assert saved()[-1] == pytest.approx(tab.view()[1] - 0.01, abs=1e-5)
    tab.press("Delete")
    expect(tab["saved"]).to_have_text("No reply: the last edit may not be saved")
    assert not tab.errors and all(url.startswith(address) for url in tab.fetched)
