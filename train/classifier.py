"""Training the instrument-family classifier."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback
from torch import Tensor
from torch.nn import functional as F

from torchonset.errors import ConfigError
from torchonset.families import classifier as models
from torchonset.families.classifier import FAMILIES, ClassifierSettings, FamilyClassifier, load_classifier
from torchonset.inference.frames import source_frames

from .config import Augmentation, ClassifierConfig, Data, Kind, Report, Synthetic, Unknown
from .data.cache import Cache, CachedClip, Features, digest
from .data.crops import Batch, Pool
from .data.recordings import Recording, read_recordings, say_nothing
from .data.sources import RealSource, Source, synthetic_sources
from .data.splits import Split, describe, split
from .growth import named_checkpoint
from .loop import run
from .machine import cache_for
from .synthesis.clips import RATE
from .task import Task

Sources = list[tuple[Source, float]]

# A few validation recordings, all of them right, would call for a temperature of zero.
_TEMPERATURES = torch.logspace(-0.3, 0.6, 37).tolist()
_STRETCH_SECONDS = 3.0
# About 3.5 dB, on the scale of the classifier's input.
_EQUALISER = 0.1
# The label of sounds that belong to no class.
_NO_CLASS = -1
# Synthetic sounds of no class that need no soundfont, with their weights.
_NO_FAMILY_KINDS: dict[Kind, float] = {"background": 2, "outdoors": 2, "animals": 3, "calls": 2, "song": 1}
# These are of no class too, unless the shipped classifier gives one of the classes this much of their family.
_FAMILY_KINDS: dict[str, Kind] = {"wind": "blown", "bowed": "rubbed", "voice": "voice", "drums": "beats"}
_RESEMBLANCE = 0.25


def _recoloured(levels: Tensor) -> Tensor:
    """Give each crop a new equaliser and two notches, as the cached clips alone are soon memorised."""
    size, _, bands = levels.shape
    gains = _EQUALISER * F.interpolate(torch.randn(size, 1, 8), bands, mode="linear", align_corners=True)
    above = torch.arange(bands) - torch.randint(bands, [size, 2, 1])
    notched = ((above >= 0) & (above < torch.randint(bands // 6 + 1, [size, 2, 1]))).any(1, keepdim=True)
    return (levels + (levels > 0.1) * gains.to(levels)).relu().masked_fill(notched.to(levels.device), 0.0)


def _reshaped(levels: Tensor, settings: ClassifierSettings, semitones: float) -> Tensor:
    """Change each crop as if it came from an instrument of another size, whose body has other resonances."""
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

    kind = "classifier"
    model: FamilyClassifier
    config: ClassifierConfig

    def __init__(self, classifier: FamilyClassifier, config: ClassifierConfig, parts: Split) -> None:
        settings = classifier.settings
        names = [digest(settings.frame_rate, settings.max_frequency, settings.bands, settings.knee)]
        if settings.attacks:
            names.append(digest(settings.frame_rate, settings.max_frequency, "attacks", settings.attacks))
        features = Features(lambda audio, _: classifier.prepare(audio), names)
        super().__init__(classifier, config, parts, features)

    def loss(self, inputs: list[Tensor], batch: Batch) -> Tensor:
        levels, semitones = inputs[0], self.config.reshape
        levels = _reshaped(levels, self.model.settings, semitones) if semitones else levels
        total = self.model.evidence([_recoloured(levels), *inputs[1:]]).sum(1)
        logits = self.model.pooled(total)
        # No class is the last output. A classifier that lacks that output learns equal probabilities instead.
        targets = F.one_hot(batch.label % logits.size(1), logits.size(1)).float()
        if not self.model.open_set:
            targets = targets.masked_fill(batch.label[:, None] == _NO_CLASS, 1 / logits.size(1))
        return F.cross_entropy(logits, targets, label_smoothing=0.02)

    def scores(self, examples: Sequence[Recording], calibrating: bool) -> dict[str, float]:
        """Score by 1 less half the Brier score, which one mislabelled recording cannot ruin."""
        model, counts = self.model, Counter(recording.family for recording in examples)
        for name in counts.keys() - set(model.classes):
            raise ConfigError(f"{name!r} is not one of the classifier's classes, {', '.join(model.classes)}")
        # Halfway between counting every class and every recording alike.
        total = sum(count**0.5 for count in counts.values())
        temperatures = _TEMPERATURES if calibrating and not self.config.temperature else [model.temperature]
        losses, right = torch.zeros(len(temperatures)), 0
        for recording in examples:
            evidence, label = source_frames(model, recording.audio)[0], model.classes.index(recording.family)
            stretches = [part.sum(0) for part in evidence.split(round(_STRETCH_SECONDS * model.frame_rate))]
            totals = torch.stack([evidence.sum(0), *stretches])
            logits = torch.stack([model.logits(totals, temperature) for temperature in temperatures])
            truth = F.one_hot(torch.tensor(label), len(model.classes))
            errors = (logits.softmax(-1) - truth).square().sum(-1)
            # The whole recording counts as much as all its stretches.
            losses += (errors[:, 0] + errors[:, 1:].mean(1)) / (2 * counts[recording.family] ** 0.5 * total)
            right += int(logits[0, 0].argmax()) == label
        best, accuracy = int(losses.argmin()), right / len(examples)
        return {"score": 1 - float(losses[best]) / 2, "accuracy": accuracy, "temperature": temperatures[best]}

    def model_settings(self) -> dict[str, Any]:
        return models.classifier_settings(self.model)

    def calibrate(self, scores: dict[str, Any]) -> None:
        self.model.temperature = self.config.temperature or scores.get("temperature", self.model.temperature)


def _initial_classifier(config: ClassifierConfig, classes: tuple[str, ...]) -> FamilyClassifier:
    """Build a new classifier, or give the one that the config starts from these classes."""
    open_set = config.unknown is not None
    if config.init is None:
        return FamilyClassifier(replace(config.model, open_set=open_set or config.model.open_set), classes)
    if "model" in config.model_fields_set:
        raise ConfigError("`init` brings its own architecture: leave out `model`, or set init=null")
    start = load_classifier(named_checkpoint(config.init))
    if tuple(start.classes) == classes and start.open_set >= open_set:
        return start
    classifier = FamilyClassifier(replace(start.settings, open_set=open_set), classes)
    weights = start.state_dict()
    # The outputs are a weight for the frame, the classes, and no class. Those that both have are kept.
    old, new = ([None, *each.classes, *[_NO_CLASS] * each.open_set] for each in (start, classifier))
    for name, fresh in classifier.trunk.output.state_dict(prefix="trunk.output.").items():
        rows = [weights[name][old.index(key)] if key in old else fresh[at] for at, key in enumerate(new)]
        weights[name] = torch.stack(rows)
    classifier.load_state_dict(weights)
    return classifier


@torch.inference_mode()
def _unknown_kinds(training: list[Recording]) -> dict[Kind, float]:
    """Choose the synthetic sounds that are like none of the classes, judged on a few recordings of each."""
    shipped, alike = load_classifier(), {recording.family for recording in training}
    for name in sorted(alike):
        own = [recording for recording in training if recording.family == name]
        starts = (torch.from_numpy(each.samples(0, 8 * RATE)) for each in own[:: math.ceil(len(own) / 8)])
        mean = torch.stack([shipped(samples) for samples in starts]).mean(0)
        alike.update(compress(shipped.classes, mean > _RESEMBLANCE))
    return _NO_FAMILY_KINDS | {kind: 2 for family, kind in _FAMILY_KINDS.items() if family not in alike}


def _unknown_sources(unknown: Unknown, config: ClassifierConfig, training: list[Recording]) -> Sources:
    """List the sources of sounds of no class, each with its hours."""
    data, rooms = config.data, config.rooms.files()
    if unknown.path:
        recordings = read_recordings(unknown.path, need_onsets=False)
        source = RealSource(recordings, Data(augmentation=unknown.augmentation or Augmentation()), rooms)
        return [(source, unknown.hours or 1)]
    hours, changes = unknown.hours or data.hours / 2, unknown.augmentation or data.augmentation
    synthetic = Synthetic(hours=hours, kinds=_unknown_kinds(training), augmentation=changes)
    return [(source, hours * share) for source, share in synthetic_sources(synthetic, rooms)]


def _build_task(
    config: ClassifierConfig, cache: Cache, report: Report, resumed: dict[str, Any] | None = None
) -> ClassifierTask:
    """Check the settings and the recordings, say what will be used, and only then render the clips."""
    if (path := config.data.path) is None:
        raise ConfigError("the classifier needs recordings: give a folder or a manifest with --data")
    found = read_recordings(path, need_onsets=False)
    names = {recording.family for recording in found} - {""}
    if len(names) < 2:
        raise ConfigError(f"{path}: needs two classes or more, as subfolders or in a `family` column")
    torch.manual_seed(config.seed)
    classes = FAMILIES if names == set(FAMILIES) else tuple(sorted(names))
    classifier = models.build_classifier(resumed) if resumed else _initial_classifier(config, classes)
    parts = split([recording for recording in found if recording.family], config.data, config.seed)
    for name in names - {recording.family for recording in parts.training}:
        raise ConfigError(f"{path}: no recording of {name!r} is in data.train_folds")
    rooms, unknown, hours = config.rooms.files(), config.unknown, config.synthetic.hours
    real = RealSource(parts.training, config.data, rooms, balanced=True)
    kinds = [(each, hours * share) for each, share in synthetic_sources(config.synthetic, rooms)]
    others = _unknown_sources(unknown, config, parts.training) if unknown else []
    parts.describe(report)
    if classless := [recording for recording in found if not recording.family]:
        report(f"passing over {describe(classless)}, which have no class")

    def clips_of(sources: Sources) -> list[CachedClip]:
        return [clip for source, hours in sources for clip in cache.clips(source, hours, config.seed)]

    recorded, synthetic, pools = clips_of([(real, config.data.hours)]), clips_of(kinds), []

    def add_class(own: list[CachedClip], family: str, share: float, label: int) -> None:
        made = [clip for clip in synthetic if clip.family == family]
        part = config.synthetic.share if made else 0.0
        pools.extend([Pool(own, share * (1 - part), label), Pool(made, share * part, label)])

    for label, name in enumerate(classifier.classes):
        add_class([clip for clip in recorded if clip.family == name], name, 1, label)
    if unknown:
        add_class(clips_of(others), "", len(classes) * unknown.share / (1 - unknown.share), _NO_CLASS)
    task = ClassifierTask(classifier, config, parts)
    task.use(pools, cache)
    return task


def classifier_task(config: ClassifierConfig, cache: str | PathLike[str]) -> ClassifierTask:
    """Make a Lightning module with its own data, for a `Trainer` of yours. Its `save` writes the model.

    Args:
        config, cache: As for `fusion_task`.

    Example:
        >>> lightning.Trainer(max_steps=600).fit(classifier_task(config, "cache"))  # doctest: +SKIP
    """
    return _build_task(config, cache_for(cache, config.trainer), say_nothing)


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
    classes that bear their family's name.

    Args:
        config, output, resume, callbacks, report: As for `train_fusion`, which also gives the same result.

    Example:
        >>> config = load_config(ClassifierConfig, "own.yaml")  # doctest: +SKIP
        >>> train_classifier(config, "own.safetensors")  # doctest: +SKIP
    """
    return run(_build_task, config, Path(output), resume, callbacks, report)
