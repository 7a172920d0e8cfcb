"""Rendering notes with a General MIDI soundfont."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from torchonset.errors import ConfigError, UsageError

from .acoustics import wander
from .clips import CLIP_SAMPLES, RATE, Clip, Samples, marks, merged
from .score import Note

DRUM_KITS = (0, 8, 16, 24, 25, 32, 40, 48)
_CONTROL_STEP = 220
_BEND_SEMITONES = 2
_EXPRESSION = 11


def check_soundfonts(paths: list[Path]) -> None:
    """Check that the soundfonts can be played, so that a run does not fail in the middle of rendering."""
    for path in paths:
        if not path.is_file():
            raise ConfigError(
                f"{path}: no such soundfont; install Debian's fluid-soundfont-gm and"
                " musescore-general-soundfont, or set synthetic.soundfonts"
            )
        _tinysoundfont()


def _tinysoundfont() -> Any:
    try:
        import tinysoundfont
    except ImportError as error:
        # Not part of the extra: it requires PyAudio, which needs a compiler and serves only playback.
        raise UsageError("soundfonts need tinysoundfont: pip install --no-deps tinysoundfont") from error
    return tinysoundfont


class Soundfont:
    """Plays notes on one soundfont file."""

    def __init__(self, path: Path) -> None:
        self.synth = _tinysoundfont().Synth(samplerate=RATE)
        self.font = self.synth.sfload(str(path))
        self.delays: dict[tuple[int, bool, int], float] = {}

    def _select(self, program: int, drums: bool) -> None:
        self.synth.sounds_off(0)
        self._generate(RATE // 20)
        self.synth.program_select(0, self.font, 0, program, drums)
        self.synth.pitchbend_range(0, _BEND_SEMITONES)
        self.synth.pitchbend(0, 8192)
        self.synth.control_change(0, _EXPRESSION, 127)

    def _generate(self, size: int) -> Samples:
        stereo = np.frombuffer(self.synth.generate_simple(size), np.float32)
        return stereo[::2] + stereo[1::2]

    def stroke(self, kit: int, key: int, velocity: int, seconds: float) -> Samples:
        """Play one drum of a kit alone."""
        self._select(kit, drums=True)
        self.synth.noteon(0, key, velocity)
        return self._generate(round(seconds * RATE))

    def _delay(self, program: int, drums: bool, pitch: int) -> float:
        """Measure the seconds from note-on until the sample sounds, or give NaN if it is mute."""
        if (program, drums, pitch) not in self.delays:
            self._select(program, drums)
            self.synth.noteon(0, pitch, 90)
            attack = np.abs(self._generate(RATE // 8))
            delay = (attack > 0.2 * attack.max()).argmax() / RATE
            self.delays[program, drums, pitch] = delay if attack.max() > 1e-3 else np.nan
        return self.delays[program, drums, pitch]

    def render(
        self, notes: list[Note], program: int, rng: Generator, drums: bool = False, expressive: bool = False
    ) -> Clip:
        """Play `notes` so that each first sounds at its start. `expressive` adds vibrato and swells."""
        events: list[tuple[int, int, int, int]] = []
        starts, size = [], CLIP_SAMPLES
        for note in notes:
            delay = self._delay(program, drums, note.pitch)
            if note.start >= delay:
                starts.append(note.start)
                events.append((round((note.start - delay) * RATE), 1, note.pitch, note.velocity))
                if not drums:
                    events.append((round((note.end - delay) * RATE) - 1, 0, note.pitch, 0))
        events += _expression(rng, size) if expressive else [(0, 2, 8192 + int(rng.normal(0, 800)), 127)]
        self._select(program, drums)
        samples, position = np.zeros(size, np.float32), 0
        for time, kind, first, second in sorted([*events, (size, 0, 0, 0)]):
            if position < time <= size:
                samples[position:time], position = self._generate(time - position), time
            if kind == 0:
                self.synth.noteoff(0, first)
            elif kind == 1:
                self.synth.noteon(0, first, second)
            else:
                self.synth.pitchbend(0, first)
                self.synth.control_change(0, _EXPRESSION, second)
        return Clip(samples, merged(marks(starts))).cut(0, size)


def _expression(rng: Generator, size: int) -> list[tuple[int, int, int, int]]:
    """Make the pitch bends and level changes of vibrato and swells, as events for `render`."""
    times = np.arange(0, size, _CONTROL_STEP)
    rate = rng.uniform(4, 7.5) * (1 + 0.08 * wander(rng, len(times), 12))
    wave = np.sin(2 * np.pi * np.cumsum(rate) * _CONTROL_STEP / RATE)
    wave *= np.clip(0.7 + 0.4 * wander(rng, len(times), 14), 0, 1.2)
    semitones = rng.uniform(0, 0.5) * wave + 0.08 * wander(rng, len(times), 25) + rng.uniform(-0.5, 0.5)
    bends = 8192 + 8191 * np.clip(semitones / _BEND_SEMITONES, -1, 1)
    swell = np.clip(100 + 9 * wander(rng, len(times), 14) + rng.uniform(0, 9) * wave, 50, 127)
    return [(int(t), 2, int(bend), int(level)) for t, bend, level in zip(times, bends, swell, strict=True)]


@lru_cache(maxsize=4)
def load_soundfont(path: Path) -> Soundfont:
    return Soundfont(path)
