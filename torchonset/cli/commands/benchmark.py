import json
import platform
from typing import Annotated

import typer

from torchonset.cli import groups, options
from torchonset.cli.messages import report


def command(
    *,
    models: groups.Models,
    minutes: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Audio in each run.  [default: 32, or 1 on the CPU]"),
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, metavar="N", help="Runs, of which the best counts.")] = 3,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")] = False,
    device: options.Device = "auto",
    threads: Annotated[int, typer.Option(min=1, metavar="N", help="CPU threads for torch.")] = 1,
    batching: groups.Batching,
) -> None:
    """Measure how fast methods run on this machine.

    Gives multiples of real time for one worker, from samples in memory and from 48 kHz stereo FLAC files, and
    for each stage alone: one decoder, the main process and the device. Then names the stage that limits this
    machine, and the --workers that would keep the device busy.
    """
    import torch

    from torchonset.core.devices import device_of
    from torchonset.corpus.settings import Settings
    from torchonset.corpus.speed import Speed, measure_speed, minute_of_music
    from torchonset.corpus.workers import usable_cores

    detectors = models.load_all(groups.Hardware(device, threads))
    settings = Settings(**vars(batching))
    chosen, cores = device_of(detectors[0]), usable_cores()
    minutes = minutes or (1 if chosen.type == "cpu" else 32)
    setup = {
        "device": str(chosen),
        "hardware": torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else platform.machine(),
        "cores": cores,
        "threads": threads,
        "torch": torch.__version__,
        "minutes": minutes,
        "repeats": repeats,
    }
    width = max(len("method"), *(len(detector.name) for detector in detectors))
    if not as_json:
        report("; ".join(f"{key} {value}" for key, value in setup.items()))
        titles = (f"{key.replace('_', ' '):>12}" for key in Speed._fields)
        print(f"{'method':{width}}", *titles, " limited by")
    speeds, limits = {}, {}
    with minute_of_music() as path:
        for detector in detectors:
            speed = measure_speed(detector, settings, path, minutes, repeats, cores)
            stage, workers = speed.bottleneck(device_of(detector), max(cores // threads, 1))
            speeds[detector.name] = {key: round(value, 1) for key, value in speed._asdict().items()}
            limits[detector.name] = {"stage": stage, "workers_to_fill_device": workers}
            if not as_json:
                figures = (f"{value:11,.0f}x" for value in speed)
                advice = f" {stage}; --workers {workers} fills the device"
                print(f"{detector.name:{width}}", *figures, advice, flush=True)
    if as_json:
        print(json.dumps({**setup, "times_real_time": speeds, "limits": limits}))
