"""What a picture needs of a signal, gathered block by block, in memory that does not depend on its length."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

# More points than this across a picture cannot be told apart.
_COLUMNS = 2000
_SPECTRUM_SECONDS = 0.046


class MinMaxColumns:
    """Gathers the lows and highs of a signal over `span`, thinned so that no peak is lost."""

    def __init__(self, rate: float, span: tuple[float, float]) -> None:
        first, self.stop = int(span[0] * rate), int(span[1] * rate) + 2
        self._starts = np.arange(first, self.stop, max(1, (self.stop - first) // _COLUMNS))
        self._lows, self._highs = np.full((2, len(self._starts)), np.nan)
        self._rate = rate

    def add(self, block: NDArray[np.float32], position: int) -> None:
        """Take in a block that begins at sample `position`."""
        begin, end = max(position, self._starts[0]), min(position + len(block), self.stop)
        if begin < end:
            columns = slice(
                np.searchsorted(self._starts, begin, "right") - 1, np.searchsorted(self._starts, end)
            )
            cuts = np.maximum(self._starts[columns], begin) - position
            for kept, extreme in ((self._lows, np.fmin), (self._highs, np.fmax)):
                kept[columns] = extreme(kept[columns], extreme.reduceat(block[: end - position], cuts))

    def columns(self) -> tuple[NDArray[np.floating], ...]:
        """Give the time, the low and the high of each column."""
        seen = ~np.isnan(self._lows)
        return self._starts[seen] / self._rate, self._lows[seen], self._highs[seen]


class SpectrumWindows:
    """Gathers the samples around each column of a spectrogram over `span`."""

    def __init__(self, rate: int, span: tuple[float, float]) -> None:
        self.size = 2 * round(_SPECTRUM_SECONDS * rate / 2)
        self.times = np.linspace(*span, _COLUMNS // 2)
        self.samples = np.zeros((len(self.times), self.size))
        self._starts = np.rint(self.times * rate).astype(np.int64) - self.size // 2
        self.stop = int(self._starts[-1]) + self.size

    def add(self, block: NDArray[np.float32], position: int) -> None:
        """Take in a block that begins at sample `position`."""
        for column in range(*np.searchsorted(self._starts, [position - self.size, position + len(block)])):
            offset = self._starts[column] - position
            part = block[max(offset, 0) : offset + self.size]
            self.samples[column, max(-offset, 0) :][: len(part)] = part


def feed(blocks: Iterable[NDArray[np.float32]], *views: MinMaxColumns | SpectrumWindows) -> None:
    """Pass blocks to the views, until each has seen its span."""
    position = 0
    for block in blocks:
        for view in views:
            view.add(block, position)
        position += len(block)
        if all(position >= view.stop for view in views):
            return
