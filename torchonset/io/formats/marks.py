"""What every annotation parser is told, and what it returns."""

from dataclasses import dataclass, field
from pathlib import Path

from torchonset.errors import AnnotationError


@dataclass(frozen=True)
class Hints:
    """What the user says of a file: see `read_labels`."""

    column: str | int | None = None
    per_second: float | None = None
    tier: str | None = None
    recording: Path | None = None


@dataclass
class Marks:
    """Times as the file gives them, and where each stands.

    `places` count lines, unless `place_name` differs. `per_second` is None if no unit is stated.
    """

    values: list[float] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    per_second: float | None = None
    place_name: str = "line"

    def add(self, value: float, place: int) -> None:
        self.values.append(value)
        self.places.append(place)


def line_error(line: int, cause: str) -> AnnotationError:
    return AnnotationError(f"line {line}: {cause}")


def excerpt(value: object) -> str:
    """A value quoted for a one-line message."""
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
