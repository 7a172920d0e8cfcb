"""The result of detection on one recording."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Onsets:
    """Onset times in seconds, ascending, with the detector's strength at each.

    Attributes:
        sample_rate: The source's, not that of the detector's resampled copy.
        duration: Seconds from the start of the source to the end of what was analysed.
        family: With `selected_method`, set by the `adaptive` method alone.
        ends: Where each note ends, in seconds. Like the next two, None unless notes were asked for.
        levels: Each note's peak level in dBFS.
        pitches: Each note's pitch as a fractional MIDI number; NaN where it has no single pitch.
    """

    times: NDArray[np.float64]
    strengths: NDArray[np.float32]
    method: str
    threshold: float
    sample_rate: int
    duration: float
    family: str | None = None
    selected_method: str | None = None
    ends: NDArray[np.float64] | None = None
    levels: NDArray[np.floating] | None = None
    pitches: NDArray[np.floating] | None = None
