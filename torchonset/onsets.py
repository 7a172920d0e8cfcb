"""The result of detection on one recording."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Onsets:
    """Onset times in seconds, ascending, with the detector's strength at each.

    `sample_rate` and `duration` describe the source, not the detector's resampled copy.
    `family` and `selected_method` are set by the `adaptive` method alone.
    """

    times: NDArray[np.float64]
    strengths: NDArray[np.float32]
    method: str
    threshold: float
    sample_rate: int
    duration: float
    family: str | None = None
    selected_method: str | None = None
