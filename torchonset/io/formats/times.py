"""Write one time on each line, as madmom and mir_eval read it."""

import numpy as np

from torchonset.io.formats.fields import join_lines, time_fields
from torchonset.io.formats.units import too_sparse_for_seconds
from torchonset.onsets import Onsets


def write(onsets: Onsets, units: str) -> bytes:
    """Write the times, after a comment on their units if a reader could mistake those."""
    times = time_fields(onsets, units)
    if units == "seconds" and not too_sparse_for_seconds(np.array(times, dtype=np.float64)):
        return join_lines(*times)
    rate = f" at {onsets.sample_rate} Hz" if units == "samples" else ""
    return join_lines(f"# units: {units}{rate}", *times)


def add_channel(text: str, channel: int) -> str:
    """Add the channel as a second column. Only the first channel keeps the comment on units."""
    lines = (line if line[0] == "#" else f"{line}\t{channel}" for line in text.splitlines())
    return "".join(f"{line}\n" for line in lines if channel == 1 or line[0] != "#")
