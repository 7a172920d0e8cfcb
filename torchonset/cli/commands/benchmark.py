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

    Gives multiples of real time for one worker: from samples in memory, and from stereo FLAC files.
    """
    import torch

    from torchonset.core.devices import resolve_device
    from torchonset.corpus.speed import measure_speed, minute_of_music
    from torchonset.inference.settings import Settings

    detectors = models.load_all(groups.Hardware(device, threads))
    settings = Settings(**vars(batching))
    chosen = resolve_device(device)
    minutes = minutes or (1 if chosen.type == "cpu" else 32)
    setup = {
        "device": str(chosen),
        "hardware": torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else platform.machine(),
        "threads": threads,
        "torch": torch.__version__,
        "minutes": minutes,
        "repeats": repeats,
    }
    width = max(len("method"), *(len(detector.name) for detector in detectors))
    if not as_json:
        report("; ".join(f"{key} {value}" for key, value in setup.items()))
        print(f"{'method':{width}}  from memory  from files")
    speeds = {}
    with minute_of_music() as path:
        for detector in detectors:
            speed = measure_speed(detector, settings, path, minutes, repeats)
            speeds[detector.name] = {key: round(value, 1) for key, value in speed._asdict().items()}
            if not as_json:
                print(
                    f"{detector.name:{width}}  {speed.from_memory:10,.0f}x  {speed.from_files:9,.0f}x",
                    flush=True,
                )
    if as_json:
        print(json.dumps({**setup, "times_real_time": speeds}))
