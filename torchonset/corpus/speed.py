"""Timing a detector in the corpus pipeline, as a whole and stage by stage, on audio made for the purpose."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torchonset.core.devices import device_of
from torchonset.core.phrase import SAMPLE_RATE, synthesise_phrase
from torchonset.detector import Detector
from torchonset.errors import TorchonsetError
from torchonset.inference.decoders import Decoders, Event, Job
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioInput
from torchonset.inference.pipeline import Pipeline
from torchonset.inference.settings import Settings
from torchonset.io.audio import conform

_FILE_SECONDS = 60
_FILE_RATE = 48_000
_MOST_DECODERS = 16


class Speed(NamedTuple):
    """Seconds of audio for each second of work.

    Attributes:
        from_memory, from_files: One whole pipeline, without and with decoding.
        decoding: One decoder, by its CPU time.
        main_process: The process that feeds the device, by its CPU time with the local stage left out.
        device: The local stage alone.
    """

    from_memory: float
    from_files: float
    decoding: float
    main_process: float
    device: float

    def bottleneck(self, device: torch.device, cores: int) -> tuple[str, int]:
        """The stage that limits a machine, and how many workers keep its device busy."""
        on_cpu = device.type == "cpu"
        decoders = 1 if on_cpu else decoder_count(cores)
        rates = {
            "decoding": decoders * self.decoding,
            "main process": self.main_process,
            "device": self.device,
        }
        workers = cores if on_cpu else math.ceil(min(self.device, self.main_process) / self.decoding)
        return min(rates, key=rates.__getitem__), workers


def decoder_count(cores: int) -> int:
    return max(min(cores - 1, _MOST_DECODERS), 1)


class _Replay(Decoders):
    """Decodes the one file once for each stage, and from then on gives it from memory."""

    def __init__(self) -> None:
        super().__init__(0)
        self._events: dict[LocalStage, list[Event]] = {}

    def events(self, jobs: Iterable[Job], stage: LocalStage) -> Iterator[Event]:
        for job in jobs:
            if stage not in self._events:
                self._events[stage] = list(super().events([job], stage))
            yield from ((job[0], event) for _, event in self._events[stage])


class _Stub:
    """Stands in for a local stage: computes each shape of batch once, and counts the calls."""

    def __init__(self, compute: Callable[[Tensor], Tensor]) -> None:
        self._compute = compute
        self._batches: dict[torch.Size, tuple[Tensor, Tensor]] = {}
        self.calls: Counter[torch.Size] = Counter()

    def __call__(self, batch: Tensor) -> Tensor:
        if batch.shape not in self._batches:
            self._batches[batch.shape] = batch, self._compute(batch)
        self.calls[batch.shape] += 1
        return self._batches[batch.shape][1]

    @torch.inference_mode()
    def compute_all(self) -> None:
        for shape, count in self.calls.items():
            for _ in range(count):
                frames = self._compute(self._batches[shape][0])
            frames[:1, :1].cpu()  # waits for the device


@contextmanager
def minute_of_music() -> Iterator[Path]:
    """A temporary 16-bit stereo FLAC file at 48 kHz."""
    samples = np.resize(
        conform(synthesise_phrase()[0], SAMPLE_RATE, _FILE_RATE).samples, _FILE_SECONDS * _FILE_RATE
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "minute.flac")
        soundfile.write(path, np.stack([samples, 0.8 * samples], 1), _FILE_RATE)
        yield path


def measure_speed(
    detector: Detector, settings: Settings, path: Path, copies: int, repeats: int, cores: int = 1
) -> Speed:
    """Each figure is the best of `repeats` runs over `copies` of a file, after a run to warm up."""

    def rate(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
        seconds = []
        for _ in range(1 + repeats):
            started = clock()
            work()
            seconds.append(clock() - started)
        return copies * duration / max(min(seconds[1:]), 1e-6)

    def run(pipeline: Pipeline) -> None:
        for _, (outcome,) in filter(None, pipeline.run((number, [path]) for number in range(copies))):
            if isinstance(outcome, TorchonsetError):
                raise outcome

    duration = soundfile.info(path).duration
    decoders = min(decoder_count(cores), copies)
    with closing(Pipeline(detector, settings, _Replay())) as pipeline:
        from_memory = rate(lambda: run(pipeline))
    # On a CPU, decoding in this process keeps the figure to the threads that were asked for.
    own = Decoders(0 if device_of(detector).type == "cpu" else decoders)
    with closing(Pipeline(detector, settings, own)) as pipeline:
        from_files = rate(lambda: run(pipeline))
    with closing(Pipeline(detector, settings, Decoders(decoders))) as pipeline:
        run(pipeline)
        stages, stubs = list(pipeline.stages.values()), []
        for runner in (runner for stage in stages for runner in stage.runners):
            runner.compute = stub = _Stub(runner.compute)  # type: ignore[method-assign]
            stubs.append(stub)
        main_process = rate(lambda: run(pipeline), time.process_time)
        for stub in stubs:
            stub.calls.clear()
        run(pipeline)
    device = rate(lambda: [stub.compute_all() for stub in stubs])
    jobs = [(None, [AudioInput(path)])]
    decoding = rate(
        lambda: [sum(1 for _ in Decoders(0).events(jobs, each)) for each in stages], time.process_time
    )
    return Speed(from_memory, from_files, decoding / copies, main_process, device)
