"""From a detector's outputs on one recording to its onsets, with their classes, attacks and notes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.picking import backtrack_peaks
from torchonset.detector import Detector
from torchonset.errors import UsageError
from torchonset.inference.inputs import AudioInput
from torchonset.inference.reading import MonoReader
from torchonset.inference.settings import PickOptions
from torchonset.inference.tops import Tops, tops_of
from torchonset.io.selection import WHOLE, Selection
from torchonset.notes import Measures, find_attacks, measure_notes
from torchonset.onsets import Onsets

Floats = NDArray[np.float64]
# An array for each thing that is known of the peaks. "top" is the time of the highest strength, from which
# backtracking and the attack search move "time".
Peaks = dict[str, NDArray[Any]]

_BACKTRACK_LIMIT = 0.1
# Onsets of several classes within this many seconds are one sound, with one attack and one level.
TOGETHER = 0.02
# A network has found a sound's end if its output peaks this high.
_LEAST_END = 0.05


@dataclass(frozen=True, eq=False)
class Analysis:
    """A detector's strength on one recording, as a 1-D CPU tensor, from which onsets can be picked.

    Attributes:
        duration: Like `strength`, it is of what was read, which `selection.file_times` maps to the recording.
        note_curves: The frames of `NoteCurves`, if they were asked for.
        outputs: All that `Detector.outputs` gives, without the axis of the batch.
        audio: The recording. It is read again for precise times.
    """

    detector: Detector
    strength: Tensor
    source_rate: int
    duration: float
    family: str | None = None
    selected_method: str | None = None
    selection: Selection = WHOLE
    note_curves: NDArray[np.float32] | None = None
    outputs: dict[str, Tensor] = field(default_factory=dict)
    audio: AudioInput | None = None

    def onsets(
        self,
        threshold: float | None = None,
        backtrack: bool = False,
        min_gap: float | None = None,
        **more: Any,
    ) -> Onsets:
        """Pick the onsets, at the recording's own times.

        Args:
            threshold, backtrack, min_gap, more: The options for picking that `detect` takes, and `notes`,
                which gives each onset's end, level and pitch. That is on if the analysis was made with it.
        """
        if more.get("notes") is None:
            more["notes"] = self.note_curves is not None
        return self.pick(PickOptions(threshold, backtrack, min_gap, **more))

    def pick(self, options: PickOptions, tops: Sequence[Tops] = ()) -> Onsets:
        """Do what `onsets` does, with its options in one, and any `tops` that `find_tops` gave for it."""
        wanted = options.wanted_classes(self.detector)
        peaks = self._peaks(options, tops or find_tops([self], options.threshold)[0])
        if options.precise:
            peaks["time"], peaks["precise"] = self._precise(peaks["time"], peaks["top"])
        # The level comes first, so that a faint noise never takes the place of the note that follows it.
        peaks["kept"] = np.isin(peaks["class"], wanted) if wanted else np.ones(len(peaks["top"]), bool)
        if options.min_level is not None:
            peaks["kept"] &= self._measure(peaks["top"]).levels >= options.min_level
        # Backtracking can bring two onsets to one frame.
        if gap := (options.min_gap or 0) * self.selection.slow or 1e-9 * options.backtrack:
            apart = _apart(peaks, gap)
            peaks = {name: values[apart] for name, values in peaks.items()}
        if options.notes:
            measured, peaks["level"], peaks["pitch"] = self._measure(peaks["top"])
            peaks["end"] = _ends(peaks, measured)
        if wanted:
            peaks["label"] = np.array(self.detector.classes)[peaks["class"]]
        return self._in_file_times(peaks, options)

    def _in_file_times(self, peaks: Peaks, options: PickOptions) -> Onsets:
        """Make onsets of the kept peaks that lie in the selection, with the recording's times and pitches."""
        selection, detector = self.selection, self.detector
        times = selection.file_times(peaks["time"])
        duration = min(float(selection.file_times(self.duration)), selection.end or math.inf)
        if options.notes:
            peaks["end"] = selection.file_times(peaks["end"]).clip(max=np.maximum(duration, times))
            peaks["pitch"] += 12 * math.log2(selection.slow)
        chosen = np.flatnonzero(peaks["kept"] & selection.covers(times))
        if options.count:
            chosen = np.sort(chosen[np.argsort(-peaks["strength"][chosen], kind="stable")[: options.count]])
        chosen = chosen[times[chosen].argsort(kind="stable")]
        threshold = detector.threshold if options.threshold is None else float(options.threshold)
        columns = {name: peaks[name][chosen] for name in options.columns(detector)}
        about = (detector.name, threshold, self.source_rate, duration, self.family, self.selected_method)
        return Onsets(
            times[chosen], peaks["strength"][chosen], *about, columns, self.audio and self.audio.key
        )

    def curve(self, rate: float) -> NDArray[np.float32]:
        """Give the strength at `rate` frames a second, from the start of the selection.

        A frame has the highest strength that lies nearest to it, so that no peak falls between two frames.
        """
        selection, strength = self.selection, self.strength.numpy()
        times = selection.file_times(np.arange(len(strength)) / self.detector.frame_rate) - selection.start
        length = min(float(selection.file_times(self.duration)), selection.end or math.inf) - selection.start
        curve = np.interp(np.arange(int(length * rate + 1e-6) + 1) / rate, times, strength).astype(np.float32)
        inside = (times > -1e-9) & (times < length + 1e-9)
        nearest = (times[inside] * rate + 0.5).astype(np.int64).clip(max=len(curve) - 1)
        np.maximum.at(curve, nearest, strength[inside])
        return curve

    def strength_of(self, number: int) -> Tensor:
        """Give the strength of class `number`, or the only one."""
        return self.outputs["classes"][:, number] if self.detector.classes else self.strength.detach().float()

    def _peaks(self, options: PickOptions, tops: Sequence[Tops]) -> Peaks:
        """Describe the peaks of every class, in the order of their tops."""
        found = [self._peaks_of(number, own, options) for number, own in enumerate(tops)]
        if len(found) == 1:
            return found[0]
        order = np.concatenate([each["top"] for each in found]).argsort(kind="stable")
        return {name: np.concatenate([each[name] for each in found])[order] for name in found[0]}

    def _peaks_of(self, number: int, tops: Tops, options: PickOptions) -> Peaks:
        """Describe the peaks of class `number`, with any ends that the network gives them."""
        times = self._seconds(tops.positions)
        peaks: Peaks = {"top": times, "time": times, "strength": tops.heights}
        if options.backtrack:
            limit = round(_BACKTRACK_LIMIT * self.detector.frame_rate)
            feet = backtrack_peaks(self.strength_of(number), torch.from_numpy(tops.frames), limit)
            peaks["time"] = self._seconds(feet.numpy())
        if options.notes and "ends" in self.outputs:
            peaks["end"] = self._learnt_ends(self.outputs["ends"][:, number], times)
        return peaks | {"class": np.full(len(times), number)}

    def _seconds(self, frames: NDArray[Any]) -> Floats:
        return frames.astype(np.float64) * self.detector.hop / self.detector.sample_rate

    def _sounds(self, tops: Floats) -> tuple[Floats, NDArray[np.int64]]:
        """Merge the classes that start together. Give the time of each sound, and each onset's sound."""
        first = np.diff(tops, prepend=-np.inf) > (TOGETHER if self.detector.classes else -1)
        return tops[first], first.cumsum() - 1

    def _precise(self, times: Floats, tops: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """Read the recording again, and move the times of sharp attacks. Also say which those are."""
        if self.audio is None:
            raise UsageError("precise times need an analysis that was made from a recording")
        sounds, index = self._sounds(tops)
        reader = MonoReader(self.audio.part(self.selection))
        attacks, sharp = find_attacks(*reader.arrays(), sounds)
        return np.where(sharp[index], attacks[index], times), sharp[index]

    def _measure(self, tops: Floats) -> Measures:
        """Measure the note at each of the ascending `tops`."""
        if self.note_curves is None:
            raise UsageError("levels and notes need an analysis that was made with notes=True")
        sounds, index = self._sounds(tops)
        return Measures(*(each[index] for each in measure_notes(self.note_curves, sounds, self.duration)))

    def _learnt_ends(self, curve: Tensor, onsets: Floats) -> Floats:
        """Find the first clear peak of `curve` between each onset and the next; NaN if there is none."""
        ((_, positions, heights),) = tops_of(self.detector.picker, [curve], _LEAST_END)
        times = self._seconds(positions)
        # The end of one sound may be found a little after the start of the next.
        edges = np.searchsorted(times, onsets + 1 / self.detector.frame_rate)
        ends = np.full(len(onsets), np.nan)
        for at, (first, stop) in enumerate(pairwise([*edges, len(times)])):
            if first < stop:
                # The highest peak may be the end of a later sound whose onset was missed.
                ends[at] = times[first + np.argmax(heights[first:stop] >= heights[first:stop].max() / 2)]
        return ends.clip(max=self.duration)


def find_tops(analyses: Sequence[Analysis], threshold: float | None) -> list[tuple[Tops, ...]]:
    """Give the tops of each class for each of one detector's analyses, at its own thresholds or at one."""
    if not analyses:
        return []
    detector, by_class = analyses[0].detector, []
    for number, own in enumerate(detector.class_thresholds if detector.classes else [detector.threshold]):
        curves = [each.strength_of(number) for each in analyses]
        by_class.append(tops_of(detector.picker, curves, own if threshold is None else float(threshold)))
    return list(zip(*by_class, strict=True))


def _apart(peaks: Peaks, gap: float) -> NDArray[np.bool_]:
    """Mark the peaks that lie at least `gap` after the last one of their class that stays and is kept."""
    apart, last = np.ones(len(peaks["time"]), bool), dict[int, float]()
    for index, (time, number) in enumerate(zip(peaks["time"].tolist(), peaks["class"].tolist(), strict=True)):
        apart[index] = time - last.get(number, -math.inf) >= gap
        if apart[index] and peaks["kept"][index]:
            last[number] = time
    return apart


def _ends(peaks: Peaks, measured: Floats) -> Floats:
    """Take each end from the network if it found one, and stop a note at the next onset of its class."""
    learnt = peaks.get("end", measured)
    ends = np.where(np.isnan(learnt), measured, learnt)
    for number in set(peaks["class"].tolist()):
        own = np.flatnonzero(peaks["class"] == number)
        ends[own[:-1]] = np.minimum(ends[own[:-1]], peaks["time"][own[1:]])
    return np.maximum(ends, peaks["time"])
