"""The measurements, each on the device and on the CPU of the same machine. All times are by the clock."""

import contextlib
import importlib.util
import io
import multiprocessing
import shutil
import statistics
import subprocess
import tarfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import soundfile
import torch

import torchonset
from gpu_suite.bench import RATE, Bench, command, watching_steps
from gpu_suite.jobs import Figures, Job, Skip
from torchonset.corpus.engines import reader_count
from torchonset.io.audio import load_audio

METHODS = ("learned", "superflux", "fusion", "auditory-fusion")
TARS_OF_A_WORKER = 5


def median_seconds(bench: Bench, work: Callable[[], object]) -> float:
    """The time of a call that is already warm. It includes waiting for the device."""
    seconds = []
    for _ in range(1 if bench.small else 4):
        start = time.perf_counter()
        work()
        if bench.device.type in ("cuda", "mps"):
            torch.accelerator.synchronize()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:] or seconds)


@contextlib.contextmanager
def device_load(bench: Bench, device: str) -> Iterator[Figures]:
    """Fill the dict with the block's peak of CUDA memory, and the share of time in which a kernel ran."""
    figures: Figures = {}
    if torch.device(device).type != "cuda":
        yield figures
        return
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    monitor = None
    if shutil.which("nvidia-smi"):
        card = f"GPU-{torch.cuda.get_device_properties(bench.device).uuid}"
        query = ["--query-gpu=utilization.gpu", "--format=csv,noheader,nounits", "-lms", "100", "-i", card]
        monitor = subprocess.Popen(["nvidia-smi", *query], stdout=subprocess.PIPE, text=True)
    try:
        yield figures
    finally:
        if monitor:
            monitor.terminate()
            percents = [int(word) for word in monitor.communicate()[0].split() if word.isdecimal()]
            figures["busy"] = round(statistics.mean(percents) / 100, 2) if len(percents) >= 10 else None
    figures["peak_mb"] = torch.cuda.max_memory_allocated() >> 20


@torch.no_grad()
def resident(bench: Bench, method: str) -> Figures:
    """Times real time for audio that is on the device: the module with `pick` by batch size, and `detect`."""
    seconds, figures = 1 if bench.small else 20, {}
    clip = torch.from_numpy(bench.audio(seconds)).to(bench.device)
    detector = torchonset.create_detector(method).to(bench.device)
    is_accelerator = bench.device.type != "cpu" and not bench.small
    for size in (1, 4, 16, 64, 256) if is_accelerator else (1, 2):
        try:
            with device_load(bench, bench.name) as load:
                batch = clip.repeat(size, 1)
                taken = median_seconds(bench, lambda batch=batch: detector.pick(detector(batch)))
        except torch.OutOfMemoryError:
            figures[f"batch {size}"] = "out of memory"
            break
        figures[f"batch {size}"] = {"real_time": round(size * seconds / taken), **load}
    for device in bench.device_and_cpu:
        repeats = 60 if is_accelerator and device != "cpu" else 1
        samples = clip.repeat(repeats).to(device)
        taken = median_seconds(bench, partial(torchonset.detect, samples, RATE, method=method, device=device))
        figures[f"detect on {device}"] = {"real_time": round(repeats * seconds / taken)}
    return figures | {"cpu_threads": torch.get_num_threads()}


def peer(bench: Bench) -> Figures:
    """Times real time of librosa's `onset_detect`, on decoded audio in this one process."""
    if not importlib.util.find_spec("librosa"):
        raise Skip("librosa is not installed")
    import librosa

    seconds = 1 if bench.small else 60
    work = partial(librosa.onset.onset_detect, y=bench.audio(seconds), sr=RATE)
    return {"real_time": round(seconds / median_seconds(bench, work)), "version": librosa.__version__}


def decode(path: Path, resample: bool) -> None:
    """Decode each member of a tar: as far as a model's input, or only with libsndfile."""
    with tarfile.open(path) as archive:
        for member in archive:
            file = io.BytesIO(archive.extractfile(member).read())
            load_audio(file, RATE) if resample else soundfile.read(file, dtype="float32")


def from_tars(bench: Bench, members: int, seconds: float) -> Figures:
    """Times real time from tars: `detect` to Parquet by workers, and decoding alone on every core.

    The workers' start is included.
    """

    def timed(inputs: list[Path], work: Callable[[list[Path]], object]) -> Figures:
        start = time.perf_counter()
        work(inputs)
        taken = time.perf_counter() - start
        return {"real_time": round(len(inputs) * members * seconds / taken), "seconds": round(taken, 1)}

    def detect(device: str, workers: int, inputs: list[Path]) -> None:
        placement = ["--device", device, "--workers", workers]
        command("detect", *inputs, "-f", "parquet", "-o", f"{bench.folder()}/", "-q", *placement)

    def decode_all(resample: bool, inputs: list[Path]) -> None:
        with multiprocessing.get_context("fork").Pool(bench.cores) as pool:
            pool.map(partial(decode, resample=resample), inputs, 1)

    detect(bench.name, 0, bench.tars(1, 1, 1))  # This loads the libraries, which a run does only once.
    counts = [0] if bench.small else sorted({1, min(4, bench.cores), reader_count(bench.cores)})
    every_core, figures = 0 if bench.small else bench.cores, {}
    for device, workers in dict.fromkeys([*((bench.name, each) for each in counts), ("cpu", every_core)]):
        # As much audio for each worker, so that every run takes about as long.
        inputs = bench.tars(max(TARS_OF_A_WORKER * workers, 1), members, seconds)
        with device_load(bench, device) as load:
            speed = timed(inputs, partial(detect, device, workers))
        figures[f"{workers} workers on {device}"] = speed | load
    for name, resample in (("decoding, mixing and resampling", True), ("libsndfile alone", False)):
        figures[name] = timed(inputs, partial(decode_all, resample))
    return figures


def training(bench: Bench) -> Figures:
    """Steps a second when `learned` is fine-tuned, over the second half of a short run."""
    figures = {}
    for device in bench.device_and_cpu:
        count, batch = (4, 1) if bench.small else (20 if device == "cpu" else 200, 32)
        settings = [f"optimiser.steps={count}", f"trainer.validate_every={count}"]
        settings += [f"optimiser.batch_size={batch}", f"data.hours={0.005 if bench.small else 0.1}"]
        with device_load(bench, device) as load, watching_steps() as steps:
            command(*bench.training("fusion", device, settings))
        timed = steps[count // 2 :]
        rate = (len(timed) - 1) / (timed[-1].time - timed[0].time)
        figures[device] = {"steps_a_second": round(rate, 1), "batch": batch, "peak_mb": load.get("peak_mb")}
    return figures


def jobs(bench: Bench) -> dict[str, Job]:
    measures = {name: partial(resident, method=name) for name in METHODS} | {
        "librosa": peer,
        "long files": partial(from_tars, members=1 if bench.small else 20, seconds=25 if bench.small else 60),
        "short clips": partial(from_tars, members=6 if bench.small else 800, seconds=1),
        "training": training,
    }
    return {f"measure {name}": partial(measure, bench) for name, measure in measures.items()}
