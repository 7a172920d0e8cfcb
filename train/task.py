"""The Lightning module that the fusion head and the classifier share."""

import math
import os
from collections.abc import Iterator
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Sampler

from torchonset.core.precision import full_precision

from .config import Config
from .data.cache import FrontEnd
from .data.crops import Batch, Crops, Pool
from .muon import Muon

RESUME_VERSION = 2
_MOST_WORKERS = 8

# Paths belong to the machine, not to the model.
_NOT_RECORDED: Any = {
    "cache": True,
    "init": True,
    "teacher": {"checkpoint"},
    "unlabelled": {"path"},
    "unknown": {"path"},
    "data": {"path"},
    "synthetic": {"soundfonts", "banks"},
}


def loader_workers(config: Config, on_cpu: bool) -> int:
    """On the CPU, workers would only take cores from the network."""
    if config.trainer.workers is not None:
        return config.trainer.workers
    return 0 if on_cpu else min(_MOST_WORKERS, (os.cpu_count() or 1) - 1)


def caches_features(config: Config, on_cpu: bool) -> bool:
    """Features are a large part of a step on the CPU. Any other device computes them as it goes."""
    return on_cpu if config.trainer.cache_features is None else config.trainer.cache_features


class _EpochSteps(Sampler[tuple[int, int, int]]):
    """The keys of the batches of whichever epoch the task is in."""

    def __init__(self, task: "Task") -> None:
        self.task = task

    def __len__(self) -> int:
        return self.task.config.trainer.validate_every

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        task, first = self.task, self.task.current_epoch * len(self)
        return ((task.config.seed, task.global_rank, step) for step in range(first, first + len(self)))


class Task(lightning.LightningModule):
    """Trains `model` on crops of the clips in `pools`, and validates it after each epoch.

    An epoch is `trainer.validate_every` steps. `best` holds the weights, calibration and scores of the best
    one so far, and `restore_best` puts them back into `model`.
    """

    model: Any

    def __init__(self, model: nn.Module, config: Config, front_ends: list[FrontEnd]) -> None:
        super().__init__()
        self.model, self.config, self.front_ends = model, config, front_ends
        # Its one array follows those of `front_ends`.
        self.teacher_output: FrontEnd | None = None
        self.pools: list[Pool] = []
        self.frames = round(config.optimiser.crop * self.model.frame_rate)
        self.best: dict[str, Any] = {}

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        """`inputs` are crops of what `front_ends` give."""
        raise NotImplementedError

    def calibrate(self) -> dict[str, float]:
        """Fit the threshold or temperature on the validation data, and return scores led by "score".

        The fitted value is among them, under the name of its attribute. Empty if there is no validation data.
        """
        raise NotImplementedError

    def model_settings(self) -> dict[str, Any]:
        """As a checkpoint holds them."""
        raise NotImplementedError

    def front_ends_for(self, pool: Pool) -> list[FrontEnd]:
        return self.front_ends + ([self.teacher_output] if self.teacher_output and pool.taught else [])

    def train_dataloader(self) -> DataLoader[Batch]:
        cached = all(
            front_end.is_cached(folder)
            for pool in self.pools
            for front_end in self.front_ends_for(pool)
            for folder in {clip.folder for clip in pool.clips}
        )
        names = [name for front_end in self.front_ends for name in front_end.names]
        on_cpu = self.device.type == "cpu"
        crops = Crops(
            self.pools,
            names if cached and caches_features(self.config, on_cpu) else [],
            self.teacher_output.names[0] if self.teacher_output else None,
            self.config.optimiser.batch_size,
            self.frames,
            self.model.frame_rate,
        )
        workers = loader_workers(self.config, on_cpu)
        return DataLoader(
            crops,
            batch_size=None,
            sampler=_EpochSteps(self),
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=self.device.type == "cuda",
            generator=torch.Generator(),
        )

    @torch.no_grad()
    def inputs(self, batch: Batch) -> list[Tensor]:
        if batch.arrays:
            return [array.float() for array in batch.arrays]
        with full_precision(self.device):
            whole = [
                array
                for front_end in self.front_ends
                for array in front_end.compute(batch.audio.float(), batch.opening)
            ]
            if self.teacher_output:
                whole += self.teacher_output.compute(batch.clean.float(), batch.opening)
        frames = batch.first[:, None, None] + torch.arange(self.frames, device=self.device)[:, None]
        return [array.gather(1, frames.expand(-1, -1, array.size(2))) for array in whole]

    def configure_optimizers(self) -> Any:
        settings = self.config.optimiser
        optimiser = Muon(self.model.parameters(), settings.learning_rate, settings.weight_decay)

        def factor(step: int) -> float:
            warm_up, cool_down = min(100, settings.steps / 10), 0.75 * settings.steps
            return max(min((step + 1) / warm_up, 1.0, (settings.steps - step) / cool_down), 0.0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, factor)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self.config.seed + 1009 * self.current_epoch + self.global_rank)
        self.model.train()
        for module in self.model.modules():
            if self.config.optimiser.freeze_statistics and isinstance(module, nn.BatchNorm2d):
                module.eval()

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(self.inputs(batch), batch)
        # Not synchronised: the progress bar would ask for it on one rank alone, and hang.
        self.log("loss", loss, prog_bar=True, on_step=False, on_epoch=True, batch_size=1)
        return loss

    def on_train_epoch_end(self) -> None:
        self.model.eval()
        scores: dict[str, float] = {}
        if self.trainer.is_global_zero:
            with torch.no_grad():
                scores = self.calibrate()
        scores = self.trainer.strategy.broadcast(scores)
        if scores.get("score", math.inf) >= self.best_score:
            weights = {name: value.detach().cpu().clone() for name, value in self.model.state_dict().items()}
            self.best = {"weights": weights, "step": self.global_step, "validation": scores}
        for name, value in scores.items():
            self.log(f"validation_{name}", value, prog_bar=name == "score")

    @property
    def best_score(self) -> float:
        return float(self.best.get("validation", {}).get("score", -math.inf))

    def restore_best(self) -> dict[str, Any]:
        """Put the best epoch back into `model`, and give the record of its training for a checkpoint."""
        self.model.load_state_dict(self.best["weights"])
        self.model.eval()
        scores = self.best["validation"]
        for name in {"threshold", "temperature"} & scores.keys():
            setattr(self.model, name, scores[name])
        config = self.config.model_dump(mode="json", exclude=_NOT_RECORDED)
        return {"config": config, "step": self.best["step"], "validation": scores}

    def run_identity(self) -> dict[str, Any]:
        """The settings that a resumed run must share with the one that it continues."""
        return self.config.model_dump(mode="json", include={"seed", "model", "optimiser"}) | {
            "validate_every": self.config.trainer.validate_every
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchonset"] = {
            "version": RESUME_VERSION,
            "best": self.best,
            "run": self.run_identity(),
            "settings": self.model_settings(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint["torchonset"]["version"] > 1:
            self.best = checkpoint["torchonset"]["best"]
        # The state is saved just before its epoch counts as complete, and Lightning would add a step to it.
        loop = checkpoint["loops"]["fit_loop"]
        for counts in loop["epoch_progress"].values():
            counts["completed"] = counts["processed"]
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
