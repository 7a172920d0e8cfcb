"""Training and fine-tuning the fusion head."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor
from torch.nn import functional as F

from torchonset.core.context import fingerprint
from torchonset.core.resources import shipped_checkpoint
from torchonset.errors import ConfigError
from torchonset.fusion.head import FusionHead, build_head, head_settings, load_head, save_head
from torchonset.inference.models import placed
from torchonset.methods import create_rule_based

from .config import Data, FusionConfig, Teacher
from .data.cache import FrontEnd, cached_clips, digest
from .data.crops import Batch, Pool
from .data.recordings import (
    Recording,
    Report,
    content_digest,
    read_recordings,
    say_nothing,
)
from .data.sources import RealSource, Source, synthetic_sources
from .growth import grow_from, settings_to_grow
from .loop import named_checkpoint, resumed_settings
from .plan import Clips, Plan
from .targets import frame_weights, onset_targets
from .task import Task
from .validation import Example, best_threshold

# Frames at the ends of a crop lack the context to be judged fairly.
_EDGE = 0.1
_SYNTHETIC_VALIDATION_HOURS = 0.3


def _front_end(head: FusionHead, clean: bool = False) -> FrontEnd:
    common = (head.hop, head.stride, head.causal, clean)
    names = [
        # The fingerprint changes when a user edits the code of a cue.
        digest(
            item.module,
            item.options,
            item.summed,
            item.stride,
            *common,
            *fingerprint(head.features[own.source]),
        )
        for item, own in zip(head.settings.inputs, head.inputs, strict=True)
    ]
    names += [digest("gate", head.lookahead, head.settings.gate_span, *common)] * (head.gate is not None)
    return FrontEnd(head.prepare, names, clean=clean)


class FusionTask(Task):
    """The Lightning module that trains a `FusionHead`. `fusion_task` makes one from a config."""

    model: FusionHead
    config: FusionConfig

    def __init__(self, config: FusionConfig, resumed: dict[str, Any] | None = None) -> None:
        torch.manual_seed(config.seed)
        head = build_head(resumed, create_rule_based) if resumed else _initial_head(config)
        super().__init__(head, config, [_front_end(head)])
        # Outside the module tree, so that it is neither trained nor saved.
        self.teachers: list[FusionHead] = []
        if config.teacher:
            self._add_teachers(config.teacher.weights())
        elif config.unlabelled:
            raise ConfigError("`unlabelled` audio needs a `teacher`")

    def _add_teachers(self, weights: dict[str, float]) -> None:
        paths = [named_checkpoint(name) for name in weights]
        for path in paths:
            self.teachers.append(load_head(path, create_rule_based))
            if self.teachers[-1].hop != self.model.hop:
                raise ConfigError(f"{path}: a teacher must have the `frame_rate` of the model")

        def mean_output(waveform: Tensor, opening: Tensor) -> list[Tensor]:
            frames = waveform.size(1) // self.model.hop + 1
            outputs = [
                each.logits(each.prepare(waveform, opening))[:, :frames].sigmoid() for each in self.teachers
            ]
            return [torch.stack(outputs, -1) @ torch.tensor([*weights.values()]).to(waveform)]

        name = digest([content_digest(path) for path in paths], [*weights.values()])
        self.teacher_output = FrontEnd(mean_output, [name], clean=True)

    def on_fit_start(self) -> None:
        for teacher in self.teachers:
            teacher.to(self.device)

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        teacher, edge = self.config.teacher, round(_EDGE * self.model.frame_rate)
        logits = self.model.logits(inputs[:-1] if teacher else inputs)[..., 0].float()
        targets = onset_targets(batch.onsets, logits, self.model.frame_rate)
        weights = frame_weights(batch.buried, targets, self.model.frame_rate)
        if teacher:
            targets = targets.lerp(inputs[-1][..., 0], batch.taught.unsqueeze(-1))
        losses = F.binary_cross_entropy_with_logits(logits, targets, weights, reduction="none")
        return losses[:, edge:-edge].mean()

    def scores(self, examples: Sequence[Example], calibrating: bool) -> dict[str, float]:
        """The score is the pooled F."""
        fixed = self.config.threshold if calibrating else self.model.threshold
        return best_threshold(self.model, examples, self.config.data, fixed)

    def model_settings(self) -> dict[str, Any]:
        return head_settings(self.model)

    def write(self, path: str | PathLike[str], training: dict[str, Any]) -> None:
        save_head(self.model, path, training)


def _initial_head(config: FusionConfig) -> FusionHead:
    if config.init is None:
        if config.model is None:
            raise ConfigError("the config needs a `model` section, or `init` to start from a checkpoint")
        head = FusionHead(config.model, detectors=create_rule_based)
    else:
        head = start = load_head(named_checkpoint(config.init), create_rule_based)
        if config.model is not None:
            settings = settings_to_grow(
                config.model, start.settings, shipped_checkpoint(config.init).is_file()
            )
            head = FusionHead(settings, threshold=start.threshold, detectors=create_rule_based)
            try:
                grow_from(head, start)
            except ConfigError as error:
                raise ConfigError(f"{config.init}: {error}") from error
    if config.threshold is not None:
        head.threshold = config.threshold
    return head


def find_recordings(config: FusionConfig, given: Any, report: Report) -> list[Recording]:
    """Those of a list or a mirdata dataset, or else those at `config.data.path`."""
    if isinstance(given, list) and all(isinstance(each, Recording) for each in given):
        return given
    if (data := config.data.path if given is None else given) is None:
        return []
    reading = config.data.model_dump(include={"column", "units", "tier"})
    return read_recordings(data, reading=reading, report=report)


def _is_split(recordings: Any) -> bool:
    is_pair = isinstance(recordings, tuple | list) and len(recordings) == 2
    return is_pair and all(isinstance(part, tuple | list) for part in recordings)


class FusionPlan(Plan[FusionTask]):
    config: FusionConfig

    def __init__(self, config: FusionConfig, recordings: Any, resumed: dict[str, Any] | None = None) -> None:
        super().__init__(config)
        self.task = FusionTask(config, resumed)
        has_recordings = recordings is not None or config.data.path is not None
        if not has_recordings and (config.data.hours or not config.synthetic.hours):
            raise ConfigError("this config needs recordings: give a folder or a manifest with --data")
        if _is_split(recordings):
            self.divide([], recordings)
        elif has_recordings:
            self.divide(find_recordings(config, recordings, self.remarks.append))
        self.validates_on_synthesis = not has_recordings and config.threshold is None
        if not self.validates and config.threshold is None and config.fallback_threshold is not None:
            self.task.model.threshold = config.fallback_threshold
        self.sources = _sources(config, self.training)

    @property
    def validates(self) -> bool:
        return super().validates or self.validates_on_synthesis

    def pools(self, clips_of: Clips) -> list[Pool]:
        return [
            Pool(clips_of(source, hours), share, taught=taught)
            for source, hours, share, taught in self.sources
        ]

    def prepare(self, cache: str | PathLike[str], accelerator: str | None = None) -> FusionTask:
        if self.validates_on_synthesis:
            synthetic, seed = self.config.synthetic, self.config.seed + 1
            hours = min(_SYNTHETIC_VALIDATION_HOURS, synthetic.hours)
            for source, share in synthetic_sources(synthetic, self.config.rooms.files()):
                self.task.validation += cached_clips(source, hours * share, seed, Path(cache))
        return super().prepare(cache, accelerator)

    def final_scores(self, device: torch.device, report: Report) -> dict[str, Any]:
        """F before and after the training."""
        config, task = self.config, self.task
        if not (examples := task.validation or _first_minutes(self.training)):
            return {}

        def f_measure(head: FusionHead) -> float:
            return best_threshold(placed(head, device), examples, config.data, head.threshold)["score"]

        before = (
            f_measure(load_head(named_checkpoint(config.init), create_rule_based)) if config.init else None
        )
        after = task.best["validation"].get("score") or f_measure(task.model)
        change = f"{after:.3f}" if before is None else f"{before:.3f} before, {after:.3f} after"
        held_out = "the held-out audio, which also chose the step"
        report(f"F on {held_out if task.validation else 'audio that it was trained on'}: {change}")
        return {"before": before, "after": after}


def _sources(config: FusionConfig, training: list[Recording]) -> list[tuple[Source, float, float, float]]:
    """Each source of clips, its hours, its share of a batch, and the teacher's share of its targets."""
    data, synthetic, unlabelled = config.data, config.synthetic, config.unlabelled
    if data.hours and not any(len(each.onsets) for each in training if each.set not in data.left_out):
        raise ConfigError(
            f"{data.path or 'the recordings'}: no annotated onsets to train on (see data.train_folds)"
        )
    if not data.hours and not synthetic.hours:
        raise ConfigError("data.hours and synthetic.hours are both 0, which leaves nothing to train on")
    sources: list[tuple[Source, float, float, float]] = []
    rooms = config.rooms.files()
    teacher = config.teacher or Teacher(checkpoint="", share=0)
    taught = teacher.share if teacher.synthetic_share is None else teacher.synthetic_share
    made = 0.0 if not synthetic.hours else synthetic.share if data.hours else 1.0
    if data.hours:
        sources.append((RealSource(training, data, rooms), data.hours, 1 - made, teacher.share))
    if synthetic.hours:
        for source, share in synthetic_sources(synthetic, rooms):
            sources.append((source, synthetic.hours * share, made * share, taught))
    if unlabelled:
        audio = read_recordings(unlabelled.path, need_onsets=False)
        plain = RealSource(audio, Data(augmentation=unlabelled.augmentation), rooms)
        sources.append((plain, unlabelled.hours, unlabelled.share / (1 - unlabelled.share), 1.0))
    return sources


def fusion_task(config: FusionConfig, cache: str | PathLike[str], *, recordings: Any = None) -> FusionTask:
    """A Lightning module with its own data, for a `Trainer` of yours. Afterwards, `save` writes the head.

    Args:
        config: Of its `trainer` section, only `validate_every`, `workers` and `cache_features` apply.
        cache: The folder for rendered clips.
        recordings: As for `train_fusion`.

    Example:
        >>> task = fusion_task(config, "cache")  # doctest: +SKIP
        >>> lightning.Trainer(max_steps=config.optimiser.steps).fit(task)  # doctest: +SKIP
        >>> task.save("own.safetensors")  # doctest: +SKIP
    """
    return FusionPlan(config, recordings).prepare(cache)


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
    starting one. The checkpoint records F `before` and `after`:
    on the held-out recordings, or else on some that it trained on.

    Args:
        config: See `load_config`.
        output: A safetensors file. Logs and the state to resume from go into a `.run` folder beside it.
        resume: Go on from the last finished epoch of a run with this output.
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
    output = Path(output)
    return FusionPlan(config, recordings, resumed_settings(output, resume)).run(
        output, resume, callbacks, report
    )


def _first_minutes(recordings: list[Recording]) -> list[Example]:
    """At least one recording, and as many more as begin within ten minutes."""
    ends = np.cumsum([recording.duration for recording in recordings])
    return list(recordings[: int(np.searchsorted(ends, 600)) + 1])
