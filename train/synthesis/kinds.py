"""The kinds of clip that need no soundfont or bank, and the augmentations that suit each kind."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from numpy.random import Generator

from ..config import Augmentation
from ..data.clips import Clip
from . import animals, events, signals, sustained, voice
from .backgrounds import ambience, noises

# Separate sounds, which can still be counted when they barely stand out of the background.
OFTEN_FAINT = ("events", "calls", "song", "animals", "beats", "bank-drums")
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
_BACKGROUNDS = {
    "background": signals.background,
    "flutter": noises.flutter,
    "outdoors": noises.outdoors,
    "crowd": ambience.crowd,
    "whispers": ambience.whispering,
    "ambience": ambience.ambience,
}
MODELS = {
    "voice": voice.sing,
    "tones": signals.tones,
    "gated": signals.gated,
    "over-hum": signals.over_hum,
    "hits": signals.hits,
    **_BACKGROUNDS,
    "pauses": ambience.pauses,
    "animals": animals.animal,
    **_EVENTS,
    "blown": sustained.blown,
    "rubbed": sustained.rubbed,
}


class _Rule(NamedTuple):
    """For these kinds, by this chance, the chances of some augmentations are multiplied by `factors`."""

    kinds: Collection[str]
    factors: dict[str, float]
    chance: float = 1


def _never(*augmentations: str) -> dict[str, float]:
    return dict.fromkeys(augmentations, 0)


# A later factor replaces an earlier one.
_RULES = (
    # They bring their own background, and a narrow band would leave labels on nothing.
    _Rule(_EVENTS, _never("noise", "band_limit", "codec", "gain") | {"room": 0.5}),
    # Test signals are also met bare.
    _Rule(
        MODELS.keys() - {"voice", "blown", "rubbed", "animals"},
        _never("room", "noise", "equaliser", "rustle"),
        chance=0.4,
    ),
    # A produced mix keeps its attacks clear of the room, and its faint ticks are cymbals.
    _Rule(["mixture"], {"room": 0.5, "rustle": 0}),
    # Beside ghost notes, or with no loud sound around, faint noises would be onsets.
    _Rule(["strokes", "ghosts", "hushed", *_BACKGROUNDS], _never("rustle")),
    # These changes could make the far sounds the loudest, or hide them.
    _Rule(
        ["ambience", "pauses"],
        _never("equaliser", "band_limit", "auto_gain", "gain", "contrast", "loud_noise"),
    ),
    # Most changes would cover the zeros, or the hum.
    _Rule(["gated", "over-hum"], _never(*Augmentation.model_fields)),
    # These are mostly recorded in the open, and their faintest sounds are onsets too.
    _Rule(["song", "beats"], {"loud_noise": 1.5, "rustle": 0.5}),
    # A hall would fill the gaps that make them onsets.
    _Rule(["ghosts", "rolls", "drum-rolls"], _never("hall")),
)


def chances_for(kind: str, chances: Augmentation, rng: Generator) -> Augmentation:
    """The config's `chances`, as they apply to one clip of this kind."""
    factors: dict[str, float] = {}
    for rule in _RULES:
        if kind in rule.kinds and (rule.chance == 1 or rng.random() < rule.chance):
            factors |= rule.factors
    changes = {name: min(factor * getattr(chances, name), 1) for name, factor in factors.items()}
    return chances.model_copy(update=changes)
