"""The Lightning module that the head and the classifier share."""

import math
import warnings
from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any, ClassVar

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchonset.core.checkpoint import Checkpoint, write_checkpoint
from torchonset.core.precision import full_precision
from torchonset.errors import ConfigError
from torchonset.stored.runs import RUN_VERSION, upgrade_run

from .config import Config, Report
from .data.cache import Cache, Features, save_features
from .data.crops import Batch, Crops, Pool
from .data.splits import Split
from .machine import loader_workers
from .muon import Muon


def _in_one_batch(examples: Sequence[Any]) -> DataLoader[list[Any]]:
    """Load all examples as one batch, so that each of several devices scores all of them."""
    if not examples:
        raise ConfigError("no recordings are held out to score on; see data.validation_share and the folds")
    return DataLoader([examples], batch_size=None, collate_fn=list)  # type: ignore[arg-type]


class _EpochSteps:
    """Gives the keys of the batches of whichever epoch a trainer is in."""

    def __init__(self, trainer: lightning.Trainer, config: Config) -> None:
        self.trainer, self.config = trainer, config

    def __len__(self) -> int:
        return self.config.trainer.validate_every

    def __iter__(self) -> Iterator[tuple[int, int, int]]:
        first, rank = self.trainer.current_epoch * len(self), self.trainer.global_rank
        return ((self.config.seed, rank, step) for step in range(first, first + len(self)))


class Task(lightning.LightningModule):
    """Trains `model` on crops of cached clips, and validates it after each epoch.

    An epoch is `trainer.validate_every` steps. `best` holds the weights and scores of the best one so far.
    `Trainer.validate` and `Trainer.test` score `model` as it is, on what is in `validation` and `test`.

    Attributes:
        features: What the model computes before its first weight.
        teacher: Gives one more array, from each clip as it was before it was made rough.
    """

    kind: ClassVar[str]
    model: Any
    crops: Crops
    teacher: Features | None = None

    def __init__(self, model: nn.Module, config: Config, parts: Split, features: Features) -> None:
        super().__init__()
        self.model, self.config, self.features = model, config, features
        self.recordings, self.validation, self.test = parts
        self.best: dict[str, Any] = {}
        # Entries that mark both the checkpoint and the state to resume from.
        self.provenance: dict[str, Any] = {}
        self._to_score: list[Any] = []
        self._validation_limit: float | None = None
        self.save_hyperparameters(config.model_dump(mode="json"))
        self.calibrate({})

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        """Compute the loss, from crops of the features and of any teacher's output."""
        raise NotImplementedError

    def scores(self, examples: Sequence[Any], calibrating: bool) -> dict[str, Any]:
        """Give a "score" and other figures, with the model's own calibration or the best one."""
        raise NotImplementedError

    def calibrate(self, scores: dict[str, Any]) -> None:
        """Give the model the threshold or temperature that the config fixes, or else any in `scores`."""
        raise NotImplementedError

    def model_settings(self) -> dict[str, Any]:
        """Describe the model as a checkpoint does."""
        raise NotImplementedError

    def summary(self, device: torch.device, report: Report) -> dict[str, Any]:
        """Report how well the finished model does, and return what its checkpoint should keep of that."""
        return {}

    def use(self, pools: list[Pool], cache: Cache) -> None:
        """Train on the clips of these pools, and compute their features now if the cache keeps those."""
        size, model = self.config.optimiser.batch_size, self.model
        pools = [pool for pool in pools if pool.clips]
        for pool in pools if cache.keeps_features else []:
            save_features(pool.clips, self.features)
            if self.teacher and pool.teacher_share:
                save_features(pool.clips, self.teacher, clean=True)
        names = self.features.names if cache.keeps_features else []
        teacher = self.teacher.names[0] if self.teacher else None
        frames = round(self.config.optimiser.crop * model.frame_rate) // model.stride * model.stride
        self.crops = Crops(pools, names, teacher, size, frames, model.frame_rate, model.stride)
        self.train()

    def train_dataloader(self) -> DataLoader[Batch]:
        sample = self.crops[0, 0, 0]
        size = sum(array.nbytes for array in [*sample.arrays, *sample.audio])
        workers = loader_workers(self.config.trainer, self.device.type, self.trainer.num_devices, size)
        return DataLoader(
            self.crops,
            batch_size=None,
            sampler=_EpochSteps(self.trainer, self.config),
            num_workers=workers,
            persistent_workers=workers > 0,
            pin_memory=self.device.type == "cuda",
            generator=torch.Generator(),
        )

    @torch.no_grad()
    def inputs(self, batch: Batch) -> list[Tensor]:
        """Give the crops of the features and of any teacher's output, from the cache or the audio."""
        if batch.arrays:
            return [array.float() for array in batch.arrays]
        with full_precision(self.device):
            whole = self.features.compute(batch.audio[0].float(), batch.opening)
            if self.teacher:
                whole += self.teacher.compute(batch.audio[1].float(), batch.opening)
        frames = batch.first[:, None, None] + torch.arange(self.crops.frames, device=self.device)[:, None]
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
            if self.config.optimiser.freeze_statistics and hasattr(module, "running_mean"):
                module.eval()

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(self.inputs(batch), batch)
        # This is not synchronised, as the progress bar would ask for it on one rank alone, and hang.
        self.log("loss", loss, prog_bar=True, on_step=False, on_epoch=True, batch_size=1)
        return loss

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        self.model.eval()
        validates = self.trainer.is_global_zero and self.validation
        scores = self.trainer.strategy.broadcast(self.scores(self.validation, True) if validates else {})
        self.calibrate(scores)
        if scores.get("score", math.inf) >= self.best.get("validation", {}).get("score", -math.inf):
            weights = {name: value.cpu().clone() for name, value in self.model.state_dict().items()}
            self.best = {"weights": weights, "step": self.global_step, "validation": scores}
        self._log_scores("validation", scores)

    def _log_scores(self, stage: str, scores: dict[str, Any]) -> None:
        for name, value in scores.items():
            if isinstance(value, float):
                self.log(f"{stage}_{name}", value, prog_bar=name == "score")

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

    def on_validation_epoch_end(self) -> None:
        examples, self._to_score = self._to_score, []
        self._log_scores("test" if self.trainer.testing else "validation", self.scores(examples, False))

    test_step, on_test_epoch_end = validation_step, on_validation_epoch_end

    def restore_best(self) -> None:
        """Put the best epoch's weights and calibration back into `model`."""
        self.model.load_state_dict(self.best["weights"])
        self.model.eval()
        self.calibrate(self.best["validation"])

    def save(self, path: str | PathLike[str], **notes: Any) -> None:
        """Write the best epoch's model as a checkpoint. `notes` are kept with the record of its training."""
        self.restore_best()
        progress = {key: self.best[key] for key in ("step", "validation")}
        training = {"config": self.config.portable(), **progress, **self.provenance, **notes}
        checkpoint = Checkpoint(self.kind, self.model_settings(), self.model.state_dict(), training)
        write_checkpoint(path, checkpoint)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = {"best": self.best, "settings": self.model_settings(), "provenance": self.provenance}
        checkpoint["torchonset"] = {"version": RUN_VERSION, **state}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = upgrade_run(checkpoint)
        self.best = state["best"] or self.best
        self.calibrate(state["settings"] or {})
        # The state is saved just before its epoch counts as complete, and Lightning would add a step to it.
        loop = checkpoint["loops"]["fit_loop"]
        for counts in loop["epoch_progress"].values():
            counts["completed"] = counts["processed"]
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)
