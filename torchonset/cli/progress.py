"""What the user sees of a run over many recordings."""

import sys
import time
from typing import TYPE_CHECKING

from torchonset.cli.messages import report_error
from torchonset.errors import TorchonsetError

if TYPE_CHECKING:
    from torchonset.corpus.results import Result


class Tally:
    """The progress bar, the errors as they come, and the counts for the closing line."""

    def __init__(self, quiet: bool) -> None:
        from tqdm import tqdm

        class Bar(tqdm):
            monitor_interval = 0  # its thread would keep the workers from being forked

        self._bar = Bar(unit="file", disable=quiet or None, leave=False, smoothing=0)
        self._started = time.perf_counter()
        self._done = self.skipped = self.failed = 0
        self._onsets: int | None = None
        self._seconds = 0.0
        self._last_error = ""

    def expect(self, total: int | None) -> None:
        self._bar.total = total

    def add(self, result: "Result") -> None:
        outcome = result.outcome
        if outcome is None:
            self.skipped += 1
        elif isinstance(outcome, TorchonsetError):
            self.failed += 1
            if str(outcome) != self._last_error:  # all the files of a store may fail for one cause
                self._last_error = str(outcome)
                with self._bar.external_write_mode(sys.stderr):
                    report_error(self._last_error)
        else:
            self._done += 1
            self._seconds += outcome.duration
            if (times := getattr(outcome, "times", None)) is not None:
                self._onsets = (self._onsets or 0) + len(times)
        self._bar.update()

    def close(self) -> None:
        self._bar.close()

    def closing_line(self) -> str:
        elapsed = time.perf_counter() - self._started
        onsets = "" if self._onsets is None else f"{self._onsets:,} onsets in "
        return (
            f"{self._done:,} done, {self.skipped:,} skipped, {self.failed:,} failed;"
            f" {onsets}{self._bar.format_interval(self._seconds)} of audio; took {elapsed:.1f} s"
            f" ({self._seconds / elapsed:,.0f} times real time)"
        )
