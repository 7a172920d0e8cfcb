"""An SFZ instrument that plays slices from a keyboard."""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from torchonset.errors import UsageError

KEYS = 128
# C2, where drum pads begin.
FIRST_KEY = 36
# How far the lowest and the highest note are stretched, in semitones.
_STRETCH = 12
# SFZ has no way to quote these: they would start an opcode, a header, a comment or a variable.
_UNQUOTABLE = re.compile(r"[=<$\r\n]|/\*|^\s")


def sfz_in_order(sfz: Path, samples: Sequence[Path], first_key: int | None = None) -> bytes:
    """Map one slice to each key, going up. Each plays to its end, at its own pitch.

    Args:
        sfz: Where the result will be kept, as it names the samples from there.
        samples: The slices' files.
        first_key: A MIDI note. By default 36, or lower if the slices need the room.

    Example:
        >>> print(sfz_in_order(Path("kit.sfz"), [Path("notes/take_001.wav")]).decode(), end="")
        <global> loop_mode=one_shot
        <region> key=36 sample=notes/take_001.wav
    """
    first = max(min(FIRST_KEY, KEYS - len(samples)), 0) if first_key is None else first_key
    if first + len(samples) > KEYS:
        raise UsageError(
            f"{sfz}: {len(samples)} slices do not fit on the {KEYS - first} keys from {first} up;"
            " take fewer, with --count, --min-level, --start or --end"
        )
    regions = [(f"key={key}", sample) for key, sample in enumerate(samples, first)]
    return _render(sfz, "loop_mode=one_shot", regions)


def sfz_by_pitch(sfz: Path, samples: Sequence[Path], pitches: Sequence[float]) -> bytes:
    """Put each slice in tune on the key of its pitch, and stretch it over the keys that have none.

    Args:
        sfz, samples: As for `sfz_in_order`.
        pitches: A MIDI number for each. Slices of one key take turns, and those with NaN are left out.

    Example:
        >>> print(sfz_by_pitch(Path("harp.sfz"), [Path("a.wav")], [60.1]).decode(), end="")
        <global> loop_mode=no_loop ampeg_release=0.2
        <region> lokey=48 hikey=72 pitch_keycenter=60 tune=-10 seq_length=1 seq_position=1 sample=a.wav
    """
    on_key = defaultdict(list)
    for sample, pitch in zip(samples, pitches, strict=True):
        if not math.isnan(pitch) and 0 <= round(pitch) < KEYS:
            on_key[round(pitch)].append((sample, round(100 * (round(pitch) - pitch))))
    if not on_key:
        raise UsageError(f"{sfz}: no slice has a single pitch on the keyboard, so none can be mapped by it")
    keys = sorted(on_key)
    lows = [max(keys[0] - _STRETCH, 0), *((a + b) // 2 + 1 for a, b in pairwise(keys))]
    highs = [*(low - 1 for low in lows[1:]), min(keys[-1] + _STRETCH, KEYS - 1)]
    regions = []
    for key, low, high in zip(keys, lows, highs, strict=True):
        turns = on_key[key][:100]  # the format's limit
        for turn, (sample, cents) in enumerate(turns, 1):
            place = f"lokey={low} hikey={high} pitch_keycenter={key} tune={cents}"
            regions.append((f"{place} seq_length={len(turns)} seq_position={turn}", sample))
    return _render(sfz, "loop_mode=no_loop ampeg_release=0.2", regions)


def _render(sfz: Path, shared: str, regions: Sequence[tuple[str, Path]]) -> bytes:
    """Write the `shared` opcodes, and a region with its own opcodes for each sample."""
    lines = [f"<global> {shared}"]
    for opcodes, sample in regions:
        name = Path(os.path.relpath(sample.parent.resolve() / sample.name, sfz.parent.resolve())).as_posix()
        if found := _UNQUOTABLE.search(name):
            raise UsageError(f"{sfz}: SFZ cannot name {name}, as it holds {found[0]!r}; rename it")
        lines.append(f"<region> {opcodes} sample={name}")
    return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")
