"""Where training clips come from. Clip `i` of a source depends on the seed and `i` alone."""

from functools import lru_cache
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.random import Generator

from torchonset.io.audio import load_audio

from .augment import change_speed, change_tempo, degrade
from .clips import CLIP_SAMPLES, RATE, Clip, Samples, marks, mix
from .config import Data, Synthetic
from .recordings import Recording
from .synthesis import instruments, signals, voice
from .synthesis.live import LivePlayers, compress
from .synthesis.soundfont import check_soundfonts, load_soundfont


class Source(Protocol):
    def identity(self) -> object:
        """Everything that the clips depend on, as JSON; it names the cache."""

    def clip(self, rng: Generator) -> Clip: ...


def with_file_edges(clip: Clip, rng: Generator, from_start: bool) -> Clip:
    """Fit a clip to the clip length, sometimes as a file that begins on an onset or is cut off."""
    size = len(clip.samples)
    if rng.random() < 0.1:
        clip = clip.cut(0, int(size * rng.uniform(0.6, 1)))
    if rng.random() < 0.1 and len(clip.onsets):
        start = max(round(clip.onsets[rng.integers(min(len(clip.onsets), 3)), 0] * RATE), 0)
        clip, from_start = clip.cut(start, len(clip.samples) - start), True
    lead = int(rng.uniform(0.3, 1.5) * RATE) if from_start else 0
    return clip.cut(-lead, CLIP_SAMPLES)


@lru_cache(maxsize=512)
def _decoded(path: Path) -> Samples:
    return load_audio(path, RATE).samples


class RealSource:
    """Augmented excerpts of recordings. With `balanced`, every family is drawn equally often."""

    def __init__(self, recordings: list[Recording], data: Data, *, balanced: bool = False) -> None:
        self.recordings, self.data, self.balanced = recordings, data, balanced
        # Short recordings get more than their share of the time, as each is another instrument and room.
        weights = np.array([data.settings_of(r.set).weight * r.duration**0.7 for r in recordings])
        if balanced:
            families = np.array([recording.family for recording in recordings])
            weights /= [weights[families == family].sum() for family in families]
        self.chances = weights / weights.sum()

    def identity(self) -> object:
        files = [recording.identity() for recording in self.recordings]
        return files, self.data.model_dump(mode="json", include={"sets", "augmentation"}), self.balanced

    def _excerpt(self, rng: Generator) -> tuple[Clip, bool]:
        """At least a clip's length, unless the recording ends first, and whether it is from the start."""
        chances = self.data.augmentation
        recording = self.recordings[rng.choice(len(self.recordings), p=self.chances)]
        onsets = marks(recording.onsets, self.data.settings_of(recording.set).spread)
        whole = Clip(_decoded(recording.audio), onsets, recording.family)
        speed = (
            2 ** (rng.triangular(-1, 0, 1) * chances.semitones / 12) if rng.random() < chances.pitch else 1
        )
        tempo = rng.uniform(0.8, 1.25) if rng.random() < chances.tempo else 1
        size = int(CLIP_SAMPLES * speed * tempo)
        margin = size // 3
        start = max(int(rng.integers(-margin, max(len(whole.samples) - size + margin, 1))), 0)
        start = min(start, max(len(whole.samples) - size + RATE // 2, 0))
        clip = whole.cut(start, max(min(size, len(whole.samples) - start), RATE // 10))
        clip = clip if speed == 1 else change_speed(clip, speed)
        return clip if tempo == 1 else change_tempo(clip, tempo), start == 0

    def clip(self, rng: Generator) -> Clip:
        chances = self.data.augmentation
        clip, from_start = self._excerpt(rng)
        if rng.random() < chances.mix:
            other, _ = self._excerpt(rng)
            size = max(len(clip.samples), len(other.samples))
            clip = mix([clip.cut(0, size), other.cut(0, size)], [0, rng.uniform(-8, 0)])
        return with_file_edges(degrade(clip, rng, chances), rng, from_start)


class SyntheticSource:
    """Synthesised music and signals, of the kinds and in the proportions that the config names."""

    def __init__(self, settings: Synthetic) -> None:
        self.settings = settings
        self.kinds = [kind for kind, weight in settings.kinds.items() if weight]
        weights = np.array([settings.kinds[kind] for kind in self.kinds])
        self.chances = weights / weights.sum()
        if set(self.kinds) - _MODELS.keys():
            check_soundfonts(settings.soundfonts)

    def identity(self) -> object:
        return self.settings.model_dump(mode="json", include={"soundfonts", "kinds", "live", "augmentation"})

    def clip(self, rng: Generator) -> Clip:
        kind = self.kinds[rng.choice(len(self.kinds), p=self.chances)]
        if kind in _MODELS:
            clip = _MODELS[kind](rng)
        else:
            font = load_soundfont(self.settings.soundfonts[rng.integers(len(self.settings.soundfonts))])
            family = {"choir": "voice", "other": ""}.get(kind, kind)
            live = self.settings.live > 0 and rng.random() < self.settings.live
            players = LivePlayers(font, rng) if live else font
            clip = (
                instruments.band(players, rng)
                if kind == "mixture"
                else instruments.solo(players, rng, family)
            )
            if live and kind == "mixture" and rng.random() < 0.6:
                clip = compress(clip, rng)
            # Resampling moves the samples' formants, which makes more instruments out of a few.
            clip = change_speed(clip, 2 ** (rng.uniform(-1, 1) * self.settings.augmentation.semitones / 12))
        # Test signals are also met bare, with no room and no noise.
        bare = kind in ("tones", "hits", "background") and rng.random() < 0.4
        chances = self.settings.augmentation
        chances = chances.model_copy(update={"room": 0, "noise": 0, "equaliser": 0}) if bare else chances
        # A produced mix keeps its attacks clear of the room.
        chances = chances.model_copy(update={"room": chances.room / 2}) if kind == "mixture" else chances
        clip = degrade(clip, rng, chances)
        return with_file_edges(clip, rng, from_start=rng.random() < 0.2)


_MODELS = {
    "voice": voice.sing,
    "tones": signals.tones,
    "hits": signals.hits,
    "background": signals.background,
}
