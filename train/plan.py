"""The steps that every training takes, from checked settings to a checkpoint."""

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from lightning.pytorch.callbacks import Callback

from .config import Config
from .data.cache import CachedClip, cache_features, cached_clips
from .data.crops import Pool
from .data.recordings import Recording, Report, report_split, split
from .data.sources import Source
from .loop import check_resumable, fit, is_first_process, make_trainer, run_folder
from .task import Task, caches_features, loader_workers

# Gives so many hours of a source's clips.
Clips = Callable[[Source, float], list[CachedClip]]
AnyTask = TypeVar("AnyTask", bound=Task)


class Plan(Generic[AnyTask]):
    """A task and its data, all checked before any time is spent on clips. `remarks` are for the user."""

    task: AnyTask

    def __init__(self, config: Config) -> None:
        self.config = config
        self.training: list[Recording] = []
        self.remarks: list[str] = []

    @property
    def validates(self) -> bool:
        return bool(self.task.validation)

    def divide(self, found: list[Recording], parts: Sequence[list[Recording]] = ()) -> None:
        """Split the recordings as the config says, unless `parts` gives those to train and to validate on."""
        self.training, validation = parts or split(found, self.config.data, self.config.seed)
        used = {*self.training, *validation}
        self.task.validation = list(validation)
        self.task.test = [recording for recording in found if recording not in used]
        report_split(found, self.training if self.config.data.hours else [], validation, self.remarks.append)

    def pools(self, clips_of: Clips) -> list[Pool]:
        raise NotImplementedError

    def final_scores(self, device: torch.device, report: Report) -> dict[str, Any]:
        """What else the checkpoint is to say about the best model."""
        return {}

    def prepare(self, cache: str | PathLike[str], accelerator: str | None = None) -> AnyTask:
        """The task with its clips, ready for `accelerator`; by default for a GPU if there is one."""
        config = self.config
        # Nothing is run on a GPU here, so that the trainer may still fork.
        on_cpu = (
            accelerator == "cpu"
            if accelerator
            else not torch.cuda.device_count() and not torch.backends.mps.is_available()
        )

        def clips_of(source: Source, hours: float) -> list[CachedClip]:
            clips = cached_clips(source, hours, config.seed, Path(cache), loader_workers(config, on_cpu))
            return [clip for clip in clips if set(clip.sets).isdisjoint(config.data.left_out)]

        self.task.pools += [pool for pool in self.pools(clips_of) if pool.clips]
        for pool in self.task.pools if caches_features(config, on_cpu) else []:
            cache_features(pool.clips, self.task.front_ends_for(pool))
        return self.task.train()

    def run(self, output: Path, resume: bool, callbacks: Sequence[Callback], report: Report) -> bool:
        """Train, and write the best model. Returns whether this is the process that writes."""
        trainer = make_trainer(self.config, output, self.validates, callbacks)
        check_resumable(self.task, output, resume)
        for line in self.remarks if is_first_process() else []:
            report(line)
        device = trainer.strategy.root_device
        fit(
            trainer,
            self.prepare(self.config.cache or run_folder(output) / "cache", device.type),
            output,
            resume,
            report,
        )
        if trainer.is_global_zero:
            training = self.task.restore_best()
            self.task.write(output, training | self.final_scores(device, report))
        return trainer.is_global_zero
