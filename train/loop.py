"""Running a task: the trainer, its folder, stopping and resuming."""

import contextlib
import logging
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_only

from torchonset.core.checkpoint import read_checkpoint
from torchonset.core.devices import resolve_device
from torchonset.core.resources import shipped_checkpoint
from torchonset.errors import CheckpointError, ConfigError, UsageError
from torchonset.io.files.outputs import is_forced, move_aside
from torchonset.parallel.stopping import Stopped

from .config import Config
from .data.recordings import Report
from .task import RESUME_VERSION, Task

# An empty file beside the state of a run that came to its end.
_FINISHED = "finished"
# Settings that a classifier's run of version 0.2.0 stored. Its model is rebuilt from the state, with them.
_RETIRED = ("knee", "pool")
_TRY_GPU = "import sys, torch; torch.ones(1, device=f'cuda:{sys.argv[1]}').add(1).item()"


def named_checkpoint(name: str) -> Path:
    """A shipped checkpoint, or else a file."""
    return shipped_checkpoint(name) if shipped_checkpoint(name).is_file() else Path(name)


def run_folder(output: Path) -> Path:
    """Where the logs, the state to resume from and by default the cache go."""
    return output.with_suffix(".run")


def resume_file(output: Path) -> Path:
    return run_folder(output) / "resume.ckpt"


def is_first_process() -> bool:
    """Known from the launcher's variables, before a trainer has started."""
    return bool(rank_zero_only.rank == 0)  # type: ignore[attr-defined]


@cache
def _gpu_fault(index: int) -> str | None:
    """Why a GPU cannot compute. A process that has used CUDA cannot fork, so another one tries it."""
    trial = subprocess.run([sys.executable, "-c", _TRY_GPU, str(index)], capture_output=True, text=True)
    errors = [line for line in trial.stderr.splitlines() if "Error" in line and not line.startswith(" ")]
    return (errors or [f"exit status {trial.returncode}"])[-1] if trial.returncode else None


def _working_accelerator(devices: int | list[int] | str) -> str:
    """What `accelerator: auto` means. Lightning's own choice would take a GPU that the driver cannot run."""
    if not torch.cuda.device_count():
        return resolve_device("auto").type
    if isinstance(devices, str) and "," in devices:
        devices = [int(each) for each in devices.split(",") if each.strip().isdecimal()]
    first = devices[0] if isinstance(devices, list) and devices else 0
    # Lightning has a better message for a GPU that is not there.
    if first < torch.cuda.device_count() and (fault := _gpu_fault(first)):
        logging.getLogger("torchonset").warning(
            "torchonset: using the CPU, as GPU %d fails: %s", first, fault
        )
        return "cpu"
    return "cuda"


def make_trainer(
    config: Config, output: Path, validates: bool, callbacks: Sequence[Callback] = ()
) -> lightning.Trainer:
    """Made before the data, so that an absent accelerator is reported at once."""
    settings, folder = config.trainer, run_folder(output)
    own: list[Callback] = [
        TQDMProgressBar(refresh_rate=10),
        ModelCheckpoint(folder, "resume", save_on_train_epoch_end=True, enable_version_counter=False),
    ]
    if validates:
        own.append(
            EarlyStopping(
                "validation_score", mode="max", patience=settings.patience, check_on_train_epoch_end=True
            )
        )
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logger = CSVLogger if settings.logger == "csv" else TensorBoardLogger
    accelerator, devices = settings.accelerator, settings.devices
    if accelerator == "auto":
        accelerator = _working_accelerator(devices)
        # The CPU takes a number of processes, and no list of GPUs.
        devices = len(devices) if accelerator == "cpu" and isinstance(devices, list) else devices
    try:
        return lightning.Trainer(
            accelerator=accelerator,
            devices=devices,
            strategy=settings.strategy,
            precision=settings.precision,
            max_steps=config.optimiser.steps,
            logger=logger(folder, name="logs"),
            log_every_n_steps=1,
            callbacks=[*own, *callbacks],
            use_distributed_sampler=False,
            enable_model_summary=False,
        )
    except (ValueError, lightning.fabric.utilities.exceptions.MisconfigurationException) as error:
        raise UsageError(f"trainer settings: {' '.join(str(error).split())}") from error


def _agrees(began: Any, now: Any) -> bool:
    """Whether two settings are equal, but for keys that did not exist when the run began."""
    if isinstance(began, dict) and isinstance(now, dict):
        kept = (key for key in began if key in now or key not in _RETIRED)
        return all(_agrees(began[key], now.get(key)) for key in kept)
    if isinstance(began, list) and isinstance(now, list):
        return len(began) == len(now) and all(map(_agrees, began, now))
    return bool(began == now)


def read_state(path: Path) -> dict[str, Any]:
    """What a resume file holds beside Lightning's own state, with the `step` that it had reached."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        state: dict[str, Any] = stored["torchonset"] | {"step": stored["global_step"]}
    except (RuntimeError, EOFError, KeyError, TypeError, OSError, pickle.UnpicklingError) as error:
        raise CheckpointError(f"{path}: the state to resume from is damaged; start afresh") from error
    if state["version"] > RESUME_VERSION:
        raise CheckpointError(f"{path}: written by a newer torchonset; upgrade to resume")
    return state


def resumed_settings(output: Path, resume: bool) -> dict[str, Any] | None:
    """The model settings of the run to resume. The shipped model that it began from may have changed."""
    if not (resume and (path := resume_file(output)).exists()):
        return None
    state = read_state(path)
    if state["version"] == 1:
        return read_checkpoint(output).settings if output.is_file() else None
    return dict(state["settings"])


def check_resumable(task: Task, output: Path, resume: bool) -> None:
    """If a run is to be resumed, check that it is this one, and migrate its state."""
    if not (resume and (path := resume_file(output)).exists()):
        return
    state = read_state(path)
    for key, value in task.run_identity().items():
        if not _agrees(state["run"].get(key, value), value):
            raise ConfigError(f"{path}: this run began with other `{key}` settings; resume with those")
    # Version 1 wrote each better model to the output, where later ones keep it in the state.
    if state["version"] == 1 and output.is_file():
        best = read_checkpoint(output)
        task.best = {"weights": best.weights, **{key: best.training[key] for key in ("step", "validation")}}


def _keep_unfinished(path: Path) -> None:
    """The state of a stopped run is the only copy of its model, so a fresh run must not replace it."""
    with contextlib.suppress(CheckpointError):
        state = read_state(path)
        if state["step"] >= state["run"]["optimiser"]["steps"] or path.with_name(_FINISHED).exists():
            return
    move_aside(path)


def fit(trainer: lightning.Trainer, task: Task, output: Path, resume: bool, report: Report) -> None:
    """Train, from the last finished epoch if `resume` is set and there is one.

    A signal to stop comes out as `KeyboardInterrupt`.
    """
    state = resume_file(output)
    if state.exists() and not resume and is_first_process() and not is_forced():
        _keep_unfinished(state)
    if resume and not state.exists():
        report(f"{state}: no epoch was finished, so training starts from the beginning")
    resume = resume and state.exists()
    state.with_name(_FINISHED).unlink(missing_ok=True)
    on_interrupt = signal.getsignal(signal.SIGINT)
    # Lightning draws its progress bar on stdout, which is kept for data.
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.filterwarnings(
            "ignore", ".*(exists and is not empty|LeafSpec|sync_dist|in eval mode|many workers).*"
        )
        try:
            trainer.fit(task.train(), ckpt_path=state if resume else None)
        except SystemExit as stop:  # Lightning's answer to either signal, with status 0 for SIGTERM
            if signal.getsignal(signal.SIGINT) is not on_interrupt:
                signal.signal(signal.SIGINT, on_interrupt)
            cause = stop.__context__
            raise cause if isinstance(cause, KeyboardInterrupt) else Stopped(signal.SIGTERM) from None
    if trainer.is_global_zero:
        state.with_name(_FINISHED).touch()
