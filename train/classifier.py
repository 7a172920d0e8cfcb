"""Training the instrument-family classifier."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor
from torch.nn import functional as F

from torchonset.errors import ConfigError
from torchonset.families.classifier import (
    FAMILIES,
    ClassifierSettings,
    FamilyClassifier,
    build_classifier,
    classifier_settings,
    load_classifier,
    save_classifier,
)
from torchonset.inference.frames import source_frames

from .config import ClassifierConfig, Data
from .data.cache import CachedClip, FrontEnd, digest
from .data.crops import Batch, Pool
from .data.recordings import Recording, Report, describe, read_recordings, report_split, say_nothing, split
from .data.sources import RealSource, SyntheticSource
from .loop import named_checkpoint, resumed_settings
from .plan import Clips, Plan
from .task import Task

# A few validation recordings, all of them right, would call for a temperature of zero.
_TEMPERATURES = torch.logspace(-0.3, 0.6, 37).tolist()
_STRETCH = 3.0
# About 3.5 dB, on the scale of the classifier's input.
_EQUALISER = 0.1
# The label of sounds that belong to no class.
_NO_CLASS = -1


def _recoloured(levels: Tensor) -> Tensor:
    """Each crop with a fresh equaliser and two notches, as the cached clips alone are soon memorised."""
    size, _, bands = levels.shape
    gains = _EQUALISER * F.interpolate(torch.randn(size, 1, 8), bands, mode="linear", align_corners=True)
    above = torch.arange(bands) - torch.randint(bands, [size, 2, 1])
    notched = ((above >= 0) & (above < torch.randint(bands // 6 + 1, [size, 2, 1]))).any(1, keepdim=True)
    return (levels + (levels > 0.1) * gains.to(levels)).relu().masked_fill(notched.to(levels.device), 0.0)


def _reshaped(levels: Tensor, settings: ClassifierSettings, semitones: float) -> Tensor:
    """Each crop as if from an instrument of another size, whose body has other resonances."""
    size, frames, bands = levels.shape
    low, high = math.log(30 + settings.knee), math.log(settings.max_frequency + settings.knee)
    hertz = torch.linspace(low, high, bands + 2)[1:-1].exp() - settings.knee
    moved = (hertz * 2 ** ((2 * torch.rand(size, 1, 1) - 1) * semitones / 12) + settings.knee).log()
    places = ((moved - low) / (high - low) * (bands + 1) - 1).clamp(0, bands - 1.001).to(levels.device)
    below = places.long().expand(-1, frames, -1)
    warped = levels.gather(2, below).lerp(levels.gather(2, below + 1), places.frac())
    resonances = _EQUALISER * F.interpolate(torch.randn(size, 1, bands // 3 + 1), bands, mode="linear")
    return warped + (warped > 0.1) * resonances.to(levels)


class ClassifierTask(Task):
    """The Lightning module that trains a `FamilyClassifier`. `classifier_task` makes one from a config."""

    model: FamilyClassifier
    config: ClassifierConfig

    def __init__(
        self, config: ClassifierConfig, classes: tuple[str, ...], resumed: dict[str, Any] | None = None
    ) -> None:
        torch.manual_seed(config.seed)
        classifier = build_classifier(resumed) if resumed else _initial_classifier(config, classes)
        settings = classifier.settings
        names = [digest(settings.frame_rate, settings.max_frequency, settings.bands, settings.knee)]
        if settings.attacks:
            names.append(digest(settings.frame_rate, settings.max_frequency, "attacks", settings.attacks))
        super().__init__(classifier, config, [FrontEnd(lambda audio, _: classifier.prepare(audio), names)])
        classifier.temperature = config.temperature or classifier.temperature
        self.validation: list[Recording] = []

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        levels, semitones = inputs[0], self.config.reshape
        levels = _reshaped(levels, self.model.settings, semitones) if semitones else levels
        total = self.model.evidence([_recoloured(levels), *inputs[1:]]).sum(1)
        count = len(self.model.classes)
        own = batch.label.unsqueeze(-1) == torch.arange(count, device=batch.label.device)
        targets = torch.where(own.any(-1, keepdim=True), own.float(), 1 / count)
        return F.cross_entropy(self.model.logits(total, 1.0), targets, label_smoothing=0.02)

    def calibrate(self) -> dict[str, float]:
        """The score is 1 less half the Brier score, which one mislabelled recording cannot ruin."""
        if not self.validation:
            return {}
        model, counts = self.model, Counter(recording.family for recording in self.validation)
        # Halfway between counting every class and every recording alike.
        total = sum(count**0.5 for count in counts.values())
        temperatures = [self.config.temperature] if self.config.temperature else _TEMPERATURES
        losses, right = torch.zeros(len(temperatures)), 0
        for recording in self.validation:
            evidence, label = source_frames(model, recording.audio)[0], model.classes.index(recording.family)
            stretches = [part.sum(0) for part in evidence.split(round(_STRETCH * model.frame_rate))]
            totals = torch.stack([evidence.sum(0), *stretches])
            logits = torch.stack([model.logits(totals, temperature) for temperature in temperatures])
            truth = F.one_hot(torch.tensor(label), len(model.classes))
            errors = (logits.softmax(-1) - truth).square().sum(-1)
            # The whole recording counts as much as all its stretches.
            losses += (errors[:, 0] + errors[:, 1:].mean(1)) / (2 * counts[recording.family] ** 0.5 * total)
            right += int(logits[0, 0].argmax()) == label
        model.temperature = temperatures[int(losses.argmin())]
        return {
            "score": 1 - float(losses.min()) / 2,
            "accuracy": right / len(self.validation),
            "temperature": model.temperature,
        }

    def model_settings(self) -> dict[str, Any]:
        return classifier_settings(self.model)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the best epoch's classifier, with its temperature, as a checkpoint."""
        training = self.restore_best()
        save_classifier(self.model, path, training)


def _initial_classifier(config: ClassifierConfig, classes: tuple[str, ...]) -> FamilyClassifier:
    if config.init is None:
        return FamilyClassifier(config.model, classes)
    if "model" in config.model_fields_set:
        raise ConfigError("`init` brings its own architecture: leave out `model`, or set init=null")
    start = load_classifier(named_checkpoint(config.init))
    if tuple(start.classes) == classes:
        return start
    classifier = FamilyClassifier(replace(start.settings, open_set=config.unknown is not None), classes)
    weights = {name: value for name, value in start.state_dict().items() if ".output." not in name}
    classifier.load_state_dict(weights, strict=False)
    return classifier


class _Plan(Plan):
    task: ClassifierTask

    def __init__(self, config: ClassifierConfig, resumed: dict[str, Any] | None = None) -> None:
        self.config, data = config, config.data
        if data.path is None:
            raise ConfigError("the classifier needs recordings: give a folder or a manifest with --data")
        found = read_recordings(data.path, need_onsets=False)
        recordings = [each for each in found if each.family]
        names = {recording.family for recording in recordings}
        if len(names) < 2:
            raise ConfigError(
                f"{data.path}: needs two classes or more, as subfolders or in a `family` column"
            )
        self.training, validation = split(recordings, data, config.seed)
        for name in names - {recording.family for recording in self.training}:
            raise ConfigError(f"{data.path}: no recording of {name!r} is in data.train_folds")
        self.task = ClassifierTask(
            config, FAMILIES if names == set(FAMILIES) else tuple(sorted(names)), resumed
        )
        self.task.validation = validation
        self.synthetic = SyntheticSource(config.synthetic).by_kind() if config.synthetic.hours else []
        self.unknown = read_recordings(config.unknown.path, need_onsets=False) if config.unknown else []
        self.validates, self.remarks = bool(validation), []
        report_split(recordings, self.training, validation, self.remarks.append)
        if classless := [each for each in found if not each.family]:
            self.remarks.append(f"passing over {describe(classless)}, which have no class")

    def pools(self, clips_of: Clips) -> list[Pool]:
        config, classes, pools = self.config, self.task.model.classes, []
        real = clips_of(RealSource(self.training, config.data, balanced=True), config.data.hours)
        made = [
            clip
            for source, part in self.synthetic
            for clip in clips_of(source, config.synthetic.hours * part)
        ]

        def add(recorded: list[CachedClip], family: str, share: float, label: int) -> None:
            synthetic = [clip for clip in made if clip.family == family]
            part = config.synthetic.share if synthetic else 0.0
            pools.extend([Pool(recorded, share * (1 - part), label), Pool(synthetic, share * part, label)])

        for label, name in enumerate(classes):
            add([clip for clip in real if clip.family == name], name, 1, label)
        if unknown := config.unknown:
            source = RealSource(self.unknown, Data(augmentation=unknown.augmentation))
            add(
                clips_of(source, unknown.hours),
                "",
                len(classes) * unknown.share / (1 - unknown.share),
                _NO_CLASS,
            )
        return pools


def classifier_task(config: ClassifierConfig, cache: str | PathLike[str]) -> ClassifierTask:
    """What `fusion_task` is for the head."""
    plan = _Plan(config)
    plan.render(Path(cache))
    return plan.task.train()


def train_classifier(
    config: ClassifierConfig,
    output: str | PathLike[str],
    *,
    resume: bool = False,
    callbacks: Sequence[Callback] = (),
    report: Report = say_nothing,
) -> bool:
    """Train a classifier, and at the end write the best one, with its calibrated temperature, to `output`.

    The classes are the recordings' families; recordings without one are left out. Synthetic clips join the
    classes that bear their family's name. The arguments and the result are those of `train_fusion`.
    """
    output = Path(output)
    plan = _Plan(config, resumed_settings(output, resume))
    if plan.run(output, resume, callbacks, report) is None:
        return False
    plan.task.save(output)
    return True
