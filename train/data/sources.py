"""Where training clips come from. Clip `i` of a source depends on the seed and `i` alone."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.random import Generator

from torchonset.core.torchaudio_import import torchaudio_functional
from torchonset.errors import ConfigError, UsageError
from torchonset.io.files.paths import find_audio

from ..config import Augmentation, Data, Synthetic
from ..synthesis import banks, instruments, phrases, piano
from ..synthesis.kinds import MODELS, OFTEN_FAINT, chances_for
from ..synthesis.live import LivePlayers, compress
from ..synthesis.soundfont import check_soundfonts, load_soundfont
from .augment import change_speed, change_tempo, degrade
from .clips import CLIP_SAMPLES, RATE, Clip, marks, mix
from .recordings import Recording, content_digest
from .rough import roughen

_BANK = "bank-"


class Source(Protocol):
    def identity(self) -> object:
        """Everything that the clips depend on, as JSON; it names the cache."""

    def clip(self, rng: Generator) -> Clip: ...


def _as_recorded(
    clip: Clip, rng: Generator, chances: Augmentation, from_start: bool, faint: bool = False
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
    return roughen(replace(clip.cut(-lead, CLIP_SAMPLES), opening=lead or None), rng, chances, span, faint)


def _with_what_runs(data: Data) -> Data:
    """`data`, without the tempo change if torchaudio, which nothing else here needs, does not load."""
    try:
        if data.augmentation.tempo:
            torchaudio_functional()
    except UsageError as error:
        warnings.warn(f"training goes on without tempo changes, as {error}", stacklevel=2)
        return data.model_copy(update={"augmentation": data.augmentation.model_copy(update={"tempo": 0})})
    return data


class RealSource:
    """Augmented excerpts of recordings. With `balanced`, every family is drawn equally often."""

    def __init__(self, recordings: list[Recording], data: Data, *, balanced: bool = False) -> None:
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
        return files, sets, self.data.augmentation.model_dump(mode="json"), self.balanced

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
        return _as_recorded(degrade(clip, rng, chances), rng, chances, from_start)


class SyntheticSource:
    """Synthesised music and signals, of the kinds and in the proportions that the config names."""

    def __init__(self, settings: Synthetic) -> None:
        self.settings = settings
        self.kinds = [kind for kind, weight in settings.kinds.items() if weight]
        if not self.kinds:
            raise ConfigError("synthetic.kinds: at least one kind needs a weight above 0")
        weights = np.array([settings.kinds[kind] for kind in self.kinds])
        self.chances = weights / weights.sum()
        self.files: list[Path] = []
        if any(kind not in MODELS and not kind.startswith(_BANK) for kind in self.kinds):
            check_soundfonts(settings.soundfonts)
            self.files += settings.soundfonts
        for family in sorted({family for kind in self.kinds for family in _bank_families(kind)}):
            for folder in banks.instruments(settings.banks, family):
                self.files += find_audio(folder)

    def identity(self) -> object:
        chosen = self.settings.model_dump(mode="json", include={"kinds", "live", "augmentation"})
        return chosen, self.kinds, [content_digest(path) for path in self.files]

    def by_kind(self) -> list[tuple["SyntheticSource", float]]:
        """A source for each kind, with its share. Cached apart, they serve any other mix of kinds too."""
        return [
            (SyntheticSource(self.settings.model_copy(update={"kinds": {kind: 1.0}})), float(chance))
            for kind, chance in zip(self.kinds, self.chances, strict=True)
        ]

    def _played(self, kind: str, rng: Generator) -> Clip:
        """Music from a soundfont, from the banks, or from both."""
        settings, folder = self.settings, self.settings.banks or Path()
        if kind.startswith(_BANK):
            family = kind.removeprefix(_BANK)
            play = {"drums": phrases.percussion, "piano": piano.recorded_piano}.get(family)
            return play(folder, rng) if play else phrases.phrase(folder, family, rng)
        font = load_soundfont(settings.soundfonts[rng.integers(len(settings.soundfonts))])
        if kind == "chamber":
            return phrases.chamber(folder, LivePlayers(font, rng), rng)
        live = settings.live > 0 and rng.random() < settings.live
        players = LivePlayers(font, rng) if live else font
        if kind == "mixture":
            clip = instruments.band(players, rng)
            return compress(clip, rng) if live and rng.random() < 0.6 else clip
        if kind == "pianist":
            return instruments.pianist(players, rng)
        if kind == "single-notes":
            return instruments.single_notes(players, rng)
        return instruments.solo(players, rng, {"choir": "voice", "other": ""}.get(kind, kind))

    def clip(self, rng: Generator) -> Clip:
        kind = self.kinds[rng.choice(len(self.kinds), p=self.chances)]
        if kind in MODELS:
            clip = MODELS[kind](rng)
        else:
            # Resampling moves the samples' formants, which makes more instruments out of a few.
            clip = self._played(kind, rng)
            clip = change_speed(clip, 2 ** (rng.uniform(-1, 1) * self.settings.augmentation.semitones / 12))
        chances = chances_for(kind, self.settings.augmentation, rng)
        clip = degrade(clip, rng, chances)
        from_start = rng.random() < 0.35 or kind == "over-hum"
        return _as_recorded(clip, rng, chances, from_start, faint=kind in OFTEN_FAINT)


def _bank_families(kind: str) -> list[str]:
    if kind.startswith(_BANK):
        family = kind.removeprefix(_BANK)
        return [family] if family in ("drums", "piano") else [family, "noises"]
    return ["bowed", "wind"] if kind == "chamber" else []
