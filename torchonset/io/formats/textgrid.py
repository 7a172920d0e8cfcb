"""Write and read Praat's TextGrid, in its long and short text forms."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchonset.errors import AnnotationError
from torchonset.io.formats import marks
from torchonset.io.formats.fields import ends_of, join_lines, mark_texts, total_length
from torchonset.io.formats.marks import MAX_LINE_LENGTH, Mark, excerpt, line_error
from torchonset.onsets import Onsets

# Praat reads only quoted text and free-standing numbers, so its long and short forms are the same to it.
# The bound on a label's length also bounds the memory that the search takes.
_TOKEN = re.compile(rf'"((?:[^"]|""){{0,{MAX_LINE_LENGTH}}})"?|![^\n]*|(?<![^\s=])([-+.\d]\S*|nan\b)', re.I)


class _Tier(NamedTuple):
    name: str
    has_points: bool
    entries: list[Mark]


def write(onsets: Onsets, units: str) -> bytes:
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


def read(contents: marks.Contents, hints: marks.Hints) -> marks.Marks | None:
    """Read the tier that is asked for, or else the only one. Point tiers and "onset" tiers go first."""
    if not contents.starts_with(r'(File type\s*=\s*)?"ooTextFile'):
        return None
    tiers, wanted = _read_tiers(contents.text), hints.tier
    if wanted is not None:
        found = [tier for tier in tiers if tier.name == wanted]
        found = found or [tier for tier in tiers if tier.name.strip().casefold() == wanted.casefold()]
    else:
        found = [tier for tier in tiers if tier.has_points] or tiers
        named = [tier for tier in found if tier.name.lower().startswith("onset")]
        # Praat offers a point tier with each new grid, and it often stays empty.
        unused = not any(tier.entries for tier in found)
        found = named or (unused and list(filter(_sounds, tiers))) or found
    if len(found) != 1:
        names = ", ".join(excerpt(tier.name) for tier in tiers[:10]) or "none"
        problem = f"named {wanted!r}" if wanted else "that may be onsets"
        raise AnnotationError(f"has {len(found)} tiers {problem}; choose one with --tier (it has {names})")
    (tier,) = found
    if not tier.has_points and len(tier.entries) > 1 and not any(mark.text for mark in tier.entries):
        raise AnnotationError(f"has no label in tier {excerpt(tier.name)}; label each interval of a sound")
    # The points that torchonset writes have their ends in the tiers of notes.
    notes = [each for each in tiers if tier.has_points and each.name.startswith("notes")]
    ends = {mark.time: mark.end for each in notes for mark in each.entries if mark.text}
    sounds = [mark._replace(end=ends.get(mark.time, mark.end)) for mark in _sounds(tier)]
    return marks.Marks(sounds, 1.0, may_be_numbered=True)


def _sounds(tier: _Tier) -> list[Mark]:
    """List a tier's points, or its labelled intervals but the pauses."""
    return [mark for mark in tier.entries if tier.has_points or (mark.text and not marks.is_pause(mark.text))]


def _read_tiers(text: str) -> list[_Tier]:
    tokens = _Tokens(text)
    _, kind = tokens.text(), tokens.text()
    if kind != "TextGrid":
        raise AnnotationError(f"is a Praat {excerpt(kind)}, not a TextGrid")
    tokens.number(), tokens.number()
    tiers = []
    for _ in range(tokens.count()):
        has_points, name, entries = tokens.text() == "TextTier", tokens.text(), []
        tokens.number(), tokens.number()
        for _ in range(tokens.count()):
            start, line, end = tokens.number(), tokens.line, math.nan if has_points else tokens.number()
            entries.append(Mark(line, start, end, tokens.text().strip()))
        tiers.append(_Tier(name, has_points, entries))
    if tokens.next():
        raise line_error(tokens.line, "holds more entries than its 'size' states")
    return tiers


class _Tokens:
    """The texts and numbers of a Praat file, one after another. `line` is that of the latest."""

    def __init__(self, text: str) -> None:
        self.line, self._position = 1, 0
        self._matches = (match for match in _TOKEN.finditer(text) if match.lastindex)

    def next(self) -> re.Match[str] | None:
        if match := next(self._matches, None):
            self.line += match.string.count("\n", self._position, match.start())
            self._position = match.start()
            if match.end() - match.start() > MAX_LINE_LENGTH:
                raise line_error(self.line, f"has a label over the limit of {MAX_LINE_LENGTH:,} characters")
        # A label without its closing quotation mark is where the file was cut off.
        return None if match and match.end(1) == match.end() else match

    def text(self) -> str:
        return self._expect(1, "(?s).*", "quoted text").replace('""', '"')

    def number(self) -> float:
        return float(self._expect(2, r"(?i)[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan", "a number"))

    def count(self) -> int:
        return int(float(self._expect(2, r"\d{1,9}(\.0*)?", "a count")))

    def _expect(self, group: int, pattern: str, expected: str) -> str:
        match = self.next()
        if match is None or match[group] is None or not re.fullmatch(pattern, match[group]):
            found = excerpt(match[0]) if match else "the end of the file"
            raise line_error(self.line, f"expected {expected}, not {found}")
        return match[group]
