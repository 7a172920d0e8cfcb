"""Synthetic stand-ins for the recordings of Böck and of Zhu that are not public."""

from dataclasses import replace

import support

# isort: split
import numpy as np

from papers.scoring import Recording
from torchonset.evaluation import merge_close
from torchonset.train.config import Synthetic
from torchonset.train.synthesis.score import melody
from torchonset.train.synthesis.soundfont import check_soundfonts, load_soundfont

# The General MIDI program of each timbre.
TIMBRES = {"piano": 0, "drums": 0, "wind": 73, "bowed": 40}
_DRUMS = (36, 38, 42, 45, 48, 38, 46)


def rendered_pieces(pause: float = 0.0) -> list[Recording]:
    """Ten melodies, each in every timbre. With a `pause`, each note ends at least so long before the next."""
    check_soundfonts(Synthetic().soundfonts[:1])
    font, pieces = load_soundfont(Synthetic().soundfonts[0]), []
    for timbre, program in TIMBRES.items():
        for number in range(10):
            rng = np.random.default_rng([2014, number])
            notes = melody(rng, 60, 84, rng.uniform(0.12, 0.3))
            if pause:
                ends = [note.start - pause for note in notes[1:]] + [np.inf]
                notes = [replace(note, end=min(note.end, end)) for note, end in zip(notes, ends, strict=True)]
            if timbre == "drums":
                notes = [replace(note, pitch=_DRUMS[note.pitch % len(_DRUMS)]) for note in notes]
            clip = font.render(notes, program, rng, drums=timbre == "drums")
            samples = (0.7 * clip.samples / np.abs(clip.samples).max()).astype(np.float32)
            pieces.append(
                Recording(
                    f"{timbre} {number} {pause}", samples, merge_close(clip.onsets[:, 0]), family=timbre
                )
            )
    return pieces


def wavering_melodies(vibrato: float, tremolo: float) -> list[Recording]:
    """Ten legato melodies. `vibrato` is in semitones each way, `tremolo` a share of the level."""
    melodies = []
    for number in range(10):
        rng = np.random.default_rng([2013, number])
        edges = 0.2 + np.cumsum([0, *rng.uniform(0.4, 1.0, 12)])
        pitches = rng.integers(55, 76) + np.cumsum(rng.choice([-2, -1, 1, 2], 12))
        time = np.arange(round((edges[-1] + 0.3) * support.RATE)) / support.RATE
        # Each note slides into the next within 40 ms.
        track = np.interp(time, np.stack([edges[:-1] + 0.02, edges[1:] - 0.02], 1).ravel(), pitches.repeat(2))
        wave = np.sin(2 * np.pi * rng.uniform(5, 7) * time)
        phase = 2 * np.pi * np.cumsum(440 * 2 ** ((track + vibrato * wave - 69) / 12)) / support.RATE
        level = np.interp(time, [0.2, 0.22, edges[-1] - 0.1, edges[-1]], [0, 1, 1, 0]) * (1 + tremolo * wave)
        tone = 0.15 * level * sum(np.sin(n * phase) / n for n in range(1, 9))
        samples = (tone + rng.normal(0, 1e-4, len(time))).astype(np.float32)
        melodies.append(Recording(f"{vibrato} {tremolo} {number}", samples, edges[:-1]))
    return melodies
