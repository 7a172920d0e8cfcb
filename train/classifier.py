"""Training the instrument-family classifier."""

from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional as F

from torchonset.errors import ConfigError
from torchonset.fusion.classifier import FAMILIES, FamilyClassifier, load_classifier, save_classifier
from torchonset.io.audio import load_audio

from .cache import CachedClip, FrontEnd, cached_clips
from .clips import RATE, wander
from .config import ClassifierConfig
from .loop import Batch, Task, fit, make_trainer, named_checkpoint, run_folder
from .recordings import read_recordings, split
from .sources import RealSource, SyntheticSource

# A few validation recordings, all of them right, would call for a temperature of zero.
_TEMPERATURES = torch.logspace(-0.3, 0.6, 37)
_STRETCH = 3.0
# About 3.5 dB, on the scale of the classifier's input.
_EQUALISER = 0.1


class ClassifierTask(Task):
    model: FamilyClassifier
    config: ClassifierConfig
    validation: list[tuple[Tensor, int]]

    def target(self, clip: CachedClip, frames: range) -> Tensor:
        return torch.tensor(self.model.classes.index(clip.family))

    def batch(self, rng: Generator) -> Batch:
        """Each crop gets a fresh equaliser and two notches, as the cached clips alone are soon memorised."""
        (levels,), targets = super().batch(rng)
        bands = levels.size(-1)
        for crop in levels:
            crop += (crop > 0.1) * torch.from_numpy(_EQUALISER * wander(rng, bands, 8)).float()
            for start, width in zip(
                rng.integers(bands, size=2), rng.integers(bands // 6 + 1, size=2), strict=True
            ):
                crop[:, start : start + width] = 0
        return [levels.relu()], targets

    def loss(self, inputs: list[Tensor], targets: Tensor) -> Tensor:
        logits = self.model.logits(self.model.evidence(inputs).sum(1)) * self.model.temperature
        return F.cross_entropy(logits, targets, label_smoothing=0.02)

    def calibrate(self) -> dict[str, float]:
        """The score is 1 less half the Brier score, which one mislabelled recording cannot ruin."""
        if not self.validation:
            return {}
        model, counts = self.model, Counter(label for _, label in self.validation)
        # Halfway between counting every class and every recording alike.
        total = sum(count**0.5 for count in counts.values())
        losses, right = torch.zeros_like(_TEMPERATURES), 0
        for values, label in self.validation:
            evidence = model.evidence([values.to(self.device)])[0].cpu()
            stretches = [part.sum(0) for part in evidence.split(round(_STRETCH * model.frame_rate))]
            logits = model.logits(torch.stack([evidence.sum(0), *stretches])) * model.temperature
            truth = F.one_hot(torch.tensor(label), len(model.classes))
            errors = ((logits / _TEMPERATURES[:, None, None]).softmax(-1) - truth).square().sum(-1)
            # The whole recording counts as much as all its stretches.
            losses += (errors[:, 0] + errors[:, 1:].mean(1)) / (2 * counts[label] ** 0.5 * total)
            right += int(logits[0].argmax()) == label
        model.temperature = float(_TEMPERATURES[losses.argmin()])
        return {
            "score": 1 - float(losses.min()) / 2,
            "accuracy": right / len(self.validation),
            "temperature": model.temperature,
        }

    def save(self, training: dict[str, Any]) -> None:
        save_classifier(self.model, self.output, training)


def _initial_classifier(config: ClassifierConfig, classes: tuple[str, ...]) -> FamilyClassifier:
    if config.init is None:
        return FamilyClassifier(config.model, classes)
    if "model" in config.model_fields_set:
        raise ConfigError("`init` brings its own architecture: leave out `model`, or set init=null")
    start = load_classifier(named_checkpoint(config.init))
    if tuple(start.classes) == classes:
        return start
    classifier = FamilyClassifier(start.settings, classes)
    weights = {name: value for name, value in start.state_dict().items() if ".output." not in name}
    classifier.load_state_dict(weights, strict=False)
    return classifier


def train_classifier(config: ClassifierConfig, output: Path, *, resume: bool = False) -> bool:
    """Train a classifier and write the best one, with its calibrated temperature, to `output`.

    The classes are the recordings' families; recordings without one are left out. Synthetic clips
    join the classes that bear their family's name. Gives whether this process is the one that writes.
    """
    torch.manual_seed(config.seed)
    data = config.data
    if data.path is None:
        raise ConfigError("the classifier needs recordings: give a folder or a manifest with --data")
    recordings = [each for each in read_recordings(data.path, need_onsets=False) if each.family]
    names = {recording.family for recording in recordings}
    if len(names) < 2:
        raise ConfigError(f"{data.path}: needs two classes or more, as subfolders or in a `family` column")
    classes = FAMILIES if names == set(FAMILIES) else tuple(sorted(names))
    training, validation = split(recordings, data, config.seed)
    for name in names - {recording.family for recording in training}:
        raise ConfigError(f"{data.path}: no recording of {name!r} is in data.train_folds")
    classifier = _initial_classifier(config, classes)
    synthetic = SyntheticSource(config.synthetic) if config.synthetic.hours else None
    trainer = make_trainer(config, output, validates=bool(validation))

    settings = asdict(classifier.settings)
    front_end = FrontEnd(
        classifier.prepare, [[settings[key] for key in ("frame_rate", "bands", "max_frequency")]]
    )
    cache = config.cache or run_folder(output) / "cache"
    real = cached_clips(RealSource(training, data, balanced=True), data.hours, config.seed, front_end, cache)
    made = cached_clips(synthetic, config.synthetic.hours, config.seed, front_end, cache) if synthetic else []
    pools = []
    for name in classes:
        own = [[clip for clip in clips if clip.family == name] for clips in (real, made)]
        share = config.synthetic.share if own[1] else 0.0
        pools += [(own[0], 1 - share), (own[1], share)]
    task = ClassifierTask(classifier, config, pools, output)
    with torch.no_grad():
        task.validation = [
            (
                classifier.prepare(torch.from_numpy(load_audio(each.audio, RATE).samples)[None])[0],
                classes.index(each.family),
            )
            for each in validation
        ]
    fit(trainer, task, resume)
    return trainer.is_global_zero
