"""The result of detection on one recording."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Onsets:
    """Onset times in seconds, ascending, with the detector's strength at each.

    Attributes:
        sample_rate: The source's, not that of the detector's resampled copy.
        duration: Seconds from the start of the source to the end of what was analysed.
        family: With `selected_method`, set by the `adaptive` method alone.
        columns: Whatever else is known of each onset, as an array for each name. A column is there only if
            it was measured. "label" is the class, as text. "end" is where the note ends, in seconds, "level"
            its peak in dBFS, and "pitch" a fractional MIDI number, or NaN if it has no single pitch.
            "precise" is true where the time is the first sample of a sharp attack.
        key: What the caller or the corpus calls the recording.

    Example:
        >>> notes = torchonset.detect_notes("take.flac")
        >>> list(notes.columns), bool((notes.take(notes.levels > -20).levels > -20).all())
        (['end', 'level', 'pitch'], True)
    """

    times: NDArray[np.float64]
    strengths: NDArray[np.float32]
    method: str
    threshold: float
    sample_rate: int
    duration: float
    family: str | None = None
    selected_method: str | None = None
    columns: dict[str, NDArray[Any]] = field(default_factory=dict)
    key: Any = None

    @property
    def labels(self) -> NDArray[np.str_] | None:
        """The column "label", or None if the model has no classes."""
        return self.columns.get("label")

    @property
    def ends(self) -> NDArray[np.float64] | None:
        """The column "end", or None unless notes were asked for."""
        return self.columns.get("end")

    @property
    def levels(self) -> NDArray[np.float64] | None:
        """The column "level", or None unless notes were asked for."""
        return self.columns.get("level")

    @property
    def pitches(self) -> NDArray[np.float64] | None:
        """The column "pitch", or None unless notes were asked for."""
        return self.columns.get("pitch")

    def take(self, chosen: NDArray[Any]) -> "Onsets":
        """Keep the onsets that a mask or an array of indices chooses, with their part of every column."""
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return replace(self, times=self.times[chosen], strengths=self.strengths[chosen], columns=columns)
