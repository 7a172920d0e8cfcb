"""The Lightning module that the fusion head and the classifier share."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Sampler

from torchonset.core.precision import full_precision
from torchonset.errors import ConfigError

from .config import Config
from .data.cache import FrontEnd
from .data.crops import Batch, Crops, Pool
from .muon import Muon

RESUME_VERSION = 2
_MOST_WORKERS = 8


def loader_workers(config: Config, on_cpu: bool) -> int:
    """On the CPU, workers would only take cores from the network."""
    if config.trainer.workers is not None:
        return config.trainer.workers
    return 0 if on_cpu else min(_MOST_WORKERS, (os.cpu_count() or 1) - 1)


def caches_features(config: Config, on_cpu: bool) -> bool:
    """Features are a large part of a step on the CPU. Any other device computes them as it goes."""
    return on_cpu if config.trainer.cache_features is None else config.trainer.cache_features


def _in_one_batch(examples: list[Any]) -> DataLoader[list[Any]]:
    """Each of several devices then gets all of them."""
    if not examples:
        raise ConfigError("no recordings are held out to score on; see data.validation_share and the folds")
    return DataLoader([examples], batch_size=None, collate_fn=list)  # type: ignore[arg-type]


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
    one so far, and `restore_best` puts them back into `model`. `Trainer.validate` and `Trainer.test` score
    `model` as it is, on the recordings in `validation` and in `test`.
    """

    model: Any

    def __init__(self, model: nn.Module, config: Config, front_ends: list[FrontEnd]) -> None:
        super().__init__()
        self.model, self.config, self.front_ends = model, config, front_ends
        # Its one array follows those of `front_ends`.
        self.teacher_output: FrontEnd | None = None
        self.pools: list[Pool] = []
        self.frames = round(config.optimiser.crop * self.model.frame_rate)
        self.frames -= self.frames % self.model.stride
        self.best: dict[str, Any] = {}
        self.validation: list[Any] = []
        self.test: list[Any] = []
        # Entries that mark both the checkpoint and the state to resume from.
        self.provenance: dict[str, Any] = {}
        self._to_score: list[Any] = []
        self._validation_limit: float | None = None
        self.save_hyperparameters(config.model_dump(mode="json"))

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        """`inputs` are crops of what `front_ends` give."""
        raise NotImplementedError

    def scores(self, examples: Sequence[Any], calibrating: bool) -> dict[str, float]:
        """Scores led by "score", and the "threshold" or "temperature" at which they hold.

        That is the model's own, or if `calibrating` the best one.
        """
        raise NotImplementedError

    def write(self, path: str | PathLike[str], training: dict[str, Any]) -> None:
        """Write `model` as a checkpoint."""
        raise NotImplementedError

    def calibrate(self) -> dict[str, float]:
        """The scores after an epoch. Empty if there is no validation data."""
        return self.scores(self.validation, calibrating=True) if self.validation else {}

    def save(self, path: str | PathLike[str]) -> None:
        """Write the best epoch's model, with its threshold or temperature, as a checkpoint."""
        self.write(path, self.restore_best())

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
            self.model.stride,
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
                for array in front_end.prepare(batch.audio.float(), batch.opening)
            ]
            if self.teacher_output:
                whole += self.teacher_output.prepare(batch.clean.float(), batch.opening)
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
        self._take_calibration(scores)
        if scores.get("score", math.inf) >= self.best_score:
            weights = {name: value.detach().cpu().clone() for name, value in self.model.state_dict().items()}
            self.best = {"weights": weights, "step": self.global_step, "validation": scores}
        for name, value in scores.items():
            self.log(f"validation_{name}", value, prog_bar=name == "score")

    def _take_calibration(self, scores: dict[str, Any]) -> None:
        for name in {"threshold", "temperature"} & scores.keys():
            setattr(self.model, name, scores[name])

    def setup(self, stage: str) -> None:
        # A fit validates in `on_train_epoch_end`, as Lightning's loop skips a last epoch that is cut short.
        self.teardown(stage)
        if stage == "fit":
            self._validation_limit, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0

    def teardown(self, stage: str) -> None:
        if self._validation_limit is not None:
            self.trainer.limit_val_batches, self._validation_limit = self._validation_limit, None

    def val_dataloader(self) -> DataLoader[list[Any]]:
        return _in_one_batch(self.validation)

    def test_dataloader(self) -> DataLoader[list[Any]]:
        if self.validation and not self.test:
            warnings.warn("no fold or split is left to test on, so the validation data is used", stacklevel=1)
        return _in_one_batch(self.test or self.validation)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        is_crops = isinstance(batch, Batch)
        return super().transfer_batch_to_device(batch, device, dataloader_idx) if is_crops else batch

    def validation_step(self, batch: Any) -> None:
        """Collect a recording or a list of them. Scores are pooled, not averaged over batches."""
        self._to_score += batch if isinstance(batch, list) else [batch]

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def on_validation_epoch_end(self) -> None:
        self._log_scores("validation")

    def on_test_epoch_end(self) -> None:
        self._log_scores("test")

    def _log_scores(self, stage: str) -> None:
        examples, self._to_score = self._to_score, []
        for name, value in self.scores(examples, calibrating=False).items():
            self.log(f"{stage}_{name}", value)

    @property
    def best_score(self) -> float:
        return float(self.best.get("validation", {}).get("score", -math.inf))

    def restore_best(self) -> dict[str, Any]:
        """Put the best epoch back into `model`, and describe its training for a checkpoint."""
        self.model.load_state_dict(self.best["weights"])
        self.model.eval()
        # The config comes last, as the state of a resumed run holds what was asked for then.
        self._take_calibration(self.best["validation"] | self.config.model_dump(exclude_none=True))
        progress = {key: self.best[key] for key in ("step", "validation")}
        return {"config": self.config.portable(), **progress, **self.provenance}

    def run_identity(self) -> dict[str, Any]:
        """The settings that a resumed run must share with the one that it continues."""
        settings = self.config.model_dump(mode="json", include={"seed", "model", "optimiser"})
        return settings | {"validate_every": self.config.trainer.validate_every} | self.provenance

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
            self._take_calibration(checkpoint["torchonset"]["settings"])
        # The state is saved just before its epoch counts as complete, and Lightning would add a step to it.
        loop = checkpoint["loops"]["fit_loop"]
        for counts in loop["epoch_progress"].values():
            counts["completed"] = counts["processed"]
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
