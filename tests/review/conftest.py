"""Small reviews, used through their routes or in a browser. Nothing depends on the shipped weights."""

import re
import shutil
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright
from waitress import wasyncore

from torchonset import create_detector
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.corpus.inputs import gather_inputs
from torchonset.fusion.head import save_head
from torchonset.inference.analysis import Analysis
from torchonset.io.annotations import read_onsets
from torchonset.review import server, session, tuning
from torchonset.review.files import review_files
from torchonset.review.model import Model
from torchonset.review.tuned import TunedModels
from torchonset.train.config import FusionConfig, load_config

_CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
_TIMEOUT_SECONDS = 60
# Notes when each sound is due, and how long it is.
_LOG_SOUNDS = """{
    window.sounds = [];
    const start = AudioBufferSourceNode.prototype.start;
    AudioBufferSourceNode.prototype.start = function (at) {
        sounds.push([at, this.buffer.duration]);
        start.call(this, at);
    };
}"""
_QUICK = "extends: review\ndata: {hours: 0.004}\noptimiser: {steps: 4, batch_size: 2, crop: 1}\n"


@pytest.fixture
def folder(tmp_path):
    """take.wav: a phrase of 13 notes in 6 s, with no labels."""
    (tmp_path / "audio").mkdir()
    soundfile.write(tmp_path / "audio" / "take.wav", synthesise_phrase()[0], SAMPLE_RATE)
    return tmp_path / "audio"


@pytest.fixture
def quick_config(tmp_path):
    (tmp_path / "quick.yaml").write_text(_QUICK)
    return tmp_path / "quick.yaml"


class Review:
    """A session behind its routes, used as the page uses it."""

    def __init__(self, opened):
        self.client = server.create_app(opened, 8000, "token").test_client()

    def request(self, path, body=None, **options):
        while True:
            method = "GET" if body is None else "POST"
            reply = self.client.open(path, "http://127.0.0.1:8000", method=method, json=body, **options)
            if reply.status_code != 202:
                return reply

    def view(self, number=0):
        return self.request(f"/token/files/{number}").json

    def send(self, view, action, number=0, **values):
        return self.request(
            f"/token/files/{number}", {"revision": view["revision"], "action": action, **values}
        )

    def edit(self, action, number=0, **values):
        reply = self.send(self.view(number), action, number, **values)
        assert reply.status_code == 200, reply.json
        return reply.json

    def onsets(self, number=0):
        view = self.view(number)
        peaks = zip(view["peaks"], view["strengths"], strict=True)
        return sorted(view["own"] + [peak for peak, strength in peaks if strength >= view["threshold"]])

    def status_when(self, is_reached):
        deadline = time.monotonic() + 300
        while not is_reached(status := self.request("/token/status").json):
            assert time.monotonic() < deadline, status
            time.sleep(0.05)
        return status

    def files(self):
        return self.status_when(lambda status: all(file["heard"] for file in status["files"]))["files"]


@pytest.fixture
def review(folder, quick_config, training):
    with ExitStack() as stack:

        def start(*paths, output=None, method="superflux"):
            detector, config = create_detector(method), load_config(FusionConfig, quick_config)
            files = review_files(gather_inputs(paths or [folder]), output)
            models = TunedModels(output or folder, Model(detector, detector.threshold))
            return Review(stack.enter_context(closing(session.Session(files, models, config, {}, []))))

        yield start


@pytest.fixture
def training(monkeypatch):
    """In place of fine-tuning, each run gives `learned` with a new threshold, and notes its `stretches`.

    A run waits to be stopped in the stage that `pause` names: "training" or "scoring".
    """
    state = SimpleNamespace(pause=None, runs=0, stretches=[], closed=threading.Event())
    score_onsets = tuning.score_onsets

    class Process:
        def run(self, config, stretches, output):
            state.runs, state.stretches = state.runs + 1, stretches
            yield 0.5
            if state.pause == "training" and state.closed.wait(_TIMEOUT_SECONDS):
                raise RuntimeError("the worker is closed")
            head = create_detector("learned")
            head.threshold = 0.25 + state.runs / 100
            save_head(head, output, {})

        def close(self):
            state.closed.set()

    def score(*arguments):
        if state.pause == "scoring":
            state.closed.wait(_TIMEOUT_SECONDS)
        return score_onsets(*arguments)

    def pause_in(stage):
        state.pause, state.closed = stage, threading.Event()

    state.pause_in = pause_in
    monkeypatch.setattr(session, "TrainingProcess", Process)
    monkeypatch.setattr(tuning, "score_onsets", score)
    return state


@pytest.fixture
def peaks(folder, monkeypatch):
    """The strength at each time, which every model then finds in take.wav: 8 s of a quiet tone.

    At the threshold of `superflux`, 0.75, a strength of 0.6 is a doubtful peak and 0.9 a doubtful onset.
    """
    soundfile.write(folder / "take.wav", 0.01 * np.sin(np.arange(8 * 8000) / 3), 8000)
    strengths = dict.fromkeys([0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 5.0, 6.0, 7.0], 2.0)

    def onsets(analysis, threshold, **options):
        times = sorted(time for time in strengths if strengths[time] >= threshold)
        return SimpleNamespace(times=np.array(times), strengths=np.float32([strengths[t] for t in times]))

    monkeypatch.setattr(Analysis, "onsets", onsets)
    return strengths


class Tab:
    """A tab of the browser, used with real keys and clicks."""

    def __init__(self, context, address, wait=True):
        self.page, self.address, self.errors, self.fetched = context.new_page(), address, [], []
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.on("request", lambda request: self.fetched.append(request.url))
        self.page.goto(address)
        if wait:
            self.drawn()

    def __getitem__(self, name):
        return self.page.locator(f"#{name}")

    def another(self):
        return Tab(self.page.context, self.address)

    def drawn(self):
        expect(self["cover"]).to_be_hidden()
        self.settled()
        expect(self["picture"]).to_have_attribute("data-complete", "true")

    def settled(self):
        self.page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
        expect(self["saved"]).not_to_have_text("Saving…")

    def until(self, is_reached):
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not is_reached():
            assert time.monotonic() < deadline
            self.page.wait_for_timeout(50)

    def view(self):
        edges = self["picture"].evaluate("({ dataset }) => [dataset.start, dataset.end]")
        return [float(edge) for edge in edges]

    def point(self, time, height=0.5):
        (start, end), box = self.view(), self["picture"].bounding_box()
        return box["x"] + box["width"] * (time - start) / (end - start), box["y"] + height * box["height"]

    def click(self, time, **options):
        self.page.mouse.click(*self.point(time), **options)
        self.settled()

    def drag(self, start, end, height=0.5, key=None):
        """`key` is pressed before the button is let go."""
        self.page.mouse.move(*self.point(start, height))
        self.page.mouse.down()
        self.page.mouse.move(*self.point(end, height), steps=2)
        if key:
            self.page.keyboard.press(key)
        self.page.mouse.up()
        self.settled()

    def select(self, start, end):
        self.drag(start, end, height=0.01)

    def press(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.settled()

    def count(self):
        # Blank from the opening of a file until its first drawing, which can come after its banner.
        expect(self["counts"]).not_to_be_empty()
        return int(self["counts"].inner_text().split()[0])

    @contextmanager
    def playing(self, start, seconds=None):
        """The block must make the page ask for the sound from `start`, and for so many `seconds`."""
        with self.page.expect_request(re.compile(r"sound\?start=")):
            first = len(self.fetched)
            yield
        asked = re.findall(r"sound\?start=([\d.]+)&count=(\d+)", " ".join(self.fetched[first:]))
        wanted = [count for at, count in asked if float(at) == pytest.approx(start, abs=0.02)]
        assert wanted, asked
        assert seconds is None or int(wanted[0]) / 44_100 == pytest.approx(seconds, abs=0.02)


@pytest.fixture(scope="module")
def chromium():
    if _CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * _TIMEOUT_SECONDS)
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=_CHROMIUM, args=_OFFLINE)) as browser,
    ):
        yield browser


@pytest.fixture
def open_tab(chromium):
    with closing(chromium.new_context(viewport={"width": 1280, "height": 720})) as context:
        context.set_default_timeout(1000 * _TIMEOUT_SECONDS)
        context.add_init_script(_LOG_SOUNDS)
        tabs = []

        def opened(address, wait=True):
            tabs.append(Tab(context, address, wait))
            return tabs[-1]

        yield opened
    assert not [error for tab in tabs for error in tab.errors]


@pytest.fixture
def browse(folder, open_tab, training, monkeypatch):
    """Run the command with these words in a thread, and open its page. An earlier one is ended first."""
    made, make_server = SimpleQueue(), server.make_server

    def noting(*arguments):
        made.put(result := make_server(*arguments))
        return result

    def start(*words, method="superflux", wait=True):
        running.close()
        words = ["review", str(folder), "--no-browser", *["-m", method] * bool(method), *map(str, words)]
        thread = threading.Thread(target=lambda: made.put(main(words)), daemon=True)
        thread.start()
        served, address = made.get(timeout=_TIMEOUT_SECONDS)
        running.callback(made.get, timeout=_TIMEOUT_SECONDS)
        running.callback(served.task_dispatcher.shutdown)
        running.callback(served.trigger.pull_trigger, lambda: wasyncore.close_all(served._map))
        tab = open_tab(address, wait)
        running.callback(tab.page.close)
        return tab

    monkeypatch.setattr(server, "make_server", noting)
    with ExitStack() as running:
        yield start


@pytest.fixture
def saved(folder):
    """Reads the times that are saved for take.wav."""
    return lambda name="take.onsets": read_onsets(folder / name).tolist()
