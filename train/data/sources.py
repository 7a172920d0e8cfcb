"""Where training clips come from. Clip `i` of a source depends on the seed and `i` alone."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.random import Generator

from torchonset.core.torchaudio_import import torchaudio_functional
from torchonset.errors import ConfigError, UsageError
from torchonset.io.files.paths import find_audio

from ..config import Augmentation, Data, Synthetic
from ..synthesis import (
    animals,
    banks,
    events,
    instruments,
    phrases,
    piano,
    signals,
    sustained,
    voice,
)
from ..synthesis.backgrounds import ambience, noises
from ..synthesis.live import LivePlayers, compress
from ..synthesis.soundfont import check_soundfonts, load_soundfont
from .augment import change_speed, change_tempo, degrade
from .clips import CLIP_SAMPLES, RATE, Clip, marks, mix
from .recordings import Recording, content_digest
from .rough import roughen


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
        if any(kind not in _MODELS and not kind.startswith(_BANK) for kind in self.kinds):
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

    def _chances(self, kind: str, rng: Generator) -> Augmentation:
        chances = self.settings.augmentation
        changes: dict[str, float] = {}
        if kind in _EVENTS:
            # They bring their own background, and a narrow band would leave labels on nothing.
            changes = {"noise": 0, "band_limit": 0, "codec": 0, "room": chances.room / 2, "gain": 0}
        if kind in _MODELS and kind not in ("voice", "blown", "rubbed", "animals") and rng.random() < 0.4:
            # Test signals are also met bare.
            changes |= {"room": 0, "noise": 0, "equaliser": 0, "rustle": 0}
        if kind == "mixture":
            # A produced mix keeps its attacks clear of the room, and its faint ticks are cymbals.
            changes = {"room": chances.room / 2, "rustle": 0}
        if kind in ("strokes", "ghosts", "hushed", "background", "outdoors", "crowd", "whispers", "ambience"):
            # Beside ghost notes, or with no loud sound around, faint noises would be onsets.
            changes |= {"rustle": 0}
        if kind in ("ambience", "pauses"):
            # These changes could make the far sounds the loudest, or hide them.
            changes |= dict.fromkeys(
                ("equaliser", "band_limit", "auto_gain", "gain", "contrast", "loud_noise"), 0
            )
        if kind in ("gated", "over-hum"):
            # Most changes would cover the zeros, or the hum.
            changes = dict.fromkeys(Augmentation.model_fields, 0)
        if kind in ("song", "beats"):
            # These are mostly recorded in the open, and their faintest sounds are onsets too.
            changes |= {"loud_noise": min(1.5 * chances.loud_noise, 1), "rustle": chances.rustle / 2}
        if kind in ("ghosts", "rolls", "drum-rolls"):
            # A hall would fill the gaps that make them onsets.
            changes |= {"hall": 0}
        return chances.model_copy(update=changes)

    def clip(self, rng: Generator) -> Clip:
        kind = self.kinds[rng.choice(len(self.kinds), p=self.chances)]
        if kind in _MODELS:
            clip = _MODELS[kind](rng)
        else:
            # Resampling moves the samples' formants, which makes more instruments out of a few.
            clip = self._played(kind, rng)
            clip = change_speed(clip, 2 ** (rng.uniform(-1, 1) * self.settings.augmentation.semitones / 12))
        chances = self._chances(kind, rng)
        clip = degrade(clip, rng, chances)
        from_start = rng.random() < 0.35 or kind == "over-hum"
        return _as_recorded(clip, rng, chances, from_start, faint=kind in _OFTEN_FAINT)


def _bank_families(kind: str) -> list[str]:
    if kind.startswith(_BANK):
        family = kind.removeprefix(_BANK)
        return [family] if family in ("drums", "piano") else [family, "noises"]
    return ["bowed", "wind"] if kind == "chamber" else []


_BANK = "bank-"
# Separate sounds, which can still be counted when they barely stand out of the background.
_OFTEN_FAINT = ("events", "calls", "song", "animals", "beats", "bank-drums")
_EVENTS: dict[str, Callable[[Generator], Clip]] = {
    "events": events.events,
    "calls": events.calls,
    "whistles": events.whistles,
    "drones": events.drones,
    "beats": events.beats,
    "hushed": events.hushed,
    "strokes": events.strokes,
    "ghosts": events.ghosts,
    "rolls": events.rolls,
    "drum-rolls": events.drum_rolls,
    "song": events.song,
    "strums": events.strums,
}
_MODELS = {
    "voice": voice.sing,
    "tones": signals.tones,
    "gated": signals.gated,
    "over-hum": signals.over_hum,
    "hits": signals.hits,
    "background": signals.background,
    "outdoors": noises.outdoors,
    "crowd": ambience.crowd,
    "whispers": ambience.whispering,
    "ambience": ambience.ambience,
    "pauses": ambience.pauses,
    "animals": animals.animal,
    **_EVENTS,
    "blown": sustained.blown,
    "rubbed": sustained.rubbed,
}
