"""Cross-validation of a head: several models, each scored on the recordings that it did not see."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.callbacks import Callback

from torchonset.core.checkpoint import read_checkpoint
from torchonset.errors import CheckpointError, ConfigError, UsageError
from torchonset.evaluation.comparison import Evaluation, evaluate_detectors, joined
from torchonset.evaluation.datasets import LabelledPair
from torchonset.evaluation.scoring import DEFAULT_WINDOW
from torchonset.inference.models import prepare_detector
from torchonset.io.annotations import Labels

from .config import FusionConfig, Report, resumed_config
from .data.recordings import Recording, say_nothing
from .data.splits import describe, shuffling_key
from .fusion import build_task, find_recordings
from .loop import is_first_process, read_state, run


def cross_validate(
    config: FusionConfig,
    folder: str | PathLike[str],
    folds: int,
    *,
    resume: bool = False,
    recordings: Any = None,
    window: float = DEFAULT_WINDOW,
    callbacks: Sequence[Callback] = (),
    report: Report = say_nothing,
) -> Evaluation | None:
    """Train a head for each fold on all the others, and score each file with the head that did not see it.

    Each head's step and threshold are chosen on a share of its own training recordings.

    Args:
        config: See `load_config`. Its training and validation folds are not used.
        folder: For `fold-0.safetensors` and the others, and for their logs and cache.
        folds: How many. A manifest's own folds stay whole; without any, sets and families are spread evenly.
        resume: Keep the folds that are finished, and go on with the one that was stopped.
        recordings: A list from `read_recordings` or a mirdata dataset, in place of `config.data.path`.
        window: As for `score_onsets`.
        callbacks, report: As for `train_fusion`.

    Returns:
        The scores, with the tag `fold` on each file. With several devices, only the first process has them.

    Example:
        >>> cross_validate(config, "folds", 5).pooled.f_measure  # doctest: +SKIP
    """
    folder, tell = Path(folder), report if is_first_process() else say_nothing
    if resume and (first := read_state(folder / "fold-0.safetensors")):
        config = resumed_config(config, first["config"], folder, tell)
    found = find_recordings(config, recordings, tell)
    if not found:
        raise ConfigError("cross-validation needs recordings: give a folder or a manifest with --data")
    fold_of = assign_folds(found, folds, config.seed)
    config = config.model_copy(update={"cache": config.cache or folder / "cache"})
    digest, results = _digest(config, found, fold_of), []
    for fold in range(folds):
        output = folder / f"fold-{fold}.safetensors"
        unseen = [each for each in found if fold_of[each.audio] == fold]
        identity = {"fold": fold, "folds": folds, "digest": digest}
        finished, begun = _stored_identities(output) if resume else (None, None)
        # Later folds may be left from an older run, but the first is always of the latest.
        if fold == 0 and (finished or begun) and identity not in (finished, begun):
            raise ConfigError(f"{folder}: this run began with other data, folds or threshold; use those")
        state = "is finished, and is" if finished == identity else "will be"
        tell(f"{output}: {state} scored on {describe(unseen)}")
        if finished != identity:
            rest = [replace(each, fold=None, split="") for each in found if fold_of[each.audio] != fold]
            build, resumes = partial(build_task, rest), begun == identity
            run(build, config, output, resumes, callbacks, report, cross_validation=identity)
        if is_first_process():
            # On the CPU, as the next fold's trainer may have to fork before any GPU is used.
            head = prepare_detector(checkpoint=output, device="cpu")
            results += evaluate_detectors([head], _pairs(unseen, fold), threshold=None, window=window)
    return joined("cross-validated", results) if results else None


def assign_folds(recordings: Sequence[Recording], count: int, seed: int) -> dict[Path, int]:
    """Give each file a fold, counted from 0. The stretches of one file stay together."""
    if count < 2:
        raise UsageError(f"cross-validation needs 2 folds or more, not {count}")
    files = {recording.audio: recording for recording in recordings}
    if own := sorted({each.fold for each in recordings if each.fold is not None}):
        if len(own) < count:
            raise ConfigError(f"the manifest has only {len(own)} folds; ask for fewer, or drop that column")
        return {audio: own.index(each.fold or 0) % count for audio, each in files.items()}
    if len(files) < count:
        raise ConfigError(f"{count} folds need as many recordings, but there are only {len(files)}")
    order = sorted(files.values(), key=lambda each: (each.set, each.family, shuffling_key(each.audio, seed)))
    return {each.audio: place % count for place, each in enumerate(order)}


def _digest(config: FusionConfig, recordings: Sequence[Recording], fold_of: dict[Path, int]) -> str:
    """Digest all that the folds of one run share. It may resume on other devices, or a copy of the data."""
    settings = config.portable(exclude_defaults=True) | {"trainer": config.trainer.validate_every}
    data = [(each.identity(), fold_of[each.audio]) for each in recordings]
    return hashlib.sha256(json.dumps([settings, data], sort_keys=True).encode()).hexdigest()[:16]


def _stored_identities(output: Path) -> tuple[object, object]:
    """Tell which fold of which run the checkpoint is, and which the state to resume from is, if any."""
    finished = None
    with suppress(CheckpointError):
        finished = read_checkpoint(output).training.get("cross_validation")
    return finished, read_state(output).get("provenance", {}).get("cross_validation")


def _pairs(recordings: Sequence[Recording], fold: int) -> list[LabelledPair]:
    """Pair each file with its labels, of which only these recordings' stretches count."""
    files: dict[Path, list[Recording]] = {}
    for recording in recordings:
        files.setdefault(recording.audio, []).append(recording)
    pairs = []
    for audio, parts in files.items():
        times = np.unique(np.concatenate([part.onsets + (part.start or 0) for part in parts]))
        checked = np.concatenate([part.checked_labels().stretches(np.inf) for part in parts])
        tags = {"fold": str(fold), "set": parts[0].set, "family": parts[0].family}
        labels = replace(parts[0].labels or Labels(times), checked=checked)
        pairs.append(LabelledPair(str(audio), audio, audio, tags, labels=labels))
    return pairs
