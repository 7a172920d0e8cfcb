"""Dividing a run's files into groups, the unit of work.

Rounding depends a little on where a file lies on its tape and which files share its batch. Both are
settled by the group, and the groups by the list of files alone. So on a CPU the output is the same
to the last bit with any number of workers, with either engine, and after a restart.
"""

from collections.abc import Sequence
from pathlib import Path

from torchonset.inference.inputs import Group as Group
from torchonset.inference.sources import Part

MAX_FILES = 256
MAX_BYTES = 8 << 20

FileGroup = tuple[int, Sequence[Path | Part]]


def divide(paths: Sequence[Path]) -> list[range]:
    """The positions in `paths` of each group. A large file is a group by itself."""
    starts: list[int] = []
    filled = 0
    for position, path in enumerate(paths):
        try:
            size = path.stat().st_size
        except (OSError, ValueError):
            size = 0
        filled += size
        if not starts or filled > MAX_BYTES or position - starts[-1] == MAX_FILES:
            starts.append(position)
            filled = size
    return list(map(range, starts, [*starts[1:], len(paths)]))
