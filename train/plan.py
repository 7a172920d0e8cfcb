"""The steps that every training takes, from checked settings to a fitted task."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from lightning.pytorch.callbacks import Callback

from torchonset.core.devices import resolve_device

from .data.cache import CachedClip, cache_features, cached_clips
from .data.crops import Pool
from .data.recordings import Report
from .data.sources import Source
from .loop import check_resumable, fit, is_first_process, make_trainer, run_folder
from .task import Task, caches_features, loader_workers

# So many hours of a source.
Clips = Callable[[Source, float], list[CachedClip]]


class Plan:
    """A task and its data, all checked, before any time is spent on clips. `remarks` are for the user."""

    task: Task
    validates: bool
    remarks: list[str]

    def pools(self, clips_of: Clips) -> list[Pool]:
        raise NotImplementedError

    def render(self, cache: Path, device: torch.device | None = None) -> None:
        """Give the task its clips, ready for `device`; by default the best one."""
        config, on_cpu = self.task.config, (device or resolve_device("auto")).type == "cpu"

        def clips_of(source: Source, hours: float) -> list[CachedClip]:
            clips = cached_clips(source, hours, config.seed, cache, loader_workers(config, on_cpu))
            return [clip for clip in clips if set(clip.sets).isdisjoint(config.data.left_out)]

        self.task.pools += [pool for pool in self.pools(clips_of) if pool.clips]
        for pool in self.task.pools if caches_features(config, on_cpu) else []:
            cache_features(pool.clips, self.task.front_ends_for(pool))

    def run(
        self, output: Path, resume: bool, callbacks: Sequence[Callback], report: Report
    ) -> torch.device | None:
        """Train. Returns the device if this is the process that writes, and None in any other."""
        config = self.task.config
        trainer = make_trainer(config, output, self.validates, callbacks)
        check_resumable(self.task, output, resume)
        for line in self.remarks if is_first_process() else []:
            report(line)
        self.render(config.cache or run_folder(output) / "cache", trainer.strategy.root_device)
        fit(trainer, self.task, output, resume, report)
        return trainer.strategy.root_device if trainer.is_global_zero else None
