"""The measurements, each on the device and on the CPU of the same machine. All times are by the clock."""

import contextlib
import importlib.util
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchonset
from gpu_suite.bench import RATE, Bench, command, watching_steps
from gpu_suite.jobs import Figures, Job, Skip

METHODS = ("learned", "superflux", "fusion", "auditory-fusion")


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


def from_tars(bench: Bench, members: int, seconds: float) -> Figures:
    """Times real time of `detect` from tars to Parquet, by workers. The workers' start is included."""
    counts = [0] if bench.small else sorted({1, min(4, bench.cores), bench.cores})
    figures = {}
    for device, workers in dict.fromkeys([*((bench.name, each) for each in counts), ("cpu", counts[-1])]):
        # As much audio for each worker, so that every run takes about as long.
        inputs = bench.tars(max(2 * workers, 1), members, seconds)
        options = [
            "-f",
            "parquet",
            "-o",
            f"{bench.folder()}/",
            "-q",
            "--device",
            device,
            "--workers",
            workers,
        ]
        with device_load(bench, device) as load:
            start = time.perf_counter()
            command("detect", *inputs, *options)
            taken = time.perf_counter() - start
        speed = {"real_time": round(len(inputs) * members * seconds / taken), "seconds": round(taken, 1)}
        figures[f"{workers} workers on {device}"] = speed | load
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
