"""The one table of synthetic sounds. A config names its kinds, and each is one function here."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from numpy.random import Generator

from . import animals, events, grooves, instruments, phrases, piano, signals, sustained, voice
from .acoustics import log_uniform
from .backgrounds import ambience, noises
from .clips import Clip, mix
from .live import LivePlayers, Players, compress
from .soundfont import load_soundfont

Factors = Mapping[str, float]


@dataclass(frozen=True)
class Studio:
    """The instruments that sounds can be played on, and the chance that a soundfont is played `live`."""

    soundfonts: Sequence[Path]
    banks: Path
    live: float

    def players(self, rng: Generator, live: bool = False) -> Players:
        """Return one of the soundfonts, often with the loose timing and the effects of a recording."""
        font = load_soundfont(self.soundfonts[int(rng.integers(len(self.soundfonts)))])
        return LivePlayers(font, rng) if live or rng.random() < self.live else font


@dataclass(frozen=True)
class Kind:
    """A synthetic sound, what it needs, and the augmentations that suit it.

    Attributes:
        make: Synthesises one clip.
        soundfonts: Whether it needs soundfonts.
        banks: The families of recorded notes that it needs.
        factors: They multiply the config's chances of these augmentations, or of "all".
        bare: The chance that a clip gets no room, noise or equaliser, as test signals are often met so.
        faint: Whether it has separate sounds, which still count when they barely stand out of loud noise.
        opening: The chance that a clip holds the start of a file.
        classes: The names of the classes by whose numbers its onsets are marked, if they are.
    """

    make: Callable[[Studio, Generator], Clip]
    soundfonts: bool = False
    banks: Sequence[str] = ()
    factors: Factors = field(default_factory=dict)
    bare: float = 0.0
    faint: bool = False
    opening: float = 0.35
    classes: Sequence[str] = ()


def _modelled(make: Callable[[Generator], Clip], factors: Factors | None = None, **more: Any) -> Kind:
    """Describe a sound that is computed from formulas alone. `more` are other attributes of its `Kind`."""
    return Kind(lambda _, rng: make(rng), factors=factors or {}, **{"bare": 0.4, **more})


def _played(play: Callable[[Players, Generator], Clip]) -> Kind:
    """Describe music that is played on a soundfont."""
    return Kind(lambda studio, rng: play(studio.players(rng), rng), soundfonts=True)


def _sampled(play: Callable[[Path, Generator], Clip], *banks: str, **more: Any) -> Kind:
    """Describe music that is put together from the recorded notes of these families."""
    return Kind(lambda studio, rng: play(studio.banks, rng), banks=banks, **more)


def _mixture(studio: Studio, rng: Generator) -> Clip:
    """Play a band, which is often compressed if it plays live."""
    players = studio.players(rng)
    clip = instruments.band(players, rng, log_uniform(rng, 0.085, 0.27))
    return compress(clip, rng) if isinstance(players, LivePlayers) and rng.random() < 0.6 else clip


def _chamber(studio: Studio, rng: Generator) -> Clip:
    return phrases.chamber(studio.banks, studio.players(rng, live=True), rng)


def _groove(studio: Studio, rng: Generator, loud: bool = False, accompanied: bool = False) -> Clip:
    """Play a drum groove: alone, `loud` and often compressed, or `accompanied` by a band without drums."""
    pulse = log_uniform(rng, 0.075, 0.22)
    drums = grooves.groove(studio.soundfonts, studio.banks, rng, pulse, loud)
    if not accompanied:
        return compress(drums, rng) if loud and rng.random() < 0.5 else drums
    others = instruments.band(studio.players(rng), rng, pulse, with_drums=False)
    return mix([drums, others], [0, rng.uniform(-10, 5)])


def _grooves(**style: Any) -> Kind:
    return Kind(partial(_groove, **style), soundfonts=True, banks=["drums"], classes=grooves.CLASSES)


def _never(*augmentations: str) -> dict[str, float]:
    """Give the factors that turn these augmentations off."""
    return dict.fromkeys(augmentations, 0.0)


# Events bring their own background, and a narrow band would leave their labels on nothing.
_EVENT = _never("noise", "band_limit", "codec", "gain") | {"room": 0.5}
# Beside ghost notes, or with no loud sound around, faint noises would be onsets.
_NO_RUSTLE = _never("rustle")
# A hall would fill the gaps that make fast strokes onsets.
_DRY = _never("hall") | {"recorded_room": 0.3}
# These sounds are mostly recorded in the open, and their faintest ones are onsets too.
_OPEN_AIR = {"loud_noise": 1.5, "rustle": 0.5}
# These changes could make far sounds the loudest, or hide them.
_KEEP_LEVELS = _never("equaliser", "band_limit", "auto_gain", "gain", "contrast", "loud_noise")
# These sounds already lie just above their own noise.
_BARELY_AUDIBLE = _EVENT | _DRY | _never("rustle", "loud_noise", "backdrop", "contrast", "silence")
# The noises of hands must stay faint beside the notes, and audible above the room.
_QUIET_ROOM = _never("auto_gain", "gain", "contrast", "silence", "backdrop")
_QUIET_ROOM |= {"loud_noise": 0.3, "noise": 0.3}
_SOLO_FAMILIES = "piano", "plucked", "bowed", "wind", "drums"
_PITCHED = "bowed", "wind", "plucked", "voice"

KINDS: dict[str, Kind] = {
    "voice": _modelled(voice.sing, bare=0),
    "blown": _modelled(sustained.blown, bare=0),
    "rubbed": _modelled(sustained.rubbed, bare=0),
    "animals": _modelled(animals.animal, bare=0, faint=True),
    "tones": _modelled(signals.tones),
    "hits": _modelled(signals.hits),
    # Most changes would cover the zeros, or the hum.
    "gated": _modelled(signals.gated, _never("all")),
    "over-mains": _modelled(signals.over_mains, _never("all"), opening=1),
    "over-hum": _modelled(signals.over_hum, _never("all"), opening=1),
    "events": _modelled(events.events, _EVENT, faint=True),
    "calls": _modelled(events.calls, _EVENT, faint=True),
    "whistles": _modelled(events.whistles, _EVENT),
    "drones": _modelled(events.drones, _EVENT),
    "strums": _modelled(events.strums, _EVENT),
    "glides": _modelled(events.glides, _BARELY_AUDIBLE),
    "song": _modelled(events.song, _EVENT | _OPEN_AIR, faint=True),
    "beats": _modelled(events.beats, _EVENT | _OPEN_AIR, faint=True),
    "hushed": _modelled(events.hushed, _EVENT | _NO_RUSTLE),
    "strokes": _modelled(events.strokes, _EVENT | _NO_RUSTLE),
    "ghosts": _modelled(partial(events.strokes, hardest=1.0), _EVENT | _NO_RUSTLE | _DRY),
    "rolls": _modelled(events.rolls, _EVENT | _DRY),
    "drum-rolls": _modelled(events.drum_rolls, _EVENT | _DRY),
    "ticks": _modelled(events.ticks, _BARELY_AUDIBLE | _never("room", "recorded_room")),
    "beeps": _modelled(events.beeps, _EVENT | _NO_RUSTLE | _DRY),
    "drumming": _modelled(events.drumming, _BARELY_AUDIBLE),
    "background": _modelled(signals.background, _NO_RUSTLE),
    "flutter": _modelled(noises.flutter, _NO_RUSTLE),
    "outdoors": _modelled(noises.outdoors, _NO_RUSTLE),
    "drizzle": _modelled(noises.drizzle, _NO_RUSTLE),
    "crowd": _modelled(ambience.crowd, _NO_RUSTLE),
    "whispers": _modelled(ambience.whispering, _NO_RUSTLE),
    "ambience": _modelled(ambience.ambience, _NO_RUSTLE | _KEEP_LEVELS),
    "room-tone": _modelled(ambience.edited_pause, _NO_RUSTLE),
    "pauses": _modelled(ambience.pauses, _KEEP_LEVELS),
    **{name: _played(partial(instruments.solo, family=name)) for name in _SOLO_FAMILIES},
    "choir": _played(partial(instruments.solo, family="voice")),
    "other": _played(partial(instruments.solo, family="")),
    "pianist": _played(instruments.pianist),
    "single-notes": _played(instruments.single_notes),
    # A produced mix keeps its attacks clear of the room, and its faint ticks are cymbals.
    "mixture": Kind(_mixture, soundfonts=True, factors={"room": 0.5, "rustle": 0}),
    "chamber": Kind(_chamber, soundfonts=True, banks=["bowed", "wind"]),
    **{f"bank-{name}": _sampled(partial(phrases.phrase, family=name), name, "noises") for name in _PITCHED},
    "bank-piano": _sampled(piano.recorded_piano, "piano"),
    "bank-drums": _sampled(phrases.percussion, "drums", faint=True),
    "bank-handled": _sampled(phrases.handled, "plucked", "noises", factors=_QUIET_ROOM),
    "grooves": _grooves(),
    "loud-grooves": _grooves(loud=True),
    "band-grooves": _grooves(accompanied=True),
}
