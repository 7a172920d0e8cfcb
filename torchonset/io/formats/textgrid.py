"""Write and read Praat's TextGrid, in its long and short text forms."""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torchonset.errors import AnnotationError
from torchonset.io.formats import marks
from torchonset.io.formats.fields import ends_of, join_lines, mark_texts, total_length
from torchonset.io.formats.marks import MAX_LINE_LENGTH, Hints, Mark, Marks, excerpt, line_error
from torchonset.onsets import Onsets

# Praat reads only quoted text and free-standing numbers, so its long and short forms are the same to it.
# The groups hold a whole text, a number, and the opening mark of a text that does not end. The bound on a
# text's length also bounds the memory that the search takes.
_TOKEN = re.compile(rf'"((?:[^"]|""){{0,{MAX_LINE_LENGTH}}})"(?!")|![^\n]*|(?<![^\s=])([-+.\d]\S*|nan)|(")')
_UNCLOSED = f"a text that is not closed, or is over the limit of {MAX_LINE_LENGTH:,} characters"


class _Tier(NamedTuple):
    """A named row of points or of intervals."""

    name: str
    has_points: bool
    entries: list[Mark]


def write(onsets: Onsets, units: str) -> bytes:
    """Write a point tier "onsets", after a tier of intervals for each class if the onsets have ends."""
    times, texts = onsets.times.round(6), [text.replace('"', '""') for text in mark_texts(onsets)]
    if onsets.labels is not None:
        # Praat drops a point at the time of another, so classes that start at once get a microsecond each.
        steps = np.arange(len(times)) * 1e-6
        times = (np.maximum.accumulate(times - steps) + steps).round(6)
    # Praat refuses a grid of no length.
    length = float(times.max(initial=max(total_length(onsets), 0.001)))
    span = ["xmin = 0", f"xmax = {length:.6f}"]
    tiers = []

    def add_tier(kind: str, name: str, key: str, entries: list[list[str]]) -> None:
        head = [f'class = "{kind}"', f'name = "{name}"', *span, f"{key}: size = {len(entries)}"]
        tiers.append([*head, *_numbered(key, entries)])

    if onsets.ends is not None:
        # The intervals of a tier cannot overlap, as the sounds of two classes can.
        names = ["notes"] * len(texts) if onsets.labels is None else [f"notes: {text}" for text in texts]
        notes = list(zip(names, times.tolist(), ends_of(onsets).round(6).tolist(), texts, strict=True))
        for name in sorted(set(names)) or ["notes"]:
            own = [note[1:] for note in notes if note[0] == name]
            add_tier("IntervalTier", name, "intervals", _intervals(own, length))
    shown = range(1, len(times) + 1) if onsets.labels is None else texts
    points = [[f"number = {time:.6f}", f'mark = "{text}"'] for time, text in zip(times, shown, strict=True)]
    add_tier("TextTier", "onsets", "points", points)
    head = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *span, "tiers? <exists>"]
    items = (f"    {line}" for line in _numbered("item", tiers))
    return join_lines(*head, f"size = {len(tiers)}", "item []:", *items)


def _numbered(key: str, entries: list[list[str]]) -> Iterator[str]:
    """Yield a heading for each entry, and its lines indented under it."""
    for count, lines in enumerate(entries, 1):
        yield from (f"{key} [{count}]:", *(f"    {line}" for line in lines))


def _intervals(notes: list[tuple[float, float, str]], length: float) -> list[list[str]]:
    """Make the lines of intervals that cover the whole grid, never overlap, and all have a length."""
    edges = [*(note[0] for note in notes), length]
    spans = [(0.0, edges[0], "")]
    for (start, end, text), following in zip(notes, edges[1:], strict=True):
        stop = min(max(end, round(start + 1e-6, 6)), following)
        spans += [(start, stop, text), (stop, following, "")]
    return [[f"xmin = {a:.6f}", f"xmax = {b:.6f}", f'text = "{text}"'] for a, b, text in spans if b > a]


def read(text: str, hints: Hints) -> Marks:
    """Read the tier that is asked for, or else the only one. Point tiers and "onset" tiers go first."""
    tiers, wanted = _read_tiers(text), hints.tier
    if wanted is not None:
        found = [tier for tier in tiers if tier.name == wanted]
        found = found or [tier for tier in tiers if tier.name.strip().casefold() == wanted.casefold()]
    else:
        found = [tier for tier in tiers if tier.has_points] or tiers
        named = [tier for tier in found if tier.name.lower().startswith("onset")]
        # Praat offers a point tier with each new grid, and it often stays empty.
        unused = not any(tier.entries for tier in found)
        found = named or (unused and list(filter(_sounds, tiers))) or found
    kind = f"tiers named {wanted!r}" if wanted else "tiers that may be onsets"
    tier = marks.only_tier(found, [tier.name for tier in tiers], kind)
    if not tier.has_points and len(tier.entries) > 1 and not any(mark.text for mark in tier.entries):
        raise AnnotationError(f"has no label in tier {excerpt(tier.name)}; label each interval of a sound")
    # The points that torchonset writes have their ends in the tiers of notes.
    notes = [each for each in tiers if tier.has_points and each.name.startswith("notes")]
    ends = {mark.time: mark.end for each in notes for mark in each.entries if mark.text}
    sounds = [mark._replace(end=ends.get(mark.time, mark.end)) for mark in _sounds(tier)]
    return Marks(sounds, 1.0, "label", may_be_numbered=True)


def _sounds(tier: _Tier) -> list[Mark]:
    """List a tier's points, or its labelled intervals but the pauses."""
    return [mark for mark in tier.entries if tier.has_points or (mark.text and not marks.is_pause(mark.text))]


def _read_tiers(text: str) -> list[_Tier]:
    """Parse the whole file, so that one which is cut short or miscounted is refused."""
    tokens = (match for match in _TOKEN.finditer(text) if match.lastindex)

    def take(expected: str) -> Any:
        """Give the next token, which must be a "text", a "number" or a whole "count"."""
        if (match := next(tokens, None)) is None:
            raise line_error(text.count("\n") + 1, f"expected a {expected}, not the end of the file")
        if expected == "text" and match[1] is not None:
            return match[1].replace('""', '"')
        number = marks.parse_number(match[2])
        if (expected == "number" and math.isfinite(number)) or (expected == "count" and number.is_integer()):
            return number
        found = _UNCLOSED if match[3] else excerpt(match[0])
        raise line_error(text.count("\n", 0, match.start()) + 1, f"expected a {expected}, not {found}")

    _, kind, _, _ = map(take, ("text", "text", "number", "number"))
    if kind != "TextGrid":
        raise AnnotationError(f"is a Praat {excerpt(kind)}, not a TextGrid")
    tiers = []
    for _ in range(int(take("count"))):
        kind, name, _, _, size = map(take, ("text", "text", "number", "number", "count"))
        tiers.append(tier := _Tier(name, kind == "TextTier", []))
        for count in range(1, int(size) + 1):
            start, end = take("number"), math.nan if tier.has_points else take("number")
            tier.entries.append(Mark(count, start, end, take("text").strip()))
    if rest := next(tokens, None):
        raise line_error(text.count("\n", 0, rest.start()) + 1, "holds more entries than its 'size' states")
    return tiers
