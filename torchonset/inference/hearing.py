"""Telling the user when a recording's sound lies above what a model hears."""

import logging
import math
from weakref import WeakKeyDictionary

from torchonset.core.framewise import Feature, Framewise
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.inference.sources import Part, Readable, Samples
from torchonset.io.audio import Audio, unheard_share
from torchonset.io.selection import MAX_SLOW

# The centre of the highest cochlear filter.
_AUDITORY_HERTZ = 7250.0
_MOSTLY = 0.5

_log = logging.getLogger("torchonset")
# Walking a model's modules takes a twentieth of a short call.
_HIGHEST: WeakKeyDictionary[Framewise, float] = WeakKeyDictionary()


def highest_frequency(model: Framewise) -> float:
    """The top of the widest band that any of a model's features hears, in hertz."""
    nyquist = model.sample_rate / 2
    tops = [
        getattr(each, "max_frequency", _AUDITORY_HERTZ if isinstance(each, AuditorySpectrogram) else nyquist)
        for each in model.modules()
        if isinstance(each, Feature)
    ]
    return min(max(tops, default=nyquist), nyquist)


class Hearing:
    """Warns, on the `torchonset` logger, of recordings that are too high for `model`."""

    def __init__(self, model: Framewise, name: str) -> None:
        if model not in _HIGHEST:
            _HIGHEST[model] = highest_frequency(model)
        self._name, self._rate, self._top = name, model.sample_rate, _HIGHEST[model]

    def check(self, source: Readable, source_rate: int, brightness: float) -> None:
        """`brightness` is that of the samples on the tape: see `tape.TapeEnd`."""
        if isinstance(source, Audio):
            return
        part = source if isinstance(source, Part) else Part(source)
        selection = part.selection
        # Probing means decoding again, so first rule out what can be. Resampling may have cut off the sound
        # before the tape, but at up to 48 kHz that leaves a tape that is silent or bright.
        whole_band = source_rate / selection.slow <= 1.1 * self._rate
        if whole_band and 0 < brightness < _MOSTLY * math.sin(math.pi * self._top / self._rate) ** 2:
            return
        if isinstance(part.source, Samples):
            share = unheard_share(part.source.values, self._top, selection, source_rate=part.source.rate)
        else:
            share = unheard_share(part.source, self._top, selection)
        if share > _MOSTLY:
            slow = min(math.ceil(source_rate / 2 / self._top), MAX_SLOW)
            where = f"{part}, channel {selection.channel}" if selection.channel else part
            _log.warning(
                f"{where}: {share:.0%} of the energy lies above {self._top * selection.slow / 1000:.3g} kHz,"
                f" which {self._name} does not hear; try --slow {slow} (in Python, slow={slow})"
            )
