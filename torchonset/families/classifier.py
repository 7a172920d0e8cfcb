"""Instrument-family recognition: a small network and pooling over time, where Zhu (2014) has an HMM."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from os import PathLike
from typing import Any, overload

import torch
from torch import Tensor, nn

from torchonset.core.checkpoint import Checkpoint, load_model, with_tuples, write_checkpoint
from torchonset.core.framewise import SAMPLE_RATE, Framewise, as_batch, in_type, length_mask
from torchonset.core.resampling import Resampler
from torchonset.core.resources import shipped_checkpoint
from torchonset.errors import ConfigError
from torchonset.families.attacks import Attacks
from torchonset.features.mfcc import cosine_basis
from torchonset.features.stft import BandSpectrogram
from torchonset.fusion.inputs import LogPower
from torchonset.networks.layers import Stem, Trunk, check_layers

FAMILIES = ("piano", "plucked", "bowed", "wind", "drums", "voice", "mixture")
UNSURE = "unsure"
SURE_ABOVE = 0.5


@dataclass(frozen=True)
class ClassifierSettings:
    """Describes the classifier's features and network.

    Attributes:
        max_frequency: It lies below where codecs and low sample rates cut off, so that those are not learnt.
        mfccs: Read so many MFCCs in place of the log-mel bands.
        attacks: Also follow each attack and decay, with a short window, in so many coarse bands.
        open_set: Have an output for sounds of no class, whose probability the classes share equally.
        knee: Bands are evenly spaced in `log(frequency + knee)`; 700 Hz gives the mel scale.
        pool: Of every so many bands that the convolutions leave, only the largest value goes on.
    """

    frame_rate: float = 175 / 6
    bands: int = 80
    max_frequency: float = 6000.0
    mfccs: int = 0
    channels: tuple[int, ...] = (16, 16, 32)
    width: int = 64
    dilations: tuple[int, ...] = (1, 2, 4, 8)
    dropout: float = 0.1
    attacks: int = 0
    open_set: bool = False
    knee: float = 700.0
    pool: int = 1

    def __post_init__(self) -> None:
        check_layers(self.width, self.dilations, self.dropout, self.channels)
        if self.bands < 1 or not 0 <= self.mfccs <= self.bands:
            raise ConfigError("bands must be 1 or more, and mfccs from 0 to that many")
        if self.attacks < 0:
            raise ConfigError("attacks must be 0 or more")
        if self.knee <= 0 or self.pool < 1:
            raise ConfigError("knee must be above 0, and pool 1 or more")


class FamilyClassifier(Framewise):
    """Gives the probability of each of `classes`: `(..., time)` -> `(..., classes)`, at any length and level.

    Each frame gives evidence, a weight and a weighted logit for each class, and evidence adds up
    over any stretch. Digital silence gives none, so a silent recording gets equal probabilities.
    """

    basis: Tensor

    def __init__(
        self,
        settings: ClassifierSettings,
        classes: tuple[str, ...] = FAMILIES,
        *,
        temperature: float = 1.0,
    ) -> None:
        super().__init__(SAMPLE_RATE, settings.frame_rate, tile=960)
        self.settings, self.classes, self.temperature = settings, list(classes), float(temperature)
        self.attacks = (
            Attacks(self.frame_rate, settings.attacks, settings.max_frequency, settings.width)
            if settings.attacks
            else None
        )
        self.feature = BandSpectrogram(
            SAMPLE_RATE if self.attacks is None else self.attacks.downsampled.rate,
            self.frame_rate,
            window=0.0696,
            bands=settings.bands,
            max_frequency=settings.max_frequency,
            knee=settings.knee,
        )
        self.view = LogPower(settings.bands, self.frame_rate, causal=False)
        basis = cosine_basis(settings.mfccs, settings.bands) if settings.mfccs else torch.eye(settings.bands)
        self.register_buffer("basis", basis, persistent=False)
        self.stem = Stem(basis.size(1), settings.channels, settings.width, causal=False, pool=settings.pool)
        self.open_set, outputs = settings.open_set, 1 + len(classes) + settings.open_set
        self.trunk = Trunk(settings.width, settings.dilations, outputs, settings.dropout, causal=False)
        factor = self.hop // self.feature.hop
        before = self.feature.reach_before * factor + self.stem.before * self.hop
        after = self.feature.reach_after * factor + self.stem.after * self.hop
        if self.attacks is not None:
            margin = self.attacks.downsampled.reach_before
            before, after = max(before, self.attacks.reach) + margin, max(after, self.attacks.reach) + margin
        self.set_reach(
            before + (self.view.before + self.trunk.before) * self.hop,
            after + (self.view.after + self.trunk.after) * self.hop,
        )

    def prepare(self, waveform: Tensor) -> list[Tensor]:
        """Compute the inputs, which need no weights: `(batch, time)` -> `(batch, frames, bands)` each."""
        if self.attacks is not None:
            audio = self.attacks.audio(waveform)
            return [self.view(self.feature(audio)), self.view(self.attacks.envelopes(audio))]
        return [self.view(self.feature(waveform))]

    def evidence(self, inputs: list[Tensor]) -> Tensor:
        """Run the network on what `prepare` gives, for `(batch, frames, 1 + classes + open_set)`."""
        hidden = self.stem(inputs[0] @ self.basis)
        if self.attacks is not None:
            hidden = hidden + self.attacks(inputs[1])
        output = self.trunk(hidden).float()
        weight = output[..., :1].sigmoid() * inputs[0].amax(-1, keepdim=True).clamp(max=1.0)
        return torch.cat([weight, weight * output[..., 1:]], -1)

    def interior(self, segment: Tensor) -> Tensor:
        return self.evidence(self.prepare(segment))[:, self.frames_before : -self.frames_after - 1]

    def pooled(self, total: Tensor) -> Tensor:
        """Turn summed evidence into each output's weighted mean. The added weight keeps a blip unsure."""
        return total[..., 1:] / (total[..., :1] + 0.5)

    def logits(self, total: Tensor, temperature: float | None = None) -> Tensor:
        """Turn summed evidence into a logit for each class."""
        logits = self.pooled(total) / (self.temperature if temperature is None else temperature)
        if not self.open_set:
            return logits
        count = logits.size(-1) - 1
        known = 1 - logits.softmax(-1)[..., -1:]
        # A sound that is probably of no class must be unsure, so then no class may exceed one half. With few
        # classes, equal shares alone would not see to that.
        most = 0.49 * (count - 2) / (count - 1)
        known = torch.where(known < 0.5, known.clamp(max=most), known)
        return (known * logits[..., :-1].softmax(-1) + (1 - known) / count + 1e-12).log()

    def finish(self, evidence: Tensor, lengths: Tensor) -> Tensor:
        """Pool the `(batch, frames, ...)` evidence of items of `lengths` samples."""
        valid = length_mask(torch.div(lengths, self.hop, rounding_mode="floor") + 1, evidence.size(1))
        return self.logits((evidence * valid.unsqueeze(-1)).sum(1)).softmax(-1)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        batch, lengths = as_batch(waveform, lengths)
        probabilities = self.finish(self.frames(batch), lengths)
        return probabilities.reshape(list(waveform.shape[:-1]) + list(probabilities.shape[1:]))

    def stretches(self, evidence: Tensor, seconds: float) -> Tensor:
        """Pool what `frames` gives over each `seconds`, into `(..., stretches, classes)` probabilities."""
        starts = torch.arange(evidence.size(-2), device="cpu", dtype=torch.float64) / self.frame_rate
        stretch = (starts / seconds).long()
        # The last frame can lie on the very end of the audio, so it never begins a stretch.
        stretch[-1] = stretch[max(len(stretch) - 2, 0)]
        total = evidence.new_zeros([*evidence.shape[:-2], int(stretch[-1]) + 1, evidence.size(-1)])
        return self.logits(total.index_add(-2, stretch.to(evidence.device), evidence)).softmax(-1)


class ResampledClassifier(nn.Module):
    """A classifier behind a differentiable resampler, so that it takes audio and `lengths` at any rate."""

    def __init__(self, classifier: FamilyClassifier, sample_rate: int) -> None:
        super().__init__()
        self.resampler, self.classifier = Resampler(sample_rate, classifier.sample_rate), classifier
        self.sample_rate, self.classes = self.resampler.input_rate, classifier.classes

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        batch, lengths = as_batch(waveform, lengths)
        if not torch.jit.is_scripting():
            batch = in_type(batch, self.resampler.kernel.dtype)
        probabilities = self.classifier(self.resampler(batch), self.resampler.lengths(lengths))
        return probabilities.reshape(list(waveform.shape[:-1]) + list(probabilities.shape[1:]))


def answer(probabilities: Mapping[str, float], sure_above: float = SURE_ABOVE) -> str:
    """Return the likeliest class, or "unsure" if none is likely enough.

    Args:
        probabilities: Of each class, as `classify` gives them.
        sure_above: The probability that a class must exceed.

    Example:
        >>> answer({"oud": 0.9, "ney": 0.1}), answer({"oud": 0.5, "ney": 0.5})
        ('oud', 'unsure')
    """
    likeliest = max(probabilities, key=probabilities.__getitem__)
    return likeliest if probabilities[likeliest] > sure_above else UNSURE


def classifier_settings(classifier: FamilyClassifier) -> dict[str, Any]:
    """Return what `build_classifier` needs, as JSON."""
    return {
        "model": asdict(classifier.settings),
        "classes": classifier.classes,
        "temperature": classifier.temperature,
    }


def build_classifier(settings: dict[str, Any]) -> FamilyClassifier:
    """Build an untrained classifier from stored settings."""
    model = ClassifierSettings(**with_tuples(settings["model"]))
    return FamilyClassifier(model, tuple(settings["classes"]), temperature=settings["temperature"])


def save_classifier(
    classifier: FamilyClassifier, path: str | PathLike[str], training: dict[str, Any]
) -> None:
    settings = classifier_settings(classifier)
    write_checkpoint(path, Checkpoint("classifier", settings, classifier.state_dict(), training))


@overload
def load_classifier(path: str | PathLike[str] | None = None) -> FamilyClassifier: ...
@overload
def load_classifier(
    path: str | PathLike[str] | None = None, *, sample_rate: int | None
) -> FamilyClassifier | ResampledClassifier: ...
def load_classifier(
    path: str | PathLike[str] | None = None, *, sample_rate: int | None = None
) -> FamilyClassifier | ResampledClassifier:
    """Load a classifier as a module from `(..., time)` to `(..., classes)`, in eval mode.

    Args:
        path: A checkpoint from `torchonset train classifier`. Without it, the shipped one.
        sample_rate: Of the audio and the `lengths` that it is to take, if that is not 44100.

    Example:
        >>> load_classifier().classes[:2]
        ['piano', 'plucked']
        >>> load_classifier(sample_rate=16000)(torch.zeros(2, 16000)).shape
        torch.Size([2, 7])
    """
    classifier = load_model(path or shipped_checkpoint("classifier"), "classifier", build_classifier)
    if sample_rate is None or sample_rate == classifier.sample_rate:
        return classifier
    return ResampledClassifier(classifier, sample_rate).eval()
