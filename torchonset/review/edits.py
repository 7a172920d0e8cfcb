"""A person's corrections, kept apart from what a model finds, so that either can change alone.

Times are seconds into the recording. They are rounded to the microsecond, as in a file, so that equal times
compare equal.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchonset.errors import UsageError
from torchonset.io.annotations.labels import Labels

Times = NDArray[np.float64]
Mask = NDArray[np.bool_]
# The sounds that start at one onset: the class of each, or "", and its length in seconds if that is known.
Sounds = Mapping[str, float | None]


class Peaks(NamedTuple):
    """The peaks of a model's strength.

    Attributes:
        found: Those that reach the threshold, which are the onsets that `detect` gives.
        doubtful: Those near the threshold, on either side.
        marked: Both of those kinds. The page draws a line for each, wherever the model still decides.
        sounds, strengths: Of each peak, however weak, by its time.
    """

    found: Times
    doubtful: Times
    marked: Times
    sounds: Mapping[float, Sounds]
    strengths: Mapping[float, float]


def sounds_by_time(labels: Labels) -> dict[float, Sounds]:
    """Group labels by the time at which they start."""
    classes = [""] * len(labels.times) if labels.classes is None else labels.classes.tolist()
    ends = [np.nan] * len(labels.times) if labels.ends is None else labels.ends.tolist()
    grouped: dict[float, dict[str, float | None]] = {}
    for time, name, end in zip(labels.times.round(6).tolist(), classes, ends, strict=True):
        grouped.setdefault(time, {})[name] = None if np.isnan(end) else round(end - time, 6)
    return dict(grouped)


def as_labels(onsets: Mapping[float, Sounds], checked: Times) -> Labels:
    """Give each sound a label of its own. This is the inverse of `sounds_by_time`."""
    times = np.array([time for time, sounds in onsets.items() for _ in sounds], float)
    classes = [name for sounds in onsets.values() for name in sounds]
    ends = times + np.array([length for sounds in onsets.values() for length in sounds.values()], float)
    return Labels(times, checked, np.array(classes, object), ends)


def distances(times: Times, marks: Collection[float]) -> Times:
    """Measure how far each of `times` lies from the nearest of `marks`."""
    edges = np.array([-np.inf, *sorted(marks), np.inf])
    after = np.searchsorted(edges, times)
    return np.minimum(edges[after] - times, times - edges[after - 1]).round(6)


@dataclass(frozen=True, eq=False)
class Edits:
    """What the person has decided about one recording. An edit changes only the onset or peak that it names.

    Another threshold or model has its peaks at slightly other times. So a peak is taken for the nearest
    time in `own`, `removed` or `spared`, if that lies within `window` seconds.

    Attributes:
        own: Onsets that were added, moved, confirmed, checked or loaded.
        removed: Where onsets were deleted or moved away from.
        spared: Peaks of the model that lie close to an edit, and that the person left alone.
        accepted: Those of `own` that a check took over from the model. Unchecking gives them back.
        checked: `(stretches, 2)`, in which `own` are the only onsets.
    """

    own: Mapping[float, Sounds] = field(default_factory=dict)
    removed: frozenset[float] = frozenset()
    spared: frozenset[float] = frozenset()
    accepted: frozenset[float] = frozenset()
    checked: Times = field(default_factory=lambda: np.zeros((0, 2)))
    window: float = 0.05

    def is_checked(self, times: Times) -> Mask:
        return Labels(np.zeros(0), self.checked).covers(times)

    def is_open(self, times: Times) -> Mask:
        """Tell at which of `times` the model still decides."""
        decided = distances(times, self.removed.union(self.own))
        is_spared = distances(times, self.spared) <= decided
        return ~self.is_checked(times) & ((decided > self.window) | is_spared)

    def undecided(self, times: Times) -> list[float]:
        """Keep those of the model's peaks at `times` that the person has said nothing about."""
        return [time for time in times[self.is_open(times)].tolist() if time not in self.own]

    def onsets(self, peaks: Peaks) -> dict[float, Sounds]:
        """Give the model's onsets and the person's together."""
        return {time: peaks.sounds[time] for time in self.undecided(peaks.found)} | dict(self.own)

    def holding(self, peaks: Peaks, held: Mapping[float, Sounds]) -> Peaks:
        """Show an earlier model's onsets in place of those found. Peaks that it lacks become doubtful."""
        others = peaks.marked[distances(peaks.marked, held) > self.window]
        found = np.union1d(list(held), np.intersect1d(peaks.found, others[~self.is_open(others)]))
        strengths = {**dict.fromkeys(held, 0.0), **peaks.strengths}
        return Peaks(found, others, np.union1d(found, others), {**peaks.sounds, **held}, strengths)

    def add(self, peaks: Peaks, time: float, classes: Collection[str] = ()) -> "Edits":
        """Make `time` an onset of the person's. It keeps the classes that it has, unless given others."""
        sounds = self.own.get(time) or peaks.sounds.get(time, {"": None})
        sounds = {name: sounds.get(name, next(iter(sounds.values()))) for name in classes} or sounds
        return self._then(peaks, time, own={**self.own, time: sounds})

    def delete(self, peaks: Peaks, time: float) -> "Edits":
        """Say that the onset or the doubtful peak at `time` is no onset."""
        if time not in (*self.own, *self.undecided(peaks.marked)):
            raise UsageError(f"there is no onset at {time:.3f} s")
        return self._then(peaks, time, own=self._own_but({time}), removed=self.removed | {time})

    def move(self, peaks: Peaks, time: float, to: float) -> "Edits":
        """Move an onset, with its classes, to a time that has none."""
        if time not in (onsets := self.onsets(peaks)) or to in onsets:
            raise UsageError(f"there is no onset at {time:.3f} s, or there is one at {to:.3f} s")
        # The steps of a nudge leave no trail of deletions, which would hide the peaks of a later model.
        is_step = time not in peaks.sounds and abs(to - time) <= self.window
        removed = self.removed if is_step else self.removed | {time}
        own = self._own_but({time}) | {to: onsets[time]}
        # An onset of the person's may be passing over a doubtful peak, which is then not what is moved.
        return self._then(peaks, None if time in self.own else time, own=own, removed=removed)

    def check(self, peaks: Peaks, start: float, end: float) -> "Edits":
        """Say that the onsets from `start` to `end` are right, and that there are no others."""
        checked = Labels(np.zeros(0), np.vstack([self.checked, [start, end]])).stretches(np.inf)
        taken = {time: peaks.sounds[time] for time in self.undecided(peaks.found) if start <= time <= end}
        own, accepted = taken | dict(self.own), self.accepted.union(taken)
        return self._then(peaks, own=own, accepted=accepted, checked=checked)

    def uncheck(self, peaks: Peaks, start: float, end: float) -> "Edits":
        """Let the model decide there again, apart from what the person placed, deleted or loaded."""
        sides = np.vstack([self.checked.clip(max=start), self.checked.clip(min=end)])
        checked, marked = Labels(np.zeros(0), sides).stretches(np.inf), peaks.marked
        released = {time for time in self.accepted if start <= time <= end}
        edits = replace(self, own=self._own_but(released), accepted=self.accepted - released, checked=checked)
        return edits.leaving_open(marked, edits.is_open(marked) | np.isin(marked, list(released)))

    def leaving_open(self, times: Times, is_wanted: Mask) -> "Edits":
        """Spare or remove unchecked peaks, until the model decides at the wanted `times` and at no others."""
        edits, is_wanted = self, is_wanted & ~self.is_checked(times)
        while (is_wrong := edits.is_open(times) != is_wanted).any():
            hidden, shown = (set(times[is_wrong & side].tolist()) for side in (is_wanted, ~is_wanted))
            edits = replace(edits, spared=(edits.spared | hidden) - shown, removed=edits.removed | shown)
        return edits

    def _then(self, peaks: Peaks, named: float | None = None, **changes: Any) -> "Edits":
        """Make changes, and see to it that all of the model's peaks but the `named` one stay as they were."""
        edits, marked = replace(self, **changes), peaks.marked
        accepted = frozenset(edits.accepted & edits.own.keys()) - {named}
        edits = replace(edits, spared=edits.spared - {named}, accepted=accepted)
        return edits.leaving_open(marked, self.is_open(marked) & (marked != named))

    def _own_but(self, times: Collection[float]) -> dict[float, Sounds]:
        return {time: sounds for time, sounds in self.own.items() if time not in times}
