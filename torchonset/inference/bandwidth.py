"""Telling the user when a recording's sound lies above a model's bandwidth."""

import logging
import math
from weakref import WeakKeyDictionary

from torchonset.core.framewise import Feature, Framewise
from torchonset.errors import AudioError
from torchonset.features.auditory import AuditorySpectrogram
from torchonset.inference.curves import FileCurves
from torchonset.io.selection import MAX_SLOW

# The centre of the highest cochlear filter.
_AUDITORY_HERTZ = 7250.0
_MOSTLY = 0.5

_log = logging.getLogger("torchonset")
# Walking a model's modules would take a twentieth of a short call.
_HIGHEST: WeakKeyDictionary[Framewise, float] = WeakKeyDictionary()


def highest_frequency(model: Framewise) -> float:
    """The top of the widest band that any of a model's features covers, in hertz."""
    nyquist = model.sample_rate / 2
    tops = [
        getattr(each, "max_frequency", _AUDITORY_HERTZ if isinstance(each, AuditorySpectrogram) else nyquist)
        for each in model.modules()
        if isinstance(each, Feature)
    ]
    return min(max(tops, default=nyquist), nyquist)


def warn_of_high_sound(model: Framewise, name: str, file: FileCurves) -> None:
    """Warn, on the `torchonset` logger, if most of a recording's energy is too high for `model`."""
    if model not in _HIGHEST:
        _HIGHEST[model] = highest_frequency(model)
    top, selection, source_rate = _HIGHEST[model], file.input.selection, file.extent.source_rate
    energy, weighted = file.energies
    # Probing decodes the file again, so first try the energies that are known. Resampling may have removed
    # the high sound from them, but from 48 kHz or less, what is left is still high, or is silence.
    whole_band = source_rate / selection.slow <= 1.1 * model.sample_rate
    if whole_band and 0 < weighted < energy * _MOSTLY * math.sin(math.pi * top / model.sample_rate) ** 2:
        return
    try:
        share = file.input.share_above(top)
    except (AudioError, OSError):  # it was read a moment ago, and its result stands
        return
    if share > _MOSTLY:
        slow = min(math.ceil(source_rate / 2 / top), MAX_SLOW)
        where = f"{file.input}, channel {selection.channel}" if selection.channel else file.input
        _log.warning(
            f"{where}: {share:.0%} of the energy lies above {top * selection.slow / 1000:.3g} kHz,"
            f" the highest frequency that {name} uses; try --slow {slow} (in Python, slow={slow})"
        )
