"""Running a task from its config to a checkpoint: the trainer, its folder, stopping and resuming."""

import contextlib
import logging
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from torchonset.errors import CheckpointError, UsageError, first_sentence
from torchonset.io.files.outputs import is_forced, move_aside
from torchonset.io.stopping import Stopped
from torchonset.stored.runs import RUN_VERSION, upgrade_run

from .config import AnyConfig, Config, Report, resumed_config
from .data.cache import Cache
from .data.recordings import say_nothing
from .machine import cache_for, hardware_options
from .task import Task

# An empty file of this name lies beside the state of a run that came to its end.
_FINISHED = "finished"
_NOISY_WARNINGS = ".*(exists and is not empty|LeafSpec|sync_dist|in eval mode|many workers).*"


def _resume_file(output: Path) -> Path:
    """Name the state to resume from. Its folder also holds the logs, and by default the cache."""
    return output.with_suffix(".run") / "resume.ckpt"


def is_first_process() -> bool:
    """Tell whether this process has rank zero. The launcher's variables say so before a trainer starts."""
    return bool(rank_zero_only.rank == 0)  # type: ignore[attr-defined]


def make_trainer(config: Config, folder: Path, callbacks: Sequence[Callback] = ()) -> lightning.Trainer:
    """Make Lightning's trainer, which keeps its logs and the state to resume from in `folder`."""
    settings = config.trainer
    saving = ModelCheckpoint(folder, "resume", save_on_train_epoch_end=True, enable_version_counter=False)
    # A run that validates on nothing has no score, and goes on to its last step.
    stopping = EarlyStopping(
        "validation_score", 0, settings.patience, mode="max", strict=False, check_on_train_epoch_end=True
    )
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    hardware = hardware_options(settings)
    try:
        return lightning.Trainer(
            **hardware,
            max_steps=config.optimiser.steps,
            logger=(CSVLogger if settings.logger == "csv" else TensorBoardLogger)(folder, name="logs"),
            log_every_n_steps=1,
            callbacks=[TQDMProgressBar(refresh_rate=10), saving, stopping, *callbacks],
            use_distributed_sampler=False,
            enable_model_summary=False,
        )
    except (ValueError, lightning.fabric.utilities.exceptions.MisconfigurationException) as error:
        raise UsageError(f"trainer settings: {first_sentence(error)}") from error


def read_state(output: Path) -> dict[str, Any]:
    """Read what `upgrade_run` gives for the run that writes `output`, and its `step`. It may be empty."""
    if not (path := _resume_file(output)).exists():
        return {}
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        if stored["torchonset"]["version"] > RUN_VERSION:
            raise CheckpointError(f"{path}: written by a newer torchonset; upgrade to resume")
        return upgrade_run(stored, output) | {"step": stored["global_step"]}
    except CheckpointError:
        raise
    except (RuntimeError, EOFError, KeyError, TypeError, OSError, pickle.UnpicklingError) as error:
        raise CheckpointError(f"{path}: the state to resume from is damaged; start afresh") from error


def _keep_unfinished(output: Path) -> None:
    """Move the state of a stopped run aside. It is the only copy of that run's model."""
    with contextlib.suppress(CheckpointError):
        state = read_state(output)
        if not state or state["step"] >= state["config"]["optimiser"]["steps"]:
            return
    if not _resume_file(output).with_name(_FINISHED).exists():
        move_aside(_resume_file(output))


def _fit(trainer: lightning.Trainer, task: Task, state: Path | None) -> None:
    """Train, from the `state` of a stopped run if given. A signal to stop raises `KeyboardInterrupt`."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning draws its progress bar on stdout, which is kept for data.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.filterwarnings("ignore", _NOISY_WARNINGS)
        try:
            trainer.fit(task, ckpt_path=state)
        except SystemExit as stop:  # Lightning's answer to either signal, with status 0 for SIGTERM
            if signal.getsignal(signal.SIGINT) is not on_interrupt:
                signal.signal(signal.SIGINT, on_interrupt)
            cause = stop.__context__
            raise cause if isinstance(cause, KeyboardInterrupt) else Stopped(signal.SIGTERM) from None


def run(
    build: Callable[[AnyConfig, Cache, Report, dict[str, Any] | None], Task],
    config: AnyConfig,
    output: Path,
    resume: bool,
    callbacks: Sequence[Callback],
    report: Report,
    **provenance: Any,
) -> bool:
    """Train, and write the best model. The arguments and the result are mostly those of `train_fusion`.

    Args:
        build: Makes the task. Its last argument holds the settings of a resumed run's model, as the
            checkpoint that the run began from may have changed since.
        provenance: Entries to keep in the checkpoint and in the state.
    """
    path, report = _resume_file(output), report if is_first_process() else say_nothing
    if state := read_state(output) if resume else {}:
        config = resumed_config(config, state["config"], path, report)
    elif resume:
        report(f"{path}: no epoch was finished, so training starts from the beginning")
    # The trainer comes before the data, so that an absent accelerator is reported at once.
    trainer = make_trainer(config, path.parent, callbacks)
    device = trainer.strategy.root_device
    cache = cache_for(config.cache or path.with_name("cache"), config.trainer, device.type)
    task = build(config, cache, report, state.get("settings"))
    task.best, task.provenance = state.get("best", {}), provenance
    if not resume and is_first_process() and not is_forced():
        _keep_unfinished(output)
    path.with_name(_FINISHED).unlink(missing_ok=True)
    _fit(trainer, task, path if state else None)
    if trainer.is_global_zero:
        path.with_name(_FINISHED).touch()
        task.restore_best()
        task.save(output, **task.summary(device, report))
    return trainer.is_global_zero
