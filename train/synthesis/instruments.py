"""Solo instruments and bands, played from soundfonts."""

from dataclasses import replace

from numpy.random import Generator

from .acoustics import log_uniform
from .clips import Clip, mix
from .live import Players
from .score import chords, drum_pattern, melody, random_pulse, sparse_notes, two_hands
from .soundfont import DRUM_KITS
from .voice import sing

# General MIDI programs, counted from 0, with the range of pitches to play. "" is none of the families.
PROGRAMS: dict[str, list[tuple[tuple[int, ...], int, int]]] = {
    "piano": [((0, 0, 1, 2, 3), 33, 93)],
    "plucked": [
        ((24, 24, 25, 25, 26, 27, 28, 29, 30), 40, 81),
        ((24, 25, 46, 104, 105, 106, 107), 45, 81),
        ((24, 25, 26, 27, 32, 33, 34), 36, 64),
    ],
    "bowed": [((40, 40, 41, 110, 48), 55, 91), ((40, 41, 110), 57, 84), ((42, 42, 43, 48), 36, 69)],
    "wind": [
        ((56, 56, 59, 60, 64, 65, 68, 69, 71, 71, 111), 54, 82),
        ((57, 58, 60, 66, 66, 67, 70), 38, 68),
        ((72, 73, 73, 74, 75, 77, 77), 60, 91),
    ],
    "voice": [((52, 53), 45, 77)],
    "": [
        ((4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 15, 45, 108, 114), 48, 88),
        ((16, 17, 18, 19, 20, 21, 22, 61, 62, 80, 81, 84, 87), 45, 84),
    ],
}
_STRUCK = {*range(16), *range(24, 40), 45, 46, *range(104, 109), 114}


def solo(font: Players, rng: Generator, family: str, pulse: float | None = None) -> Clip:
    """Play one instrument of `family`. Given a `pulse`, it keeps to that grid as in a band."""
    jitter = 0.004 if pulse else 0.02
    pulse = pulse or random_pulse(rng)
    if family == "drums":
        notes = drum_pattern(rng, pulse, kit=rng.random() < 0.65)
        return replace(font.render(notes, int(rng.choice(DRUM_KITS)), rng, drums=True), family=family)
    programs, low, high = PROGRAMS[family][rng.integers(len(PROGRAMS[family]))]
    program = int(rng.choice(programs))
    struck = program in _STRUCK
    notes = melody(rng, low, high, pulse, jitter)
    if struck and rng.random() < 0.55:
        backing = chords(rng, low, (low + 2 * high) // 3, pulse, ringing=True)
        notes = backing + (melody(rng, (low + high) // 2, high, pulse, 0.004) if rng.random() < 0.5 else [])
    elif struck and rng.random() < 0.5:
        ring = rng.uniform(0, 0.6)
        notes = [replace(note, end=note.end + ring) for note in notes]
    expressive = rng.random() < (0.15 * (family == "plucked") if struck else 0.75)
    return replace(font.render(notes, program, rng, expressive=expressive), family=family)


def single_notes(font: Players, rng: Generator) -> Clip:
    """Play one note at a time, with pauses between."""
    family = str(rng.choice(["piano", "piano", "plucked", "bowed", "wind"]))
    programs, low, high = PROGRAMS[family][rng.integers(len(PROGRAMS[family]))]
    expressive = family in ("bowed", "wind") and rng.random() < 0.5
    clip = font.render(sparse_notes(rng, low, high), int(rng.choice(programs)), rng, expressive=expressive)
    return replace(clip, family=family)


def pianist(font: Players, rng: Generator, pulse: float | None = None) -> Clip:
    """Play dense music for both hands on a soundfont's piano."""
    notes = two_hands(rng, pulse or log_uniform(rng, 0.07, 0.35))
    return replace(font.render(notes, int(rng.choice([0, 0, 0, 1, 2])), rng), family="piano")


def band(font: Players, rng: Generator, pulse: float, with_drums: bool = True) -> Clip:
    """Play three to six parts on a grid of `pulse` seconds: drums, bass, chords, a pad, a lead, a singer."""

    def drums() -> Clip:
        notes = drum_pattern(rng, pulse, kit=rng.random() < 0.85)
        return font.render(notes, int(rng.choice(DRUM_KITS)), rng, drums=True)

    def bass() -> Clip:
        return font.render(melody(rng, 28, 52, 2 * pulse, 0.004), int(rng.integers(32, 40)), rng)

    def backing() -> Clip:
        program = int(rng.choice([0, 0, 1, 4, 5, 7, 24, 25, 25, 26, 27, 28, 29, 30, 46]))
        return font.render(chords(rng, 43, 76, pulse * int(rng.integers(1, 3)), ringing=True), program, rng)

    def pad() -> Clip:
        program = int(rng.choice([16, 18, 19, 21, 48, 48, 49, 50, 52, 61]))
        return font.render(chords(rng, 48, 79, 2 * pulse, ringing=False), program, rng, expressive=True)

    def lead() -> Clip:
        return solo(font, rng, str(rng.choice(["piano", "plucked", "bowed", "wind", "wind", ""])), 2 * pulse)

    def singer() -> Clip:
        return sing(rng, 2 * pulse)

    parts = drums, bass, backing, pad, lead, singer
    chances, levels = (0.8 * with_drums, 0.8, 0.85, 0.5, 0.5, 0.4), (-3, 0, -1, -3, -1, 1)
    chosen: list[int] = []
    while len(chosen) < 3:
        chosen = [index for index, chance in enumerate(chances) if rng.random() < chance]
    return mix([parts[index]() for index in chosen], [rng.normal(levels[index], 4) for index in chosen])
