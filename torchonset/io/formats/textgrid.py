"""Praat's TextGrid, in its long and short text forms."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import AnnotationError
from torchonset.io.formats.fields import (
    join_lines,
    label_fields,
    time_fields,
    total_length,
)
from torchonset.io.formats.marks import MAX_LINE_LENGTH, Contents, Hints, Marks, excerpt, is_pause, line_error
from torchonset.onsets import Onsets

# Praat reads only quoted text and free-standing numbers, so its long and short forms are the same to it.
# The bound on a label's length also bounds the memory that the search takes.
_PRAAT_TOKEN = re.compile(
    rf'"((?:[^"]|""){{0,{MAX_LINE_LENGTH}}})"?|![^\n]*|(?<![^\s=])([-+.\d]\S*|nan\b)', re.I
)


class _Tier(NamedTuple):
    """`marks` are the points, or the starts of the intervals but pauses. `size` counts all entries."""

    name: str
    has_points: bool
    marks: Marks
    size: int
    labelled: bool


def write(onsets: Onsets, units: str) -> bytes:
    # Praat refuses a grid of no length.
    length = max(total_length(onsets), 0.001)
    span = ["xmin = 0", f"xmax = {length:.6f}"]
    points = ['class = "TextTier"', 'name = "onsets"', *span, f"points: size = {len(onsets.times)}"]
    for count, time in enumerate(time_fields(onsets, units), 1):
        points += [f"points [{count}]:", f"    number = {time}", f'    mark = "{count}"']
    tiers = [points]
    if onsets.ends is not None:
        intervals = _intervals(onsets.times, onsets.ends, label_fields(onsets), length)
        notes = ['class = "IntervalTier"', 'name = "notes"', *span, f"intervals: size = {len(intervals)}"]
        for count, (start, end, label) in enumerate(intervals, 1):
            notes += [
                f"intervals [{count}]:",
                f"    xmin = {start:.6f}",
                f"    xmax = {end:.6f}",
                f'    text = "{label}"',
            ]
        tiers.insert(0, notes)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span, "tiers? <exists>"]
    lines += [f"size = {len(tiers)}", "item []:"]
    for count, tier in enumerate(tiers, 1):
        lines += [f"    item [{count}]:", *(f"        {line}" for line in tier)]
    return join_lines(*lines)


def _intervals(
    starts: NDArray[np.float64], ends: NDArray[np.float64], labels: list[str], length: float
) -> list[tuple[float, float, str]]:
    """Praat's intervals cover the whole grid, never overlap, and all have a length."""
    edges = [*starts.round(6).tolist(), length]
    intervals = [(0.0, edges[0], "")]
    for (start, following), end, label in zip(pairwise(edges), ends.round(6).tolist(), labels, strict=True):
        stop = min(max(end, round(start + 1e-6, 6)), following)
        intervals += [(start, stop, label), (stop, following, "")]
    return [interval for interval in intervals if interval[1] > interval[0]]


def recognises(contents: Contents) -> bool:
    return contents.starts_with(r'(File type\s*=\s*)?"ooTextFile')


def read(contents: Contents, hints: Hints) -> Marks:
    """The tier that is asked for, or else the only one. Point tiers go first, and those named "onset"."""
    tiers, wanted = _read_tiers(contents.text), hints.tier
    if wanted is not None:
        found = [tier for tier in tiers if tier.name == wanted]
        found = found or [tier for tier in tiers if tier.name.strip().casefold() == wanted.casefold()]
    else:
        found = [tier for tier in tiers if tier.has_points] or tiers
        named = [tier for tier in found if tier.name.lower().startswith("onset")]
        # Praat offers a point tier with each new grid, and it often stays empty.
        unused = not any(tier.size for tier in found)
        found = named or (unused and [tier for tier in tiers if tier.marks.values]) or found
    if len(found) != 1:
        names = ", ".join(excerpt(tier.name) for tier in tiers[:10]) or "none"
        problem = (
            f"{len(found)} tiers named {wanted!r}" if wanted else f"{len(found)} tiers that may be onsets"
        )
        raise AnnotationError(f"has {problem}; choose one with --tier (it has {names})")
    (tier,) = found
    if tier.size > 1 and not tier.labelled:
        raise AnnotationError(
            f"has no label in tier {excerpt(tier.name)}; label each interval that is a sound"
        )
    return tier.marks


def _read_tiers(text: str) -> list[_Tier]:
    tokens = _PraatTokens(text)
    tokens.text()
    kind = tokens.text()
    if kind != "TextGrid":
        raise AnnotationError(f"is a Praat {excerpt(kind)}, not a TextGrid")
    tokens.number(), tokens.number()
    tiers = []
    for _ in range(tokens.count()):
        has_points, name, marks = tokens.text() == "TextTier", tokens.text(), Marks(per_second=1.0)
        tokens.number(), tokens.number()
        size, labelled = tokens.count(), False
        for _ in range(size):
            start, line = tokens.number(), tokens.line
            if not has_points:
                tokens.number()
            label = tokens.text().strip()
            labelled = labelled or has_points or bool(label)
            if has_points or (label and not is_pause(label)):
                marks.add(start, line)
        tiers.append(_Tier(name, has_points, marks, size, labelled))
    tokens.finish()
    return tiers


class _PraatTokens:
    def __init__(self, text: str) -> None:
        self.line = 1
        self._tokens = self._scan(text)

    def _scan(self, text: str) -> Iterator[re.Match[str]]:
        position = 0
        for match in _PRAAT_TOKEN.finditer(text):
            self.line += text.count("\n", position, match.start())
            position = match.start()
            if match.end() - match.start() > MAX_LINE_LENGTH:
                raise line_error(self.line, f"has a label over the limit of {MAX_LINE_LENGTH:,} characters")
            if match[1] is not None and match.end(1) == match.end():
                return  # The file ends within a label.
            if match.lastindex:
                yield match

    def _next(self, group: int, expected: str) -> str:
        match = next(self._tokens, None)
        if match is None or match[group] is None:
            found = excerpt(match[0]) if match else "the end of the file"
            raise line_error(self.line, f"expected {expected}, not {found}")
        return match[group]

    def text(self) -> str:
        return self._next(1, "quoted text")

    def number(self) -> float:
        token = self._next(2, "a number")
        try:
            return float(token)
        except ValueError as error:
            raise line_error(self.line, f"{excerpt(token)} is not a number") from error

    def count(self) -> int:
        number = self.number()
        if number < 0 or not number.is_integer():
            raise line_error(self.line, f"{number:g} is not a count")
        return int(number)

    def finish(self) -> None:
        if next(self._tokens, None):
            raise line_error(self.line, "holds more entries than its 'size' states")
