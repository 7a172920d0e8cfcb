"""`torchonset review`, through its own server: fine-tuning on 15 checked seconds, and opening an hour.

Linux only, as CPU time and memory are read from /proc. The times on the clock need an idle machine.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.request import Request, urlopen

import support

# isort: split
import numpy as np
import soundfile
import torch
from playwright.sync_api import sync_playwright

from torchonset import create_detector
from torchonset.core.phrase import synthesise_phrase
from torchonset.inference.analysis import analyse
from torchonset.io.annotations import Labels, read_onsets, write_labels
from torchonset.io.audio import audio_info

CHECKED_SECONDS = 15.0
OFFLINE = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Scrolls by a hundredth of the view on each of 300 frames, and gives the milliseconds between them.
SCROLL = """async () => {
    const picture = document.getElementById("picture"), times = [];
    while (times.length <= 300) {
        picture.dispatchEvent(new WheelEvent("wheel", { deltaX: picture.clientWidth / 100 }));
        times.push(await new Promise(requestAnimationFrame));
    }
    return times.slice(1).map((time, index) => time - times[index]);
}"""


class Server:
    def __init__(self, process: subprocess.Popen) -> None:
        self.address, self.proc = process.stdout.readline().decode().strip(), Path(f"/proc/{process.pid}")

    def ask(self, route: str, body: dict | None = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        with urlopen(Request(self.address + route, data, {"Content-Type": "application/json"})) as reply:
            return json.load(reply)

    def cpu_seconds(self) -> float:
        """Give the CPU time of the server and of its children that have ended."""
        ticks = (self.proc / "stat").read_text().rpartition(")")[2].split()[11:15]
        return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")

    def peak_megabytes(self) -> int:
        return int((self.proc / "status").read_text().split("VmHWM:")[1].split()[0]) // 1024


@contextmanager
def serving(path: Path, options: Any) -> Iterator[Server]:
    words = [
        sys.executable,
        "-m",
        "torchonset",
        "review",
        path,
        "--no-browser",
        f"--threads={options.threads}",
    ]
    words += [f"--checkpoint={options.checkpoint}"] * bool(options.checkpoint)
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        try:
            yield Server(process)
        finally:
            process.terminate()


def tuning(options: Any, folder: Path) -> Iterator[list[object]]:
    """Fine-tune on the first seconds from another file on in each trial, and score all the other files.

    The time includes starting the training process, which in the page begins with the first check.
    """
    pairs = support.recordings(options.data, [options.set])
    for trial in range(options.trials):
        first = trial * len(pairs) // options.trials
        others, left, own = pairs[first:] + pairs[:first], CHECKED_SECONDS, folder / str(trial)
        own.mkdir()
        while left > 0:
            pair = others.pop(0)
            audio = Path(shutil.copy(pair.partner, own))
            end = min(left, audio_info(audio).duration)
            write_labels(
                audio.with_suffix(".onsets"), Labels(read_onsets(pair.reference), np.array([[0, end]]))
            )
            left -= end
        with serving(own, options) as server:
            while not all("model" in file for file in server.ask("status")["files"]):
                time.sleep(0.1)
            cpu, began = server.cpu_seconds(), time.perf_counter()
            status = server.ask("tuning/start", {})
            while status["tuning"]["state"] in ("preparing", "training", "scoring"):
                time.sleep(0.2)
                status = server.ask("status")
            if status["tuning"]["state"] == "failed":
                sys.exit(status["tuning"]["message"])
            times = [round(time.perf_counter() - began), round(server.cpu_seconds() - cpu)]
            result = server.ask(f"model?identity={status['models'][-1][0]}", {})["scores"]
        tuned = own / "tuned-1.safetensors"
        models = (create_detector(checkpoint=path) for path in (options.checkpoint, tuned))
        scores = [support.pooled_f(model, others) for model in models]
        yield [len(others), *scores, result["before"], result["after"], *times]


def hour(options: Any, folder: Path) -> Iterator[list[object]]:
    phrase = synthesise_phrase()[0]
    with soundfile.SoundFile(path := folder / "hour.flac", "w", support.RATE, 1) as file:
        while file.frames < 3600 * support.RATE:
            file.write(phrase)
    torch.set_num_threads(options.threads)
    detector, began = create_detector(checkpoint=options.checkpoint), time.perf_counter()
    cpu = support.cpu_seconds(lambda: analyse(detector, path))
    yield ["detection alone", f"{time.perf_counter() - began:.1f} s ({cpu:.1f} s of CPU)"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        page = browser.new_page(viewport={"width": 1366, "height": 768})

        def drawn() -> None:
            page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
            page.wait_for_selector("#picture[data-complete=true]", timeout=600_000)

        with serving(path, options) as server:

            def timed(work: Any) -> str:
                began, cpu = time.perf_counter(), server.cpu_seconds()
                work()
                drawn()
                return f"{time.perf_counter() - began:.1f} s ({server.cpu_seconds() - cpu:.1f} s of CPU)"

            at_start = server.peak_megabytes()
            yield ["from the address to the first picture", timed(lambda: page.goto(server.address))]
            gaps = page.evaluate(SCROLL)
            yield [
                "between frames in scrolling: median, 95%",
                "{:.0f}, {:.0f} ms".format(*np.percentile(gaps, [50, 95])),
            ]
            yield ["jumping to the end", timed(lambda: page.keyboard.press("End"))]
            yield ["first view of the whole hour", timed(lambda: page.keyboard.press("0"))]
            view, began = server.ask("files/0"), time.perf_counter()
            server.ask("files/0", {"revision": view["revision"], "action": "add", "time": 0.1})
            yield ["saving an edit", f"{1000 * (time.perf_counter() - began):.0f} ms"]
            yield ["server's peak memory: at the start, in all", f"{at_start}, {server.peak_megabytes()} MB"]
            heap = page.context.new_cdp_session(page).send("Runtime.getHeapUsage")
            yield [
                "page's objects and buffers",
                f"{(heap['usedSize'] + heap['backingStorageSize']) / 1e6:.0f} MB",
            ]


if __name__ == "__main__":
    parser = support.parser(__doc__, ["tuning", "hour"])
    parser.add_argument("--set", default="birdsong", help="of the manifest")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--checkpoint", type=Path, help="to start from, in place of `learned`")
    given = parser.parse_args()
    with TemporaryDirectory() as temporary:
        if "tuning" in given.only:
            headings = [
                "other files",
                "F before",
                "F after",
                "page: before",
                "page: after",
                "seconds",
                "CPU seconds",
            ]
            support.print_table(headings, tuning(given, Path(temporary)))
        if "hour" in given.only:
            support.print_table(["an hour of FLAC", ""], hour(given, Path(temporary)))
