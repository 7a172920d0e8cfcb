"""Streamed exports give the onsets of `OnsetStream`, in every format and in a browser."""

import itertools
import json
import os
import shutil
import threading
from contextlib import closing
from functools import cache, partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
import torch
from own_networks import causal_head
from playwright.sync_api import expect, sync_playwright

from torchonset import OnsetStream, export_model
from torchonset.cli import main
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.export.formats import EXPORT_FORMATS
from torchonset.io.audio import load_audio

pytestmark = pytest.mark.slow

ROOT, RATE = Path(__file__).parents[2], 48000
# ONNX is made from the graph that a `.pt2` file holds, so that format needs only the smaller model.
CASES = [("learned-online", ".pt"), ("learned-online", ".onnx"), ("superflux", ".pt2")]
RUNTIME = ROOT / ".venv" / "web" / "node_modules"
BROWSERS = ["chromium-headless-shell", "chromium", "chromium-browser", "google-chrome"]
CHROMIUM = next(filter(None, map(shutil.which, BROWSERS)), None)
# Keeps what the page's audio thread hands over, since a busy machine may drop some of the recording.
KEEP_SAMPLES = """{
    window.heard = [];
    window.AudioWorkletNode = class extends AudioWorkletNode {
        constructor(...settings) {
            super(...settings);
            this.port.addEventListener("message", ({ data }) => this.port.onmessage && heard.push(...data));
        }
    };
}"""


@cache
def take():
    """Three seconds of a real recording if there is one, or else of the demo phrase. Both end in a note."""
    if "TORCHONSET_DATA" in os.environ:
        return load_audio(min(Path(os.environ["TORCHONSET_DATA"], "drums").glob("*.ogg")), RATE).samples[
            : 3 * RATE
        ]
    return soxr.resample(synthesise_phrase()[0], SAMPLE_RATE, RATE)[: 3 * RATE]


def live_onsets(samples, rate=RATE, **options):
    stream = OnsetStream(rate, **options)
    return torch.cat([stream.push(samples), stream.finish()]).numpy()


@cache
def onsets_of_take(method):
    found = live_onsets(take(), method=method)
    assert len(found) >= 4
    return found


def run_file(path, samples, sizes, state=None):
    """Return each output but the state, joined over all blocks."""
    step, facts = (
        EXPORT_FORMATS[path.suffix].load(path.read_bytes()),
        json.loads(Path(f"{path}.json").read_text()),
    )
    edges = itertools.takewhile(
        lambda edge: edge < len(samples), itertools.accumulate(itertools.cycle(sizes))
    )
    state, found = torch.zeros(facts["state_size"]) if state is None else state, []
    with torch.jit.optimized_execution(False):
        for block in torch.from_numpy(samples).tensor_split(list(edges)):
            onsets, state, *classes = step(block, state)
            assert state.shape == (facts["state_size"],)
            found.append([onsets, *classes])
        state[0] = 1
        onsets, _, *classes = step(torch.zeros(facts["delay"]), state)
    return [torch.cat(parts).numpy() for parts in zip(*found, [onsets, *classes], strict=True)]


@pytest.mark.parametrize(("method", "suffix"), CASES)
@pytest.mark.parametrize("sizes", [[4800], [128, 1, 0, 480, 7001], [10**6]], ids=str)
def test_blocks_of_any_size_give_the_onsets_of_a_stream(method, suffix, sizes, exported):
    (found,) = run_file(exported(method, suffix, RATE, stream=True), take(), sizes)
    assert found.dtype == np.float64
    np.testing.assert_allclose(found, onsets_of_take(method), rtol=0, atol=1e-5)


@pytest.mark.parametrize(("method", "suffix"), CASES)
def test_times_stay_exact_after_a_month(method, suffix, exported):
    path, month = exported(method, suffix, RATE, stream=True), 30 * 86_400
    size = json.loads(Path(f"{path}.json").read_text())["state_size"]
    state = EXPORT_FORMATS[suffix].load(path.read_bytes())(torch.zeros(RATE), torch.zeros(size))[1].clone()
    (early,) = run_file(path, take(), [12_345], state.clone())
    state[1:3] = torch.tensor(divmod((month + 1) * RATE, 2**24))
    (late,) = run_file(path, take(), [12_345], state)
    assert len(early) >= 4
    np.testing.assert_allclose(late - month, early, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("method", "rate"), [("superflux", 16000), ("complexflux", 22050)])
def test_the_command_exports_an_online_form(method, rate, tmp_path):
    path, samples = tmp_path / "live.pt", soxr.resample(take()[:RATE], RATE, rate)
    assert main(["export", str(path), "--stream", "-m", method, "--sample-rate", str(rate), "-t", "0.1"]) == 0
    expected = live_onsets(samples, rate, method=method, threshold=0.1)
    assert len(expected)
    np.testing.assert_allclose(run_file(path, samples, [1000])[0], expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("architecture", ["recurrent", "padding"])
def test_a_network_of_a_user_gives_its_classes(architecture, tmp_path):
    head, samples = causal_head(architecture, classes=("tak", "dum")), synthesise_phrase()[0][14_000:40_000]
    facts = export_model(tmp_path / "live.pt", method=head, threshold=0, stream=True)
    times, classes = run_file(tmp_path / "live.pt", samples, [3000])
    stream = OnsetStream(SAMPLE_RATE, method=head, threshold=0)
    expected, labels = [*stream.push(samples).tolist()], stream.labels
    expected, labels = expected + stream.finish().tolist(), labels + stream.labels
    assert [facts["classes"][number] for number in classes] == labels and set(labels) == {"tak", "dum"}
    np.testing.assert_allclose(times, expected, rtol=0, atol=1e-3)


@pytest.fixture(scope="module")
def site(exported, tmp_path_factory):
    """The folder of examples/web as a user sets it up, with take.wav, and its address on loopback."""
    if CHROMIUM is None or not (RUNTIME / "onnxruntime-web").exists():
        pytest.skip("needs Chromium, and `npm install --prefix .venv/web onnxruntime-web`")
    folder, model = tmp_path_factory.mktemp("web"), exported("learned-online", ".onnx", RATE, stream=True)
    shutil.copy(ROOT / "examples" / "web" / "index.html", folder)
    shutil.copy(model, folder / "live.onnx")
    shutil.copy(f"{model}.json", folder / "live.onnx.json")
    (folder / "node_modules").symlink_to(RUNTIME)
    soundfile.write(folder / "take.wav", take(), RATE, "PCM_16")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever).start()
        yield folder, f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


@pytest.fixture(scope="module")
def page(site):
    folder, address = site
    flags = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-audio-capture={folder / 'take.wav'}",
    ]
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=CHROMIUM, args=flags)) as browser,
    ):
        tab, errors, requests = browser.new_page(), [], []
        tab.set_default_timeout(120_000)
        tab.on("pageerror", lambda error: errors.append(error))
        tab.on("request", lambda request: requests.append(request.url))
        tab.add_init_script(KEEP_SAMPLES)
        tab.goto(address)
        wait_for_status(tab, "Ready: learned-online at 48000 Hz")
        yield tab
    assert not errors and all(url.removeprefix("blob:").startswith((address, "data:")) for url in requests)


def wait_for_status(page, text):
    expect(page.locator("#status")).to_contain_text(text, timeout=120_000)


def shown_onsets(page):
    return np.array(page.locator("#onsets").inner_text().split(), float)


def test_the_page_marks_a_dropped_file(page):
    files = page.evaluate_handle(
        """async () => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([await (await fetch("take.wav")).blob()], "take.wav"));
            return transfer;
        }"""
    )
    page.dispatch_event("body", "drop", {"dataTransfer": files})
    wait_for_status(page, f"take.wav: {len(onsets_of_take('learned-online'))} onsets")
    np.testing.assert_allclose(shown_onsets(page), onsets_of_take("learned-online"), rtol=0, atol=1e-3)


def test_the_page_marks_the_microphone(page):
    page.click("#listen")
    page.wait_for_function(f"heard.length > {len(take()) + RATE // 2}", polling=200)
    assert len(shown_onsets(page))  # while it is still listening
    page.click("#listen")
    wait_for_status(page, "Stopped")
    found, heard = shown_onsets(page), np.array(page.evaluate("heard.join(' ')").split(), np.float32)
    np.testing.assert_allclose(found, live_onsets(heard), rtol=0, atol=1e-3)
    # The microphone played the recording: the gaps between its onsets are there, dropouts aside.
    misses = np.abs(np.diff(onsets_of_take("learned-online"))[:, None] - np.diff(found)).min(1)
    assert np.mean(misses < 0.005) >= 0.5
