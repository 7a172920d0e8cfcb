"""Where training clips come from: recordings and synthesis. A clip depends on its random seed alone."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from torchonset.core.torchaudio_import import torchaudio_functional
from torchonset.errors import ConfigError, UsageError
from torchonset.io.files.paths import find_audio

from ..config import Augmentation, Data, SetSettings, Synthetic
from ..synthesis import banks, clips
from ..synthesis.clips import CLASS, CLIP_SAMPLES, IGNORED, NO_CLASS, RATE, Clip, Marks, marks
from ..synthesis.kinds import KINDS, Kind, Studio
from ..synthesis.soundfont import check_soundfonts
from .augment import change_speed, change_tempo, degrade
from .recordings import Recording, content_digest
from .rough import Responses, roughen


def _as_recorded(
    clip: Clip, rng: Generator, chances: Augmentation, from_start: bool, rooms: Responses, faint: bool = False
) -> Clip:
    """Fit a clip to length, sometimes as a file that begins on an onset or is cut off, and make it rough."""
    size = len(clip.samples)
    if rng.random() < 0.1:
        clip = clip.cut(0, int(size * rng.uniform(0.6, 1)))
    if rng.random() < 0.1 and len(clip.onsets):
        start = max(round(clip.onsets[rng.integers(min(len(clip.onsets), 3)), 0] * RATE), 0)
        clip, from_start = clip.cut(start, len(clip.samples) - start), True
    lead = int(rng.uniform(0.5, 2) * RATE) if from_start else 0
    span = slice(lead, min(lead + len(clip.samples), CLIP_SAMPLES))
    fitted = replace(clip.cut(-lead, CLIP_SAMPLES), opening=lead or None)
    return roughen(fitted, rng, chances, span, faint, rooms)


def _available(chances: Augmentation) -> Augmentation:
    """Turn off the tempo change if torchaudio, which nothing else here needs, does not load."""
    try:
        if chances.tempo:
            torchaudio_functional()
    except UsageError as error:
        warnings.warn(f"training goes on without tempo changes, as {error}", stacklevel=2)
        return chances.model_copy(update={"tempo": 0})
    return chances


def _rooms_for(chances: Augmentation, rooms: Responses) -> Responses:
    """Give the impulse responses if these augmentations use them, and check that there are some."""
    if chances.recorded_room and not rooms:
        raise ConfigError("`recorded_room` needs a folder of impulse responses: set rooms.path")
    return rooms if chances.recorded_room else []


def _class_numbers(names: Iterable[str], classes: Sequence[str]) -> list[int]:
    """Find each label's number among a head's `classes`. One with no text could be any, and is ignored."""
    numbers = {"": IGNORED} | {name: number for number, name in enumerate(classes)}
    return [numbers.get(name, NO_CLASS) for name in names]


def _marks_of(recording: Recording, settings: SetSettings, classes: Sequence[str]) -> Marks:
    """Make the labels of a recording, numbered by a head's `classes` if it has any."""
    if not classes:
        return marks(recording.onsets, settings.spread, settings.slack)
    labels = recording.checked_labels()
    numbers = IGNORED if labels.classes is None else _class_numbers(labels.classes, classes)
    lengths = 0 if labels.ends is None else np.nan_to_num(labels.ends - labels.times)
    times = labels.times - (recording.start or 0)
    return clips.merged(marks(times, settings.spread, settings.slack, numbers, lengths))


class RealSource:
    """Augmented excerpts of recordings.

    Args:
        rooms: The impulse responses for `recorded_room`.
        classes: Those of the head. Half of the excerpts then hold an example of a random one, so that a rare
            class is learnt too.
        balanced: Draw every family equally often.
    """

    def __init__(
        self,
        recordings: list[Recording],
        data: Data,
        rooms: Responses = (),
        classes: Sequence[str] = (),
        balanced: bool = False,
    ) -> None:
        self.rooms, self.changes = _rooms_for(data.augmentation, rooms), _available(data.augmentation)
        self.recordings, self.data, self.balanced = recordings, data, balanced
        self.marks = [_marks_of(each, data.settings_of(each.set), classes) for each in recordings]
        # For each class, the recording's number and the time of every example.
        self.examples: dict[float, list[tuple[int, float]]] = {}
        for number, onsets in enumerate(self.marks):
            for row in onsets[onsets[:, CLASS] >= 0]:
                self.examples.setdefault(row[CLASS], []).append((number, row[0]))
        # Short recordings get more than their share of the time, as each is another instrument and room.
        weights = np.array([data.settings_of(r.set).weight * r.duration**0.7 for r in recordings])
        if balanced:
            families = np.array([recording.family for recording in recordings])
            weights /= [weights[families == family].sum() for family in families]
        self.chances = weights / weights.sum()

    def identity(self) -> object:
        files = [recording.identity() for recording in self.recordings]
        sets = self.data.model_dump(mode="json", include={"sets": {"__all__": {"weight", "spread", "slack"}}})
        changes = self.changes.model_dump(mode="json", exclude_defaults=True)
        classes = [onsets.tolist() for onsets in self.marks if (onsets[:, CLASS] != NO_CLASS).any()]
        return files, sets, changes, self.balanced, [content_digest(path) for path in self.rooms], *classes

    def _place(self, number: int, size: int, rng: Generator) -> tuple[int, int]:
        """Choose where `size` samples begin: in the recording of this `number`, or around an example."""
        if self.examples and rng.random() < 0.5:
            examples = self.examples[rng.choice(list(self.examples))]
            number, time = examples[rng.integers(len(examples))]
            return number, int(time * RATE - rng.uniform(0.15, 0.85) * size)
        length, margin = round(self.recordings[number].duration * RATE), size // 3
        return number, int(rng.integers(-margin, max(length - size + margin, 1)))

    def _excerpt(self, rng: Generator) -> tuple[Clip, bool]:
        """Cut a clip's length from a recording, or less if that ends. Also tell whether it is the start."""
        chances, speed = self.changes, 1.0
        number = rng.choice(len(self.recordings), p=self.chances)
        if rng.random() < chances.pitch:
            speed = 2 ** (rng.triangular(-1, 0, 1) * chances.semitones / 12)
        tempo = rng.uniform(0.8, 1.25) if rng.random() < chances.tempo else 1
        size = int(CLIP_SAMPLES * speed * tempo)
        number, start = self._place(number, size, rng)
        recording = self.recordings[number]
        length = round(recording.duration * RATE)
        start = max(min(start, length - size + RATE // 2), 0)
        size = max(min(size, length - start), RATE // 10)
        onsets = clips.delayed(self.marks[number], -start / RATE)
        clip = Clip(recording.samples(start, size), onsets, recording.family).cut(0, size)
        clip = clip if speed == 1 else change_speed(clip, speed)
        return clip if tempo == 1 else change_tempo(clip, tempo), start == 0

    def clip(self, rng: Generator) -> Clip:
        chances = self.changes
        clip, from_start = self._excerpt(rng)
        if rng.random() < chances.mix:
            other, _ = self._excerpt(rng)
            size = max(len(clip.samples), len(other.samples))
            clip = clips.mix([clip.cut(0, size), other.cut(0, size)], [0, rng.uniform(-8, 0)])
        return _as_recorded(degrade(clip, rng, chances), rng, chances, from_start, self.rooms)


def _chances_for(kind: Kind, chances: Augmentation, rng: Generator) -> Augmentation:
    """Return the config's `chances` as they apply to one clip of this kind."""
    factors = dict(kind.factors)
    if rng.random() < kind.bare:
        factors |= dict.fromkeys(["room", "recorded_room", "noise", "equaliser", "rustle"], 0.0)
    given, others = chances.model_dump(exclude={"semitones"}), factors.get("all", 1)
    return chances.model_copy(update={key: min(factors.get(key, others) * given[key], 1) for key in given})


class SyntheticSource:
    """Synthesised music and signals of one kind. `rooms` and `classes` are as for `RealSource`."""

    def __init__(
        self, name: str, settings: Synthetic, rooms: Responses = (), classes: Sequence[str] = ()
    ) -> None:
        self.name, self.kind, self.settings = name, KINDS[name], settings
        self.studio = Studio(settings.soundfonts, settings.banks or Path(), settings.live)
        self.numbers = _class_numbers(self.kind.classes, classes)
        self.rooms = _rooms_for(settings.augmentation, rooms)
        self.files = list(self.rooms)
        if self.kind.soundfonts:
            check_soundfonts(settings.soundfonts)
            self.files += settings.soundfonts
        for family in self.kind.banks:
            for folder in banks.instruments(settings.banks, family):
                self.files += find_audio(folder)

    def identity(self) -> object:
        chosen = self.settings.model_dump(
            mode="json", include={"live", "augmentation"}, exclude_defaults=True
        )
        return self.name, chosen, [content_digest(path) for path in self.files], *self.numbers

    def clip(self, rng: Generator) -> Clip:
        kind, clip = self.kind, self.kind.make(self.studio, rng)
        has_class = clip.onsets[:, CLASS] >= 0
        clip.onsets[has_class, CLASS] = np.take(self.numbers, clip.onsets[has_class, CLASS].astype(int))
        if kind.soundfonts or kind.banks:
            # Resampling moves the samples' formants, which makes more instruments out of a few.
            clip = change_speed(clip, 2 ** (rng.uniform(-1, 1) * self.settings.augmentation.semitones / 12))
        chances = _chances_for(kind, self.settings.augmentation, rng)
        clip = degrade(clip, rng, chances)
        return _as_recorded(clip, rng, chances, rng.random() < kind.opening, self.rooms, kind.faint)


# A source's `identity` is all that its clips depend on, as JSON. It names their cache and seeds them.
Source = RealSource | SyntheticSource


def synthetic_sources(
    settings: Synthetic, rooms: Responses = (), classes: Sequence[str] = ()
) -> list[tuple[Source, float]]:
    """Return a source for each kind, with its share. Cached apart, they serve any other mix of kinds too."""
    weights = {name: weight for name, weight in settings.kinds.items() if weight and settings.hours}
    if settings.hours and not weights:
        raise ConfigError("synthetic.kinds: at least one kind needs a weight above 0")
    total = sum(weights.values())
    return [(SyntheticSource(name, settings, rooms, classes), each / total) for name, each in weights.items()]
