"""Training and fine-tuning a head: any network, on any inputs, with or without classes."""

import logging
from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.context import fingerprint
from torchonset.core.placement import placed
from torchonset.errors import ConfigError
from torchonset.fusion.head import FusionHead, build_head, head_settings
from torchonset.methods import create_rule_based
from torchonset.networks.registry import CONVOLUTIONAL, network_fault

from .classes import classes_to_learn, learnable_classes, report_classes
from .config import Data, FusionConfig, Report, Teacher
from .data.cache import Cache, Features, digest
from .data.crops import Batch, Pool
from .data.recordings import Recording, content_digest, read_recordings, say_nothing
from .data.sources import RealSource, Source, synthetic_sources
from .data.splits import Split, split
from .growth import initial_head, named_checkpoint, named_head
from .loop import run
from .machine import cache_for
from .targets import frame_targets
from .task import Task
from .validation import score_head

# A source of clips, its hours, and an empty pool that says how its clips are used.
Supply = tuple[Source, float, Pool]

# Frames at the ends of a crop lack the context to be judged fairly.
_EDGE = 0.1
_SYNTHETIC_VALIDATION_HOURS = 0.3
# Without held-out recordings, F is reported on so many seconds of those that were trained on.
_SCORED_SECONDS = 600
_HELD_OUT = "the held-out audio, which also chose the step"


def _features(head: FusionHead) -> Features:
    """Name what a head computes before its network. A fingerprint changes when a user edits a cue's code."""
    common, names = (head.hop, head.stride, head.causal, False), []
    for item, own in zip(head.settings.inputs, head.inputs, strict=True):
        code = fingerprint(head.features[own.source])
        names.append(digest(item.module, item.options, item.summed, item.stride, *common, *code))
        if any(True for _ in head.features[own.source].parameters()):
            logging.getLogger("torchonset").warning(
                f"the weights of the input {item.module!r} are not trained; to train them, make them part of"
                " a network, with register_network"
            )
    if head.gate is not None:
        names.append(digest("gate", head.lookahead, head.settings.gate_span, *common))
    return Features(head.prepare, names)


class FusionTask(Task):
    """The Lightning module that trains a `FusionHead`. `fusion_task` makes one from a config."""

    kind = "fusion"
    model: FusionHead
    config: FusionConfig

    def __init__(self, head: FusionHead, config: FusionConfig, parts: Split) -> None:
        super().__init__(head, config, parts, _features(head))
        shares = config.teacher.weights() if config.teacher else {}
        # A plain list is outside the tree of modules, so that they are neither trained nor saved.
        self.teachers, self.shares = [named_head(name) for name in shares], [*shares.values()]
        for name, each in zip(shares, self.teachers, strict=True):
            if (each.hop, each.classes, each.settings.ends) != (head.hop, head.classes, head.settings.ends):
                raise ConfigError(f"{name}: a teacher needs the `frame_rate` and the classes of the model")
        if self.teachers:
            files = [content_digest(named_checkpoint(name)) for name in shares]
            self.teacher = Features(self._teachers_output, [digest(files, self.shares)])

    def _teachers_output(self, waveform: Tensor, opening: Tensor) -> list[Tensor]:
        """Give the weighted mean of the teachers' strengths, as one `(batch, frames, channels)` array."""
        frames = waveform.size(1) // self.model.hop + 1
        logits = [each.logits(each.prepare(waveform, opening))[:, :frames] for each in self.teachers]
        return [torch.stack([each.sigmoid() for each in logits], -1) @ torch.tensor(self.shares).to(waveform)]

    def on_fit_start(self) -> None:
        for teacher in self.teachers:
            teacher.to(self.device)

    def targets(self, logits: Tensor, inputs: list[Tensor], batch: Batch) -> tuple[Tensor, Tensor]:
        """Give what the `logits` should be, from the labels and any teacher, and the weight of each."""
        targets, weights = frame_targets(batch.onsets, logits, self.model.frame_rate, len(self.model.classes))
        if self.teachers:
            targets = targets.lerp(inputs[-1], batch.teacher_share.view(-1, 1, 1))
        return targets, weights

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        logits = self.model.logits(inputs[: len(self.features.names)]).float()
        targets, weights = self.targets(logits, inputs, batch)
        losses = F.binary_cross_entropy_with_logits(logits, targets, weights, reduction="none")
        edge = max(round(_EDGE * self.model.frame_rate), 1)
        return losses[:, edge:-edge].mean()

    def scores(self, examples: Sequence[Any], calibrating: bool) -> dict[str, Any]:
        calibrating = calibrating and self.config.threshold is None
        return score_head(self.model, examples, self.config.data, calibrating)

    def calibrate(self, scores: dict[str, Any]) -> None:
        head, fixed = self.model, self.config.threshold
        if fixed is not None:
            scores = {"threshold": fixed, "class_thresholds": [fixed] * len(head.classes)}
        elif not self.validation and self.config.fallback_threshold is not None:
            head.threshold = self.config.fallback_threshold
        head.threshold = scores.get("threshold", head.threshold)
        levels = zip(head.classes, scores.get("class_thresholds", head.class_thresholds), strict=True)
        head.class_thresholds = [self.config.class_thresholds.get(name, level) for name, level in levels]

    def model_settings(self) -> dict[str, Any]:
        return head_settings(self.model)

    def summary(self, device: torch.device, report: Report) -> dict[str, Any]:
        """Report F before and after the training, and for each class."""
        config, head = self.config, self.model
        ends = np.cumsum([recording.duration for recording in self.recordings])
        if not (examples := self.validation or self.recordings[: np.searchsorted(ends, _SCORED_SECONDS) + 1]):
            return {}
        scores = self.best["validation"] or score_head(placed(head, device), examples, config.data, False)
        before, change = None, f"{scores['score']:.3f}"
        start = named_head(config.init) if config.init else None
        if start and start.classes == head.classes:
            before = score_head(placed(start, device), examples, config.data, False)["score"]
            change = f"{before:.3f} before, {change} after"
        audio = _HELD_OUT if self.validation else "audio that it was trained on"
        report(f"{'mean F of the classes' if head.classes else 'F'} on {audio}: {change}")
        for name, threshold in zip(head.classes, head.class_thresholds, strict=True):
            measure = f"F {scores['classes'][name]:.3f}" if name in scores["classes"] else "no example there"
            report(f"{name}: {measure}, threshold {threshold:g}")
        return {"before": before, "after": scores["score"]}

    def save(self, path: str | PathLike[str], **notes: Any) -> None:
        """Write the best head, and check that a user's network has not learnt to read past its context."""
        super().save(path, **notes)
        settings, channels = self.model.settings, [each.channels for each in self.model.inputs]
        is_own = settings.architecture != CONVOLUTIONAL
        if is_own and (fault := network_fault(self.model.network, channels, settings.outputs())):
            raise ConfigError(
                f"{path}: is written, but the trained network {fault}, so its results on long"
                " recordings would be wrong; state a longer context in its code, and the file will serve"
            )


def find_recordings(config: FusionConfig, given: Any, report: Report) -> list[Recording]:
    """Give the recordings of a list or of a mirdata dataset, or else those at `config.data.path`."""
    if isinstance(given, list) and all(isinstance(each, Recording) for each in given):
        return given
    if (data := config.data.path if given is None else given) is None:
        return []
    reading = config.data.model_dump(include={"column", "units", "tier"})
    return read_recordings(data, reading=reading, report=report)


def _divided(config: FusionConfig, given: Any, report: Report) -> Split:
    """Find the recordings and divide them, unless those to train and to validate on are `given`."""
    if isinstance(given, tuple | list) and [isinstance(each, tuple | list) for each in given] == [True, True]:
        return Split(list(given[0]), list(given[1]))
    found = find_recordings(config, given, report)
    if not found and (config.data.hours or not config.synthetic.hours):
        raise ConfigError("this config needs recordings: give a folder or a manifest with --data")
    parts = split(found, config.data, config.seed)
    # A few examples may all lie in the files that would be held out.
    if config.classes and learnable_classes(found) - learnable_classes(parts.training):
        return split(found, config.data.model_copy(update={"validation_share": 0}), config.seed)
    return parts


def _sources(config: FusionConfig, training: list[Recording], classes: list[str]) -> list[Supply]:
    """List the real, the synthetic and the unlabelled sources of clips that the config asks for."""
    data, synthetic, unlabelled = config.data, config.synthetic, config.unlabelled
    if data.hours and not any(len(each.onsets) for each in training):
        place = data.path or "the recordings"
        raise ConfigError(f"{place}: no annotated onsets to train on (see data.train_folds)")
    if not data.hours and not synthetic.hours:
        raise ConfigError("data.hours and synthetic.hours are both 0, which leaves nothing to train on")
    rooms, teacher = config.rooms.files(), config.teacher or Teacher(checkpoint="", share=0)
    synthetic_share = 0.0 if not synthetic.hours else synthetic.share if data.hours else 1.0
    sources: list[Supply] = []
    if data.hours:
        pool = Pool([], 1 - synthetic_share, teacher_share=teacher.share)
        sources.append((RealSource(training, data, rooms, classes), data.hours, pool))
    teacher_share = teacher.share if teacher.synthetic_share is None else teacher.synthetic_share
    for source, share in synthetic_sources(synthetic, rooms, classes):
        pool = Pool([], synthetic_share * share, teacher_share=teacher_share)
        sources.append((source, synthetic.hours * share, pool))
    if unlabelled:
        if not config.teacher:
            raise ConfigError("`unlabelled` audio needs a `teacher`")
        audio = read_recordings(unlabelled.path, need_onsets=False)
        pool = Pool([], unlabelled.share / (1 - unlabelled.share), teacher_share=1.0)
        source = RealSource(audio, Data(augmentation=unlabelled.augmentation), rooms)
        sources.append((source, unlabelled.hours, pool))
    return sources


def build_task(
    recordings: Any, config: FusionConfig, cache: Cache, report: Report, resumed: dict[str, Any] | None = None
) -> FusionTask:
    """Check the settings and the recordings, say what will be used, and only then render the clips."""
    torch.manual_seed(config.seed)
    head = build_head(resumed, create_rule_based) if resumed else initial_head(config)
    parts = _divided(config, recordings, report)
    if config.classes and not resumed:
        has_ends = any(each.checked_labels().ends is not None for each in parts.training)
        head = initial_head(config, classes_to_learn(parts.training), has_ends)
    for name in config.class_thresholds.keys() - set(head.classes):
        raise ConfigError(f"class_thresholds: the model has no class {name!r}")
    sources, task = _sources(config, parts.training, head.classes), FusionTask(head, config, parts)
    parts.describe(report)
    if head.classes and parts.training:
        report_classes(head.classes, parts.training, report)
    if not any(parts) and config.threshold is None:
        hours = min(_SYNTHETIC_VALIDATION_HOURS, config.synthetic.hours)
        for source, share in synthetic_sources(config.synthetic, config.rooms.files(), head.classes):
            task.validation += cache.clips(source, hours * share, config.seed + 1)
    pools = [pool._replace(clips=cache.clips(source, hours, config.seed)) for source, hours, pool in sources]
    task.use(pools, cache)
    return task


def fusion_task(config: FusionConfig, cache: str | PathLike[str], *, recordings: Any = None) -> FusionTask:
    """Make a Lightning module with its own data, for a `Trainer` of yours. Its `save` writes the head.

    Args:
        config: Of its `trainer` section, only `validate_every`, `workers` and `cache_features` apply.
        cache: The folder for rendered clips.
        recordings: As for `train_fusion`.

    Example:
        >>> task = fusion_task(config, "cache")  # doctest: +SKIP
        >>> lightning.Trainer(max_steps=config.optimiser.steps).fit(task)  # doctest: +SKIP
        >>> task.save("own.safetensors")  # doctest: +SKIP
    """
    return build_task(recordings, config, cache_for(cache, config.trainer), say_nothing)


def train_fusion(
    config: FusionConfig,
    output: str | PathLike[str],
    *,
    resume: bool = False,
    recordings: Any = None,
    callbacks: Sequence[Callback] = (),
    report: Report = say_nothing,
) -> bool:
    """Train a head, and at the end write the best one, with its calibrated threshold, to `output`.

    With no recordings to validate on, the last head is written, with `config.fallback_threshold` or else its
    starting one. The checkpoint records F `before` and `after`: on the held-out recordings, or else on some
    that it trained on.

    Args:
        config: See `load_config`.
        output: A safetensors file. Logs and the state to resume from go into a `.run` folder beside it.
        resume: Go on from the last finished epoch of a run with this output, and with that run's settings.
        recordings: In place of `config.data.path`: a mirdata dataset, or a list from `read_recordings`.
            Or two such lists, to train and to validate on.
        callbacks: For Lightning's trainer.
        report: Gets lines for the user: what is used and what is passed over, then F before and after.

    Returns:
        Whether this process is the one that writes, as only one of several devices does.

    Example:
        >>> config = load_config(FusionConfig, "finetune", ["data.path=labelled"])  # doctest: +SKIP
        >>> train_fusion(config, "own.safetensors")  # doctest: +SKIP
    """
    return run(partial(build_task, recordings), config, Path(output), resume, callbacks, report)
