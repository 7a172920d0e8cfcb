"""Where training clips come from. Clip `i` of a source depends on the seed and `i` alone."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.random import Generator

from torchonset.core.torchaudio_import import torchaudio_functional
from torchonset.errors import ConfigError, UsageError
from torchonset.io.files.paths import find_audio

from ..config import Augmentation, Data, Synthetic
from ..synthesis import banks
from ..synthesis.clips import CLIP_SAMPLES, RATE, Clip, marks, mix
from ..synthesis.kinds import KINDS, Kind, Studio
from ..synthesis.soundfont import check_soundfonts
from .augment import change_speed, change_tempo, degrade
from .recordings import Recording, content_digest
from .rough import roughen


class Source(Protocol):
    def identity(self) -> object:
        """Everything that the clips depend on, as JSON; it names the cache."""

    def clip(self, rng: Generator) -> Clip: ...


def _as_recorded(
    clip: Clip,
    rng: Generator,
    chances: Augmentation,
    from_start: bool,
    rooms: Sequence[Path],
    faint: bool = False,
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
    return roughen(
        replace(clip.cut(-lead, CLIP_SAMPLES), opening=lead or None), rng, chances, span, faint, rooms
    )


def _with_what_runs(data: Data) -> Data:
    """`data`, without the tempo change if torchaudio, which nothing else here needs, does not load."""
    try:
        if data.augmentation.tempo:
            torchaudio_functional()
    except UsageError as error:
        warnings.warn(f"training goes on without tempo changes, as {error}", stacklevel=2)
        return data.model_copy(update={"augmentation": data.augmentation.model_copy(update={"tempo": 0})})
    return data


def _rooms_for(chances: Augmentation, rooms: Sequence[Path]) -> Sequence[Path]:
    if chances.recorded_room and not rooms:
        raise ConfigError("`recorded_room` needs a folder of impulse responses: set rooms.path")
    return rooms if chances.recorded_room else []


class RealSource:
    """Augmented excerpts of recordings. With `balanced`, every family is drawn equally often."""

    def __init__(
        self, recordings: list[Recording], data: Data, rooms: Sequence[Path] = (), *, balanced: bool = False
    ) -> None:
        self.rooms = _rooms_for(data.augmentation, rooms)
        self.recordings, self.data, self.balanced = recordings, _with_what_runs(data), balanced
        # Short recordings get more than their share of the time, as each is another instrument and room.
        weights = np.array([data.settings_of(r.set).weight * r.duration**0.7 for r in recordings])
        if balanced:
            families = np.array([recording.family for recording in recordings])
            weights /= [weights[families == family].sum() for family in families]
        self.chances = weights / weights.sum()

    def identity(self) -> object:
        files = [recording.identity() for recording in self.recordings]
        sets = self.data.model_dump(mode="json", include={"sets": {"__all__": {"weight", "spread", "slack"}}})
        changes = self.data.augmentation.model_dump(mode="json", exclude_defaults=True)
        return files, sets, changes, self.balanced, [content_digest(path) for path in self.rooms]

    def _excerpt(self, rng: Generator) -> tuple[Clip, bool]:
        """At least a clip's length, unless the recording ends first, and whether it is from the start."""
        chances = self.data.augmentation
        recording = self.recordings[rng.choice(len(self.recordings), p=self.chances)]
        settings = self.data.settings_of(recording.set)
        onsets = marks(recording.onsets, settings.spread, settings.slack)
        length = round(recording.duration * RATE)
        speed = (
            2 ** (rng.triangular(-1, 0, 1) * chances.semitones / 12) if rng.random() < chances.pitch else 1
        )
        tempo = rng.uniform(0.8, 1.25) if rng.random() < chances.tempo else 1
        size = int(CLIP_SAMPLES * speed * tempo)
        margin = size // 3
        start = max(int(rng.integers(-margin, max(length - size + margin, 1))), 0)
        start = min(start, max(length - size + RATE // 2, 0))
        size = max(min(size, length - start), RATE // 10)
        onsets -= [start / RATE, 0, 0]
        clip = Clip(recording.samples(start, size), onsets, recording.family, (recording.set,)).cut(0, size)
        clip = clip if speed == 1 else change_speed(clip, speed)
        return clip if tempo == 1 else change_tempo(clip, tempo), start == 0

    def clip(self, rng: Generator) -> Clip:
        chances = self.data.augmentation
        clip, from_start = self._excerpt(rng)
        if rng.random() < chances.mix:
            other, _ = self._excerpt(rng)
            size = max(len(clip.samples), len(other.samples))
            clip = mix([clip.cut(0, size), other.cut(0, size)], [0, rng.uniform(-8, 0)])
        return _as_recorded(degrade(clip, rng, chances), rng, chances, from_start, self.rooms)


def _chances_for(kind: Kind, chances: Augmentation, rng: Generator) -> Augmentation:
    """Return the config's `chances` as they apply to one clip of this kind."""
    factors = dict(kind.factors)
    if rng.random() < kind.bare:
        factors |= dict.fromkeys(["room", "recorded_room", "noise", "equaliser", "rustle"], 0.0)
    changes = {
        name: min(factors.get(name, factors.get("all", 1)) * chance, 1)
        for name, chance in chances.model_dump(exclude={"semitones"}).items()
    }
    return chances.model_copy(update=changes)


class SyntheticSource:
    """Synthesised music and signals of one kind."""

    def __init__(self, name: str, settings: Synthetic, rooms: Sequence[Path] = ()) -> None:
        self.name, self.kind, self.settings = name, KINDS[name], settings
        self.studio = Studio(settings.soundfonts, settings.banks or Path(), settings.live)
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
        return self.name, chosen, [content_digest(path) for path in self.files]

    def clip(self, rng: Generator) -> Clip:
        kind, clip = self.kind, self.kind.make(self.studio, rng)
        if kind.soundfonts or kind.banks:
            # Resampling moves the samples' formants, which makes more instruments out of a few.
            clip = change_speed(clip, 2 ** (rng.uniform(-1, 1) * self.settings.augmentation.semitones / 12))
        chances = _chances_for(kind, self.settings.augmentation, rng)
        clip = degrade(clip, rng, chances)
        return _as_recorded(clip, rng, chances, rng.random() < kind.opening, self.rooms, kind.faint)


def synthetic_sources(settings: Synthetic, rooms: Sequence[Path] = ()) -> list[tuple[SyntheticSource, float]]:
    """Return a source for each kind, with its share. Cached apart, they serve any other mix of kinds too."""
    if not (total := sum(settings.kinds.values())):
        raise ConfigError("synthetic.kinds: at least one kind needs a weight above 0")
    weights = {name: weight for name, weight in settings.kinds.items() if weight}
    return [(SyntheticSource(name, settings, rooms), weight / total) for name, weight in weights.items()]
