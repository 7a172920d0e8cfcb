"""Convert between seconds, milliseconds and samples."""

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError

UNITS = ("seconds", "milliseconds", "samples")


def check_units(units: str) -> None:
    """Refuse a name that is none of UNITS."""
    if units not in UNITS:
        raise UsageError(f"unknown units {units!r}; choose from {', '.join(UNITS)}")


def per_second(units: str, sample_rate: float) -> float:
    """Tell how many of the units make a second."""
    check_units(units)
    return {"seconds": 1.0, "milliseconds": 1000.0, "samples": sample_rate}[units]


def from_seconds(times: NDArray[np.float64], units: str, sample_rate: int) -> NDArray[np.float64 | np.int64]:
    """Convert times to other units. Samples are rounded to whole numbers."""
    scaled = times * per_second(units, sample_rate)
    return np.rint(scaled).astype(np.int64) if units == "samples" else scaled


def too_sparse_for_seconds(values: NDArray[np.float64]) -> bool:
    """Tell whether times of no stated unit lie so far apart that they are probably not seconds."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    if len(distinct) and (distinct == np.rint(distinct)).all():
        return bool(np.median(gaps) >= 20 if len(gaps) else distinct[0] >= 100)
    return len(gaps) >= 2 and bool(np.quantile(gaps, 0.25, method="lower") >= 30)
