"""The options for picking onsets, which can be checked without importing torch."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TYPE_CHECKING

from torchonset.errors import UsageError

if TYPE_CHECKING:
    from torchonset.detector import Detector


@dataclass(frozen=True)
class PickOptions:
    """How onsets are picked from a strength, and whether their notes are measured. See `detect`."""

    threshold: float | None = None
    backtrack: bool = False
    min_gap: float | None = None
    min_level: float | None = None
    count: int | None = None
    notes: bool = False
    only: str | Sequence[str] | None = None
    precise: bool = False

    def __post_init__(self) -> None:
        if self.only is not None:
            is_text = isinstance(self.only, str)
            names = next(csv.reader([str(self.only)], skipinitialspace=True)) if is_text else self.only
            object.__setattr__(self, "only", tuple(name for name in map(str, names) if name))
            if not self.only:
                raise UsageError("only names no class; give one or more, such as kick,snare")
        for name, value in (("threshold", self.threshold), ("min_gap", self.min_gap)):
            if value is not None and not (math.isfinite(value) and value >= 0):
                raise UsageError(f"{name} must be a finite number, zero or more, not {value}")
        level, count = self.min_level, self.count
        if level is not None and not (isinstance(level, Real) and -math.inf < float(level) <= 0):
            raise UsageError(f"min_level is in dB under full scale, so 0 or less, such as -40; not {level!r}")
        if count is not None and not (isinstance(count, Integral) and count >= 1):
            raise UsageError(f"count must be a whole number, 1 or more, not {count!r}")

    @property
    def needs_note_curves(self) -> bool:
        """Whether the audio must pass through `NoteCurves` too."""
        return self.notes or self.min_level is not None

    def wanted_classes(self, detector: "Detector") -> list[int] | None:
        """Give the numbers of the detector's classes to keep, or None if it has none. Check `only` too."""
        classes = detector.classes
        if self.only and not classes:
            raise UsageError(f"{detector.name} has no classes; --only is for a model that has, such as drums")
        wanted = []
        for name in self.only or classes:
            alike = [each for each in classes if each.casefold() == name.strip().casefold()]
            if name not in classes and len(alike) != 1:
                raise UsageError(f"unknown class {name!r}; choose from {', '.join(classes)}")
            wanted.append(classes.index(name if name in classes else alike[0]))
        return wanted or None

    def columns(self, detector: "Detector") -> list[str]:
        """Name the columns that the onsets of `detector` will have."""
        notes = ["end", "level", "pitch"] if self.notes else []
        label = ["label"] if self.wanted_classes(detector) else []
        return [*label, *notes, *(["precise"] if self.precise else [])]
