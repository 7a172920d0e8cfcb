"""Small reviews, used through their routes or in a browser. Nothing depends on the shipped weights."""

import re
import shutil
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect, sync_playwright
from waitress import wasyncore

from torchonset import create_detector
from torchonset.cli import main
from torchonset.cli.inputs import given_inputs
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.fusion.head import FusionHead, save_head
from torchonset.fusion.inputs import InputSettings
from torchonset.fusion.settings import HeadSettings
from torchonset.inference.analysis import Analysis
from torchonset.io.annotations import read_onsets
from torchonset.io.selection import WHOLE
from torchonset.onsets import Onsets
from torchonset.review import server, tuner
from torchonset.review.document import Document
from torchonset.review.files import review_files
from torchonset.review.model import Model
from torchonset.review.models import Models
from torchonset.review.session import Session
from torchonset.train.config import FusionConfig, load_config

# The headless shell comes first, as it spends no time on a window of its own.
_BROWSERS = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
_CHROMIUM = next(filter(None, map(shutil.which, _BROWSERS)), None)
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]
_TIMEOUT_SECONDS = 60
_QUICK = "extends: review\ndata: {hours: 0.004}\noptimiser: {steps: 4, batch_size: 2, crop: 1}\n"


_phrase = cache(synthesise_phrase)


@pytest.fixture
def folder(tmp_path):
    """take.wav: a phrase of 13 notes in 6 s, with no labels."""
    (tmp_path / "audio").mkdir()
    soundfile.write(tmp_path / "audio" / "take.wav", _phrase()[0], SAMPLE_RATE)
    return tmp_path / "audio"


@pytest.fixture
def quick_config(tmp_path):
    (tmp_path / "quick.yaml").write_text(_QUICK)
    return tmp_path / "quick.yaml"


def _save_head(path, threshold, classes=()):
    settings = HeadSettings(
        (InputSettings("spectrum", {"bands": 8}, channels=(2,)),), width=4, classes=classes
    )
    save_head(FusionHead(settings, threshold=threshold), path, {})
    return path


@pytest.fixture
def drum_model(tmp_path):
    """The checkpoint of a tiny, untrained model with three classes."""
    return _save_head(tmp_path / "kit.safetensors", 0.75, ("kick", "snare", "#1, open"))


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
        return sorted(view["own"] + view["detected"])

    def status_when(self, is_reached):
        deadline = time.monotonic() + 300
        while not is_reached(status := self.request("/token/status").json):
            assert time.monotonic() < deadline, status
            time.sleep(0.05)
        return status

    def files(self):
        return self.status_when(_is_detected)["files"]


def _is_detected(status):
    return all(file.get("model") == status["model"] for file in status["files"])


@pytest.fixture
def review(folder, quick_config, training):
    with ExitStack() as stack:

        def start(*paths, output=None, method="superflux", checkpoint=None):
            files = review_files(given_inputs(paths or [folder])[0], output, WHOLE)
            first = Model(create_detector(method, checkpoint=checkpoint), checkpoint=checkpoint)
            models = Models(output or folder, first, [file.labels for file in files])
            documents = [Document(file, models, {}) for file in files]
            session = Session(documents, models, load_config(FusionConfig, quick_config), str)
            return Review(stack.enter_context(closing(session)))

        yield start


@pytest.fixture
def training(monkeypatch):
    """In place of training, each run gives a tiny model with a new threshold, and notes its `stretches`.

    Models score 0.5, or what `scores` says for their threshold. A run waits to be stopped in the stage that
    `pause` names: "training" or "scoring".
    """
    state = SimpleNamespace(pause=None, runs=0, stretches=[], scores={})

    def pause(stage, progress):
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while state.pause == stage and time.monotonic() < deadline:
            progress()
            time.sleep(0.02)

    def train(self, stretches, output):
        state.runs, state.stretches = state.runs + 1, stretches
        self.status = {"state": "training", "progress": 0.5}
        pause("training", self._end_if_stopped)
        _save_head(output, round(0.7 + state.runs / 100, 2), tuple(self._models.start.detector.classes))

    def score(model, stretches, progress):
        pause("scoring", progress)
        return state.scores.get(model.detector.threshold, 0.5)

    monkeypatch.setattr(tuner.Tuner, "prepare", lambda self: None)
    monkeypatch.setattr(tuner.Tuner, "_train", train)
    monkeypatch.setattr(tuner, "f_measure", score)
    return state


class Peaks(dict):
    """The strength at each time, or for a model with classes at each `(time, class)`.

    Attributes:
        shifts: Seconds by which the peaks of a model come later, by its threshold.
    """

    def __init__(self):
        super().__init__(dict.fromkeys([0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 5.0, 6.0, 7.0], 2.0))
        self.shifts = {}

    def pick(self, analysis, threshold):
        detector = analysis.detector
        threshold = detector.threshold if threshold is None else threshold
        keys = sorted(key for key in self if self[key] >= threshold)
        times = np.array([key[0] for key in keys] if detector.classes else keys, float)
        times += self.shifts.get(detector.threshold, 0)
        columns = {"label": np.array([key[1] for key in keys], str)} if detector.classes else {}
        strengths = np.float32([self[key] for key in keys])
        found = Onsets(times, strengths, detector.name, threshold, 8000, analysis.duration, columns=columns)
        return found.take(times < analysis.duration)


@pytest.fixture
def peaks(folder, monkeypatch):
    """The peaks that every model then finds in take.wav, which is 8 s of a quiet tone.

    At the threshold of `superflux`, 0.75, a strength of 0.6 is a doubtful peak and 0.9 a doubtful onset.
    """
    soundfile.write(folder / "take.wav", 0.01 * np.sin(np.arange(8 * 8000) / 3), 8000)
    peaks = Peaks()
    monkeypatch.setattr(Analysis, "onsets", lambda analysis, threshold, **_: peaks.pick(analysis, threshold))
    return peaks


class Tab:
    """A tab of the browser, used with real keys and clicks."""

    def __init__(self, page):
        self.page, self.errors, self.fetched = page, [], []
        page.on("pageerror", lambda error: self.errors.append(error))
        page.on("request", lambda request: self.fetched.append(request.url))
        page.on("dialog", lambda dialog: dialog.accept())

    def visit(self, address, wait=True):
        self.address = address
        self.fetched.clear()
        self.page.goto(address)
        if wait:
            self.drawn()
        return self

    def __getitem__(self, name):
        return self.page.locator(f"#{name}")

    def another(self):
        return Tab(self.page.context.new_page()).visit(self.address)

    def drawn(self):
        self.page.evaluate(f"probe.drawn({_TIMEOUT_SECONDS})")

    def settled(self):
        self.page.evaluate(f"probe.settled({_TIMEOUT_SECONDS})")

    def until(self, is_reached):
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while not is_reached():
            assert time.monotonic() < deadline
            self.page.wait_for_timeout(50)

    def view(self):
        return self.page.evaluate("probe.view()")

    def point(self, time, height=0.5):
        return self.page.evaluate(f"probe.point({time}, {height})")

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

    def listen(self, seconds):
        """Let so many seconds of playback pass."""
        self.page.evaluate(f"speaker.advance({seconds})")
        self.settled()

    def is_playing(self):
        return self.page.evaluate("document.getElementById('play').ariaPressed") == "true"

    def lines(self, kinds=("detected", "doubtful", "own", "missed")):
        """The times of the onsets of these kinds that are drawn, each to within a pixel."""
        return sorted(self.page.evaluate("kinds => probe.lines(kinds)", list(kinds)))

    def shows(self, times, **options):
        """Whether the lines in view are those of `times`."""
        return self.lines(**options) == pytest.approx(sorted(times), abs=self.page.evaluate("probe.pixel()"))

    def tune(self, name="tuned-1.safetensors"):
        self["tune"].click()
        self.uses(name)

    def uses(self, name):
        """Wait until the page shows what the model of this name has found in all files."""
        self.page.evaluate(f"name => probe.uses(name, {_TIMEOUT_SECONDS})", name)
        self.drawn()

    def choose(self, name):
        with self.page.expect_response(re.compile(r"model\?")):
            self["model"].select_option(label=name)
        self.uses(name)

    def count(self):
        return self.page.evaluate(f"probe.count({_TIMEOUT_SECONDS})")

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
def browser_tab():
    """One tab for a whole module, as a new one costs more than most tests do."""
    if _CHROMIUM is None:
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=1000 * _TIMEOUT_SECONDS)
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=_CHROMIUM, args=_OFFLINE)) as browser,
    ):
        context = browser.new_context()
        context.set_default_timeout(1000 * _TIMEOUT_SECONDS)
        context.add_init_script(path=Path(__file__).with_name("instruments.js"))
        yield Tab(context.new_page())


@pytest.fixture
def tab(browser_tab):
    page = browser_tab.page
    page.set_viewport_size({"width": 1030, "height": 560})
    browser_tab.errors.clear()
    yield browser_tab
    page.unroute_all(behavior="ignoreErrors")
    for other in page.context.pages[1:]:
        other.close()
    assert not browser_tab.errors


@pytest.fixture
def browse(folder, tab, training, monkeypatch):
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
        return tab.visit(address, wait)

    monkeypatch.setattr(server, "make_server", noting)
    with ExitStack() as running:
        start.end = running.close
        yield start


@pytest.fixture
def saved(folder):
    """Reads the times that are saved for take.wav."""
    return lambda name="take.onsets": read_onsets(folder / name).tolist()
