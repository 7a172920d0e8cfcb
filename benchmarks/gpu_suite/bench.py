"""What the jobs share: the device, the audio, and ways to run a command and to watch a training."""

import contextlib
import io
import os
import platform
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import loky
import numpy as np
import soundfile
import soxr
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchonset
from torchonset.cli import main
from torchonset.io.audio import load_audio

RATE = 44100
CORPUS_RATE = 48000


def command(*words: object, status: int = 0) -> None:
    """Run a torchonset command in this process. What it prints goes to the log."""
    with contextlib.redirect_stdout(sys.stderr):
        found = main([str(word) for word in words])
    assert found == status, f"`torchonset {' '.join(map(str, words))}` ended with {found}; see the log"


class Step(NamedTuple):
    """One step of training: when it was queued, and the type of device that held the weights."""

    time: float
    device: str


@contextlib.contextmanager
def watching_steps(stop_at: int | None = None) -> Iterator[list[Step]]:
    """Note each step of a training in the list, and interrupt the one numbered `stop_at` as Ctrl-C would."""
    steps: list[Step] = []
    optimisers: list[torch.optim.Optimizer] = []

    def note(optimiser: torch.optim.Optimizer, *_: object) -> None:
        optimisers[:] = optimisers or [optimiser]
        if optimiser is optimisers[0]:  # a step may use several
            steps.append(Step(time.perf_counter(), optimiser.param_groups[0]["params"][0].device.type))
            if len(steps) == stop_at:
                raise KeyboardInterrupt

    with register_optimizer_step_post_hook(note):
        yield steps


class Bench:
    """The device under test, and the material for it.

    Args:
        name: Of the device, as `--device` takes it.
        small: Use the least audio that still runs each path.
        data: A folder of recordings for the measurements and corpora, or "" for the demo's phrase.
        scratch: A folder that is deleted after the run.
    """

    def __init__(self, name: str, small: bool, data: str, scratch: Path) -> None:
        self.name, self.small, self.data, self.scratch = name, small, data, scratch
        self.device, self.cores = torch.device(name), loky.cpu_count()
        self.is_cuda = self.device.type == "cuda"
        self.device_and_cpu = list(dict.fromkeys([name, "cpu"]))
        if self.is_cuda:
            torch.cuda.set_device(self.device.index or 0)
        demo = self.folder()
        command("demo", "-o", demo, "--device", "cpu", "-m", "hfc")
        self.phrase = torch.from_numpy(soundfile.read(demo / "demo.wav", dtype="float32")[0])
        self.truth = np.loadtxt(demo / "demo.onsets")
        # What the checks compare on.
        self.sound = self.phrase[: round(1.4 * RATE)] if small else self.phrase

    def describe(self) -> dict[str, Any]:
        card = torch.cuda.get_device_properties(self.device) if self.is_cuda else None
        return {
            "device": card.name if card else self.name,
            "device_memory_mb": card.total_memory >> 20 if card else None,
            "cores": self.cores,
            "system": platform.platform(),
            "python": platform.python_version(),
            "torch": torch.__version__,
            "cuda": torch.version.cuda,
            "torchonset": torchonset.__version__,
        }

    def works(self) -> bool:
        """Whether the device still computes. After some faults, CUDA fails until the process ends."""
        try:
            return torch.ones(1, device=self.device).add(1).item() == 2
        except RuntimeError:
            return False

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    @cached_property
    def _material(self) -> np.ndarray:
        """A minute or so of the user's recordings, or else the phrase."""
        if not self.data:
            return self.phrase.numpy()
        parts: list[np.ndarray] = []
        for path in sorted(Path(self.data).rglob("*")):
            if path.suffix.lower() in (".wav", ".flac", ".ogg", ".mp3") and sum(map(len, parts)) < 60 * RATE:
                parts.append(load_audio(path, RATE).samples)
        assert parts, f"{self.data} holds no WAV, FLAC, Ogg or MP3 file"
        return np.concatenate(parts)

    def audio(self, seconds: float) -> np.ndarray:
        return np.resize(self._material, round(seconds * RATE))

    def tars(self, count: int, members: int, seconds: float) -> list[Path]:
        """Archives of 48 kHz stereo FLAC files. They are links to one file, so they take little disk."""
        source = self.scratch / f"{members}x{seconds}.tar"
        if not source.exists():
            mono = soxr.resample(self.audio(seconds + 8), RATE, CORPUS_RATE)
            # A floor of noise, as in real recordings, whose FLAC files take longer to decode.
            stereo = 0.8 * mono[:, None] + np.random.default_rng(0).normal(0, 1e-3, (len(mono), 2))
            files = []
            for start in range(min(members, 8)):
                files.append(io.BytesIO())
                part = stereo[start * CORPUS_RATE :][: round(seconds * CORPUS_RATE)]
                soundfile.write(files[-1], part, CORPUS_RATE, "PCM_16", format="FLAC")
            with tarfile.open(source, "w") as archive:
                for number in range(members):
                    content = files[number % len(files)].getvalue()
                    member = tarfile.TarInfo(f"{number:05}.flac")
                    member.size = len(content)
                    archive.addfile(member, io.BytesIO(content))
        folder = self.folder()
        paths = [folder / f"{number:03}.tar" for number in range(count)]
        for path in paths:
            os.link(source, path)
        return paths

    def training(self, kind: str, device: str, settings: Sequence[str]) -> list[object]:
        """The words of a `train fusion` or `train classifier` on the two halves of the phrase.

        The last word is the output.
        """
        folder = self.folder()
        for label, start in (("plucked", 0), ("bowed", 3)):
            (folder / "data" / label).mkdir(parents=True)
            onsets = self.truth[(self.truth >= start) & (self.truth < start + 3)] - start
            for take in range(2):
                path = folder / "data" / label / f"{take}.wav"
                soundfile.write(path, self.phrase[start * RATE :][: 3 * RATE].numpy() / (1 + take), RATE)
                np.savetxt(path.with_suffix(".onsets"), onsets, "%.4f")
        chosen = torch.device(device)
        placement = [f"trainer.accelerator={chosen.type}", "synthetic.hours=0"]
        if chosen.type == "cuda":
            placement.append(f"trainer.devices=[{chosen.index or 0}]")
        if chosen.type == "standin":
            sys.modules["standin"].register_accelerator()
            placement += ["trainer.strategy=standin", "trainer.workers=0"]
        options = [f"--set={each}" for each in (*placement, *settings)]
        return ["train", kind, "--data", folder / "data", *options, "-o", folder / "own.safetensors"]
