"""From one recording's curves to its strength, and from that to its onsets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchonset.core.devices import device_of
from torchonset.core.picking import backtrack_peaks, peak_positions
from torchonset.detector import ChosenDetector, Detector, for_recordings
from torchonset.errors import UsageError
from torchonset.inference.bandwidth import warn_of_high_sound
from torchonset.inference.curves import FileCurves, finish
from torchonset.inference.frames import LocalStage
from torchonset.inference.inputs import AudioInput, AudioLike, as_input
from torchonset.inference.models import on_host, prepare_note_curves, same_part
from torchonset.inference.notes import Measures, measure_notes
from torchonset.inference.settings import PickOptions, Settings
from torchonset.io.selection import WHOLE, Selection
from torchonset.onsets import Onsets

_BACKTRACK_LIMIT = 0.1


@dataclass(frozen=True, eq=False)
class Analysis:
    """A detector's strength on one recording, as a 1-D CPU tensor.

    `strength` and `duration` are those of the samples that were read, which `selection.file_times` maps to
    the recording.
    """

    detector: Detector
    strength: Tensor
    source_rate: int
    duration: float
    family: str | None = None
    selected_method: str | None = None
    selection: Selection = WHOLE
    note_curves: NDArray[np.float32] | None = None

    def onsets(
        self,
        threshold: float | None = None,
        backtrack: bool = False,
        min_gap: float | None = None,
        *,
        min_level: float | None = None,
        count: int | None = None,
        notes: bool | None = None,
    ) -> Onsets:
        """Pick the onsets, at the recording's own times.

        Args:
            threshold, backtrack, min_gap, min_level, count: As for `detect`.
            notes: Give each one's end, level and pitch; by default, if the analysis was made with `notes`.
        """
        notes = self.note_curves is not None if notes is None else notes
        return self.pick(PickOptions(threshold, backtrack, min_gap, min_level, count, notes))

    @torch.inference_mode()
    def pick(self, options: PickOptions) -> Onsets:
        """`onsets`, with its options in one."""
        detector, selection = self.detector, self.selection
        threshold = detector.threshold if options.threshold is None else float(options.threshold)
        peaks = detector.picker(self.strength, threshold).nonzero()[:, 0]
        times = tops = peak_positions(self.strength, peaks).numpy() * detector.hop / detector.sample_rate
        if options.backtrack:
            feet = backtrack_peaks(self.strength, peaks, round(_BACKTRACK_LIMIT * detector.frame_rate))
            times = feet.double().numpy() * detector.hop / detector.sample_rate
        # The level comes first, so that a faint noise never takes the place of the note that follows it.
        loud = np.ones(len(times), bool)
        if options.min_level is not None:
            loud = self._measure(tops).levels >= options.min_level
        # Backtracking can bring two onsets to one frame.
        apart = _apart(times, loud, (options.min_gap or 0) * selection.slow or 1e-9 * options.backtrack)
        found = Onsets(
            times[apart],
            self.strength[peaks].float().numpy()[apart],
            detector.name,
            threshold,
            self.source_rate,
            self.duration,
            self.family,
            self.selected_method,
        )
        if options.notes:
            ends, levels, pitches = self._measure(tops[apart])
            ends[:-1] = np.minimum(ends[:-1], found.times[1:])
            found = replace(found, columns={"end": ends, "level": levels, "pitch": pitches})
        if options.min_level is not None:
            found = found.take(loud[apart])
        found = in_file_times(found, selection)
        if options.count is not None:
            found = found.take(np.sort(np.argsort(-found.strengths, kind="stable")[: options.count]))
        return found

    def _measure(self, times: NDArray[np.float64]) -> Measures:
        if self.note_curves is None:
            raise UsageError("levels and notes need an analysis that was made with notes=True")
        return measure_notes(self.note_curves, times, self.duration)


def _apart(times: NDArray[np.float64], counts: NDArray[np.bool_], gap: float) -> NDArray[np.bool_]:
    """Which onsets do not lie within `gap` after an earlier one that stays and `counts`."""
    apart, last = np.ones(len(times), bool), -np.inf
    for index, time in enumerate(times.tolist() if gap else []):
        apart[index] = time - last >= gap
        if apart[index] and counts[index]:
            last = time
    return apart


def in_file_times(found: Onsets, selection: Selection) -> Onsets:
    """Give onsets that were found in what was read the recording's own times and pitches."""
    if (selection.start, selection.end, selection.slow) == (0, None, 1):
        return found
    times, columns = selection.file_times(found.times), dict(found.columns)
    duration = min(float(selection.file_times(found.duration)), selection.end or math.inf)
    if "end" in columns:
        columns["end"] = selection.file_times(columns["end"]).clip(max=np.maximum(duration, times))
        columns["pitch"] = columns["pitch"] + 12 * math.log2(selection.slow)
    return replace(found, times=times, duration=duration, columns=columns).take(selection.covers(times))


def detector_stage(detector: Detector, on_cpu: Detector, settings: Settings) -> LocalStage:
    """The local stage of `detector`, with any note curves that `settings` need. `on_cpu` is its CPU copy."""
    notes = prepare_note_curves(device_of(detector)) if settings.needs_note_curves else None
    return LocalStage(detector, settings, notes=notes, finisher=on_cpu)


def analyses_of(
    detector: Detector,
    on_cpu: Detector,
    files: Sequence[FileCurves],
    choices: Sequence[ChosenDetector] | None = None,
) -> list[Analysis]:
    """Run the global stage of `on_cpu`: the CPU copy of `detector`, or of the method that it chose."""
    analyses = []
    for number, (file, strength) in enumerate(zip(files, finish(on_cpu, files), strict=True)):
        warn_of_high_sound(on_cpu, on_cpu.name, file)
        family = method = None
        if choices:
            choice = choices[number]
            strength = on_cpu.picker.thinned(strength * choice.scale, choice.gap)
            family, method = choice.family, choice.method
        _, rate, duration = file.extent
        selection = file.input.selection
        analyses.append(Analysis(detector, strength, rate, duration, family, method, selection, file.notes))
    return analyses


def analyse(
    detector: Detector,
    source: AudioLike,
    sample_rate: int | None = None,
    *,
    selection: Selection = WHOLE,
    notes: bool = False,
) -> Analysis:
    """`analyse_file` for any source: a file, samples with their `sample_rate`, or an `Audio`."""
    with as_input(source, sample_rate, selection) as audio:
        return analyse_input(for_recordings(detector), audio, notes)


def analyse_input(detector: Detector, audio: AudioInput, notes: bool = False) -> Analysis:
    """Run both stages on one recording, in this process."""
    audio, host, choices = audio.with_margin(detector), on_host(detector), None
    chosen = host
    if router := host.router():
        (probabilities,) = finish(router, [LocalStage(same_part(router, host, detector)).run(audio)])
        choices = [host.choose(probabilities)]
        chosen = choices[0].detector
    stage = detector_stage(same_part(chosen, host, detector), chosen, Settings(notes=notes))
    return analyses_of(detector, chosen, [stage.run(audio)], choices)[0]


def find_onsets(detector: Detector, audio: AudioInput, options: PickOptions) -> Onsets:
    return analyse_input(detector, audio, options.needs_note_curves).pick(options)


def analyse_file(
    detector: Detector,
    path: str | PathLike[str] | BinaryIO,
    *,
    selection: Selection = WHOLE,
    notes: bool = False,
) -> Analysis:
    """Stream a file of any length through a detector, in this process.

    Args:
        detector: It runs on the device that it is on.
        path: An audio or video file, by its name or open.
        selection: The part to read.
        notes: Also keep what `onsets` needs for `notes` and `min_level`.

    Returns:
        The `strength` on the CPU, from which `onsets` picks at any threshold.

    Example:
        >>> analysis = analyse_file(torchonset.create_detector("superflux"), "take.flac")
        >>> len(analysis.onsets(threshold=1000).times)
        0
    """
    return analyse(detector, path, selection=selection, notes=notes)
