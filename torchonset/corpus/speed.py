"""Timing a detector on a corpus, as a whole and stage by stage, on audio made for the purpose."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch

from torchonset.core.devices import device_of
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.corpus.engines import reader_count, run_tasks
from torchonset.corpus.inputs import Input, with_status
from torchonset.corpus.settings import Settings
from torchonset.corpus.tasks import Job, Task
from torchonset.detector import Detector
from torchonset.inference.analysis import routing_stage
from torchonset.inference.inputs import AudioInput
from torchonset.inference.local_stage import LocalStage
from torchonset.io.audio import conform, load_audio

_FILE_SECONDS = 60
_FILE_RATE = 48_000


class Speed(NamedTuple):
    """Seconds of audio for each second of work.

    Attributes:
        from_memory, from_files: One whole worker, without and with decoding.
        decoding: One decoder, by its CPU time.
        main_process: The process that feeds the device, by its CPU time less that of the local stage.
        device: The local stage alone.
    """

    from_memory: float
    from_files: float
    decoding: float
    main_process: float
    device: float

    def bottleneck(self, device: torch.device, cores: int) -> tuple[str, int]:
        """Name the stage that limits a machine, and say how many workers keep its device busy."""
        on_cpu = device.type == "cpu"
        decoders = 1 if on_cpu else reader_count(cores)
        rates = {"decoding": decoders * self.decoding, "main process": self.main_process}
        rates["device"] = self.device
        workers = cores if on_cpu else math.ceil(min(self.device, self.main_process) / self.decoding)
        return min(rates, key=rates.__getitem__), workers


@contextmanager
def minute_of_music() -> Iterator[Path]:
    """Give a temporary 16-bit stereo FLAC file at 48 kHz."""
    phrase = conform(synthesise_phrase()[0], SAMPLE_RATE, _FILE_RATE).samples
    samples = np.resize(phrase, _FILE_SECONDS * _FILE_RATE)
    with TemporaryDirectory() as folder:
        path = Path(folder, "minute.flac")
        soundfile.write(path, np.stack([samples, 0.8 * samples], 1), _FILE_RATE)
        yield path


def measure_speed(
    detector: Detector, settings: Settings, path: Path, copies: int, repeats: int, cores: int = 1
) -> Speed:
    """Time runs over `copies` of a file. Each figure is the best of `repeats`, after a run to warm up."""

    def seconds(work: Callable[[], Iterable[Any]], clock: Callable[[], float] = time.perf_counter) -> float:
        taken = []
        for _ in range(1 + repeats):
            started = clock()
            deque(work(), maxlen=0)
            taken.append(clock() - started)
        return min(taken[1:])

    def local_stage() -> Iterator[object]:
        frames = [stage(parcel.chunk)[:1, :1] for parcel in parcels if parcel.chunk is not None]
        yield frames[-1].cpu()  # This waits for the device.

    device, files = device_of(detector), [AudioInput(path)] * copies
    # On a CPU, decoding in this process keeps the figure to the threads that were asked for.
    workers = 0 if device.type == "cpu" else reader_count(cores)
    settings = replace(settings, device=str(device), workers=workers, threads=torch.get_num_threads())
    job, tasks = Job(detector, None, settings), [Task(with_status([Input(path, path)]))] * copies
    stage = routing_stage(detector, **settings.batching) or LocalStage(detector, **settings.batching)
    analyser, audio = job.analyser, load_audio(path, detector.sample_rate)
    parcels = list(analyser.packer.pack(files))
    fed = seconds(lambda: analyser.outcomes(parcels), time.process_time)
    times = (
        seconds(lambda: analyser.run([AudioInput(audio)] * copies)),
        seconds(lambda: run_tasks(job, tasks)),
        seconds(lambda: analyser.packer.pack(files), time.process_time),
        # A difference under a hundredth cannot be told from the noise.
        max(fed - seconds(local_stage, time.process_time), fed / 100),
        seconds(local_stage),
    )
    return Speed(*(copies * audio.duration / max(each, 1e-6) for each in times))
