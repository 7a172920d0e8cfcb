"""Where to cut, found in the samples: the start of an attack, and a zero crossing near it."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchonset.inference.inputs import AudioInput
from torchonset.inference.reading import MonoReader
from torchonset.io.audio.decode import AudioFile
from torchonset.io.selection import WHOLE, Selection
from torchonset.notes import attacks

# A zero crossing is looked for this far from a cut, and failing that, this far before it. These are seconds
# after slowing.
_NEAR, _FAR = 0.0025, 0.025
# A cut must not come after the start of a soft attack, which lies far under the note before it.
_RIDGE = 1e-7


def find_attacks(
    audio: Path, times: NDArray[np.float64], selection: Selection = WHOLE
) -> NDArray[np.float64]:
    """Move each onset to the first sample of its attack. One with no rise near it stays where it is.

    Args:
        audio: The recording, which is read once, in flat memory.
        times: Its onsets in seconds, ascending, `(onsets,)`. The result is the same.
        selection: The channel to analyse, and the speed.

    Example:
        >>> find_attacks(Path("take.flac"), np.array([0.31, 0.59])).round(3).tolist()
        [0.3, 0.6]
    """
    part = selection.with_margin(1.0)
    blocks, rate = MonoReader(AudioInput(audio, part)).arrays()
    found, _ = attacks.find_attacks(blocks, rate, part.relative_times(times), _RIDGE)
    return part.file_times(found)


def zero_crossings(
    audio: AudioFile, cuts: NDArray[np.int64], latest: int, selection: Selection = WHOLE
) -> NDArray[np.int64]:
    """Move each cut to a place where the mix of the channels is zero or changes sign, if there is one.

    Args:
        audio: The recording, which is read once, in flat memory.
        cuts: In samples, ascending, `(cuts,)`. The result is the same.
        latest: How many samples later a cut may come.
        selection: The channel to analyse, and the speed.
    """
    part = selection.with_margin(1.0)
    blocks, rate = MonoReader(AudioInput(audio, part)).arrays()
    near, far = (max(round(seconds * rate), 1) for seconds in (_NEAR, _FAR))
    starts, moved = cuts - part.frames(round(rate * part.slow))[0] - far - 1, cuts.copy()
    for index, excerpt in enumerate(attacks.excerpts(blocks, starts, far + 2 + min(latest, near))):
        shifts = np.flatnonzero(excerpt[:-1] * excerpt[1:] <= 0) - far
        if len(shifts):
            moved[index] += shifts[np.abs(shifts).argmin()]
    return np.maximum.accumulate(moved.clip(min=0))
